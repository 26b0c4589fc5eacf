// Sums over 32 consecutive windows, one to a lane. The naive loop has each lane add up its own w terms. Here
//
//     terms     0 ... 31 | 32 ... w - 1 | w ... w + 30
//     lane l       head  |    shared    |  tail             head: terms l to 31; tail: l terms
//
// each lane sums a 32nd of the shared part. A window is then the heads and those sums of its own lane and the higher
// ones, with the tails and those sums of the lower ones: two running sums across the lanes.
#pragma once
#include "device/common.cuh"

template <class T, int COUNT>
struct Several {
    T each[COUNT];

    DEVICE void operator+=(const Several& other) {
#pragma unroll
        for (int index = 0; index < COUNT; ++index) each[index] += other.each[index];
    }
};

// Lane l gets the sums of terms(l) to terms(l + length - 1). Nothing is subtracted, so a spike or a gap
// leaves no trace in the windows that do not hold it.
template <class T, int COUNT, class Terms>
DEVICE Several<T, COUNT> window_sums(int length, Terms terms) {
    const int lane = lane_id();
    Several<T, COUNT> sums = {};
    if (length < WARP) {
#pragma unroll 1
        for (int t = 0; t < length; ++t) sums += terms(lane + t);
        return sums;
    }
#pragma unroll 1
    for (int t = WARP + lane; t < length; t += WARP) sums += terms(t);
    Several<T, COUNT> higher = terms(lane), lower = terms(length + lane);
    higher += sums, lower += sums;
#pragma unroll
    for (int index = 0; index < COUNT; ++index) {
        T high = higher.each[index], low = __shfl_up_sync(ALL_LANES, lower.each[index], 1);
        if (lane == 0) low = 0;
#pragma unroll
        for (int apart = 1; apart < WARP; apart *= 2) {
            const T above = __shfl_down_sync(ALL_LANES, high, apart), below = __shfl_up_sync(ALL_LANES, low, apart);
            if (lane + apart < WARP) high += above;
            if (lane >= apart) low += below;
        }
        sums.each[index] = high + low;
    }
    return sums;
}

// The same for one term.
template <class T, class Term>
DEVICE T window_sum(int length, Term term) {
    return window_sums<T, 1>(length, [&](int t) { return Several<T, 1>{term(t)}; }).each[0];
}

// A place that all of the windows hold or, where they are too short to share one, each its own first.
DEVICE int held_place(int window) { return window < WARP ? lane_id() : WARP - 1; }

struct Moments {
    double shift;   // It is the mean less the first value.
    double energy;  // It is the sum of squared deviations.
};

// Centred on a value that every window holds, which keeps the digits whatever the offset.
template <class Value>
DEVICE Moments window_moments(int window, Value value) {
    const double centre = value(held_place(window));
    const auto [sum, squares] = window_sums<double, 2>(window, [&](int t) {
        const double gap = value(t) - centre;
        return Several<double, 2>{gap, gap * gap};
    }).each;
    const double mean = sum / window;  // Dividing first keeps the square of a long sum within range.
    return {mean - (value(lane_id()) - centre), squares - sum * mean};
}
