// The handler of a search for the closest pairs. A pair must beat the threshold at both of its windows.
#pragma once
#include "device/pipeline.cuh"
#include "pairs/collector.cuh"

// Gives the highest threshold of one list over the windows from low to high.
DEVICE double best_threshold(const Collector& collector, int list, int low, int high) {
    const double* thresholds = collector.thresholds + list * (collector.edge_count + 1);
    const int last = upper_bound(collector.edges, 0, collector.edge_count, high - 1);
    double highest = 0;
#pragma unroll 1
    for (int zone = upper_bound(collector.edges, 0, last, low); zone <= last; ++zone) highest = fmax(highest, thresholds[zone]);
    return highest;
}

DEVICE void keep_best(const Collector& collector, u64* tallies, int list, double distance, int a, int b) {
    const double* thresholds = collector.thresholds + list * (collector.edge_count + 1);
    const auto threshold = [&](int start) { return thresholds[upper_bound(collector.edges, 0, collector.edge_count, start)]; };
    if (!(distance < fmin(threshold(a), threshold(b)))) return;
    const double* cutoff = collector.cutoffs + 3 * list;
    if (distance > cutoff[0] || (distance == cutoff[0] && (a > cutoff[1] || (a == cutoff[1] && b > cutoff[2])))) return;
    const u64 slot = atomicAdd(tallies + FOUND + list, 1ull);
    if (slot >= (u64)collector.room) {
        atomicMax(tallies + OVERFLOWED, 1ull);  // The host lowers the cutoff, and replays the launch.
        return;
    }
    double* out = collector.found + 3 * ((i64)list * collector.room + slot);
    out[0] = distance, out[1] = a, out[2] = b;
}
