// Verification, a warp to a pair. The naive form computes a pair's D distances, sums the d smallest, and compares
// that with the threshold. Here the float32 screen first gives lower bounds, and only a pair whose bounds fit is
// computed in float64. Every argument and every branch is the same in all lanes.
//
// Every pipeline of kernels ends here. A warp reads the values and deviations, and appends to the Collector's `found`,
// which the host reads, or lowers its entries.
#include "pairs/limits.cuh"
#include "pairs/screen.cuh"
#include "device/pipeline.cuh"

DEVICE double exact_distance(const Series& series, int dim, int a, int b) {
    if (!both_usable(series, dim, a, b)) return infinity();
    const value_t* left = series.values + dim * series.pitch + a;
    const auto for_values = [&](auto visit) {
#pragma unroll 1
        for (int t = lane_id(); t < series.window; t += WARP) visit(widen(left[t]), widen(left[t + b - a]));
    };
    double squares = 0;
    if (!series.normalize) {
        for_values([&](double x, double y) { squares += (x - y) * (x - y); });
        return sqrt(warp_sum(squares));
    }
    // As `Compared` does it, for both windows at once.
    const double first_a = widen(left[0]), first_b = widen(left[b - a]);
    double mean_a = 0, mean_b = 0, scale_a = 0, scale_b = 0;
    for_values([&](double x, double y) { mean_a += x - first_a, mean_b += y - first_b; });
    sum_both(mean_a, mean_b);
    mean_a /= series.window, mean_b /= series.window;
    for_values([&](double x, double y) {
        x = x - first_a - mean_a, y = y - first_b - mean_b;
        scale_a = fma(x, x, scale_a), scale_b = fma(y, y, scale_b);
    });
    sum_both(scale_a, scale_b);
    scale_a = scale_a > 0 ? 1 / sqrt(scale_a / series.window) : 0, scale_b = scale_b > 0 ? 1 / sqrt(scale_b / series.window) : 0;
    for_values([&](double x, double y) {
        const double gap = __dmul_rn(x - first_a - mean_a, scale_a) - __dmul_rn(y - first_b - mean_b, scale_b);
        squares += gap * gap;
    });
    return sqrt(warp_sum(squares));
}

// Most pairs fail when each dimension is read only until it passes a motif's average.
DEVICE bool passes_screen(const Series& series, const Collector& collector, int a, int b, volatile float& work) {
    const float widest = set_limits(series, collector, a, 1, b, 1);
    if (widest < 0) return false;
    for (float enough = fminf(1.25f * collector.best_limit, widest);; enough = widest) {
        for (int dim = 0; dim < series.dims; ++dim) {
            const float bound = screen(series, dim, a, b, enough);
            if (lane_id() == 0) own_scratch(series, collector)[dim] = bound;
        }
        work += series.dims * screen_work(series) + ranking_work(series, collector);
        if (!bounds_fit(series, collector)) return false;
        if (enough >= widest || series.window < 4 * WARP) return true;
    }
}

// An item is one pair, which goes to each list whose threshold it passes.
HOT_KERNEL verify_pairs(Series series, Collector collector, Stage stage) {
    __shared__ Aside aside;
    Worker worker{stage, aside};
    while (!__any_sync(ALL_LANES, *(volatile u64*)(stage.tallies + OVERFLOWED) != 0) && worker.next(stage.counters[QUEUED])) {
        const int a = stage.in[worker.item].x, b = stage.in[worker.item].y;
        if (!passes_screen(series, collector, a, b, worker.work)) continue;
        double* const each = own_scratch<double>(series, collector);
        __syncwarp();
        for (int dim = 0; dim < series.dims; ++dim) {
            const double distance = exact_distance(series, dim, a, b);
            if (lane_id() == 0) each[dim] = distance;
        }
        rank_dims(each, series.included, series.dims, each + series.dims, series.largest);
        for (int list = lane_id(); list < collector.lists; list += WARP) {
            double total = 0;
#pragma unroll 1
            for (int rank = 0; rank < collector.n_dims[list]; ++rank) total += each[series.dims + rank];
            if (is_profile(collector)) keep_nearest(collector, list, total, a, b);
            else keep_best(collector, stage.tallies, list, total, a, b);
        }
        worker.work += 512.0f * series.dims * (series.window + 8 * WARP);  // Float64 is slow on most GPUs.
    }
}

// For the few pairs that the host names. A warp takes one dimension of one pair. out is (pairs, dims).
KERNEL pair_distances(Series series, i64 first_item, i64 items, const int* a, const int* b, double* out) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const i64 pair = item / series.dims;
    const double distance = exact_distance(series, item % series.dims, a[pair], b[pair]);
    if (lane_id() == 0) out[item] = distance;
}
