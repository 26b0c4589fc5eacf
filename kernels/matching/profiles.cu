// Distance profiles. This is the naive loop itself, in float64:
//
//     for each query, start and dimension:
//         total[query, start] += weight * |compared(window at start) - query|
//
// It costs O(w) for each window, which a device can afford, and needs no bound on rounding. A warp takes 32
// neighbouring windows, so its lanes read neighbouring values and all read the same value of the query.
// closest_of_blocks then reads the totals, and the host reads only what that keeps.
#include "moments.cuh"

// queries is (queries, dims, window), weights is (queries, dims), and totals is (queries, count).
KERNEL profile_distances(Series series, i64 first_item, i64 items, const double* queries, const double* weights,
                         int first_start, int count, double* totals) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int groups = (count + WARP - 1) / WARP, query = item / groups, first = item % groups * WARP, lane = lane_id();
    double total = 0;
    for (int dim = 0; dim < series.dims; ++dim) {
        const double weight = weights[query * series.dims + dim];
        if (weight == 0) continue;
        const i64 origin = dim * series.pitch + first_start + first;
        const value_t* values = series.values + origin;
        const double* shape = queries + ((i64)query * series.dims + dim) * series.window;
        double head = 0, shift = 0, scale = 1, squares = 0;
        if (series.normalize) {
            const Moments moments = window_moments(series.window, [&](int t) { return widen(values[t]); });
            head = widen(values[lane]), shift = moments.shift, scale = 1 / sqrt(moments.energy / series.window);
        }
        for (int t = 0; t < series.window; ++t) {
            const double gap = (widen(values[lane + t]) - head - shift) * scale - shape[t];
            squares += gap * gap;
        }
        total += series.std[origin + lane] > 0 ? weight * sqrt(squares) : (double)infinity();
    }
    if (first + lane < count) totals[(i64)query * count + first + lane] = total;
}

// A thread takes one block of one query. found has room for every block, and gets (query, index, total) in any order.
KERNEL closest_of_blocks(const double* totals, int queries, int count, int block, double bound, double* found,
                         u64* size) {
    const i64 blocks = ((i64)count + block - 1) / block, query = thread_id() / blocks;
    if (query >= queries) return;
    const double* own = totals + query * count;
    const i64 low = thread_id() % blocks * block, high = min(low + block, (i64)count);
    i64 best = low;
    for (i64 index = low + 1; index < high; ++index) {
        if (own[index] < own[best]) best = index;
    }
    if (!(own[best] <= bound && isfinite(own[best]))) return;
    double* out = found + 3 * atomicAdd(size, 1ull);
    out[0] = query, out[1] = best, out[2] = own[best];
}
