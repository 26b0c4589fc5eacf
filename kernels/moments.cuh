// Sums over 32 consecutive windows, one to a lane. The naive loop has each lane add up its own w terms. Here
//
//     terms     0 ... 31 | 32 ... w - 1 | w ... w + 30
//     lane l       head  |    shared    |  tail             head: terms l to 31; tail: l terms
//
// the warp sums the shared part together, and the heads and the tails are prefix sums across the lanes.
#pragma once
#include "common.cuh"

// Lane l gets the sum of term(l) to term(l + length - 1). Nothing is subtracted, so a spike or a gap
// leaves no trace in the windows that do not hold it.
template <class Term>
DEVICE double window_sum(int length, Term term) {
    const int lane = lane_id();
    double sum = 0;
    if (length < WARP) {
        for (int t = 0; t < length; ++t) sum += term(lane + t);
        return sum;
    }
    for (int t = WARP + lane; t < length; t += WARP) sum += term(t);
    const double head = __shfl_sync(ALL_LANES, warp_prefix(term(WARP - 1 - lane)), WARP - 1 - lane);
    const double tail = warp_prefix(lane ? term(length + lane - 1) : 0.0);
    return head + warp_sum(sum) + tail;
}

struct Moments {
    double shift;   // the mean less the first value
    double energy;  // the sum of squared deviations
};

// Centred on a value that every window holds, which keeps the digits whatever the offset.
template <class Value>
DEVICE Moments window_moments(int window, Value value) {
    const double centre = value(window < WARP ? lane_id() : WARP - 1);
    const double sum = window_sum(window, [&](int t) { return value(t) - centre; });
    const double squares = window_sum(window, [&](int t) { return (value(t) - centre) * (value(t) - centre); });
    const double mean = sum / window;  // dividing first keeps the square of a long sum within range
    return {mean - (value(lane_id()) - centre), squares - sum * mean};
}
