// The handler of a matrix profile. A pair need only beat the nearest partner so far of one of its two windows.
#pragma once
#include "pairs/collector.cuh"

// Gives the highest threshold of one list over every `stride`-th window from low to high, or 0 if none needs a partner.
DEVICE double nearest_threshold(const Series& series, const Collector& collector, int list, int low, int high, bool is_later,
                                int stride) {
    const u64* entries = collector.entries + list * collector.pitch + is_later * collector.later_offset;
    u64 highest = 0;
#pragma unroll 1
    for (int start = max(low, 0); start < min(high, series.windows); start += stride) highest = max(highest, ~entries[start]);
    const double distance = __longlong_as_double(highest);
    return distance > collector.floor ? distance - collector.tie : 0;
}

DEVICE void keep_nearest(const Collector& collector, int list, double distance, int a, int b) {
    if (!isfinite(distance)) return;
    u64* const entries = collector.entries + list * collector.pitch;
    const u64 bits = __double_as_longlong(distance) & ~collector.partner_mask;
    atomicMax(entries + a, ~(bits | (b + 1)));
    atomicMax(entries + collector.later_offset + b, ~(bits | (a + 1)));
}
