// Where the pairs that pass go. There are two kinds, and each has its handler: best.cuh for the closest pairs, and
// nearest.cuh for a matrix profile. One struct serves both, so that each kernel is compiled once.
#pragma once
#include "device/common.cuh"

struct Collector {
    const int* n_dims;
    const int* edges;
    const double* thresholds;   // It is (lists, edge_count + 1).
    const double* cutoffs;  // Each list has the last (distance, a, b) that is still wanted here.
    const float* limits;    // Each list has its highest wanted distance here, as a limit.
    double* found;          // It is (lists, room, 3).
    double* scratch;        // It is (warps, 2, dims).
    float* lanes;           // This is (warps, 2, dims, WARP) more scratch space, with a column for each lane.
    // A matrix profile so far, as backends/nearest.py describes it. With a partner_mask, it stands in for the thresholds.
    u64* entries;  // It is (lists, pitch). The bits are inverted, as all extremes here are kept by atomicMax.
    u64 partner_mask;
    i64 pitch;
    i64 later_offset;  // This leads from a pair's later window to its place.
    double tie;
    double floor;      // It is at least the tie.
    float widest;      // It is the highest threshold, as a limit.
    float best_limit;  // A wanted pair's best dimension is at most this far.
    int lists;
    int edge_count;
    int room;
};

DEVICE bool is_profile(const Collector& collector) { return collector.partner_mask; }
