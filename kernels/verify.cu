// Distances for the few pairs that the host names. This is the naive definition itself, in float64: a warp reads
// both windows of one dimension, and writes one number, which the host reads.
#include "verify.cuh"

// A warp takes one dimension of one pair. out is (pairs, dims).
KERNEL pair_distances(Series series, i64 first_item, i64 items, const int* a, const int* b, double* out) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const i64 pair = item / series.dims;
    const double distance = exact_distance(series, item % series.dims, a[pair], b[pair]);
    if (lane_id() == 0) out[item] = distance;
}
