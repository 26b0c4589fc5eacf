// Looks closely at a run of consecutive pairs on one diagonal. The naive loop verifies each pair, at O(w) each. But the
// run's windows share most of their values, which bound them all at once. A warp reads the values and deviations, and
// what is left goes to verify.cuh.
#pragma once
#include "verify.cuh"

constexpr int PIECE = 16;  // rows of a run that are bounded once more before each is verified

// A lower bound on one dimension's distances along a run of `count` pairs, from the values that all of its windows hold.
// Taking their own mean off can only bring two windows closer, and the rest follows from the windows' deviations.
DEVICE float run_bound(const Series& series, int dim, int a, int b, int count) {
    const value_t *std_a = series.std + dim * series.pitch + a, *std_b = series.std + dim * series.pitch + b;
    value_t least_a = infinity(), least_b = infinity();
    for (int row = lane_id(); row < count; row += WARP) {
        if (std_a[row] > 0 && std_b[row] > 0) least_a = min(least_a, std_a[row]), least_b = min(least_b, std_b[row]);
    }
    least_a = warp_min(least_a), least_b = warp_min(least_b);
    if (least_a == infinity()) return infinity();
    const int length = series.window - count + 1;
    const value_t* left = series.values + dim * series.pitch + a + count - 1;
    const value_t *right = left + (b - a), first_a = left[0], first_b = right[0];
    const value_t scale_a = 1 / (series.normalize ? least_a : (value_t)series.span), scale_b = 1 / least_b;
    float sum_a = 0, sum_b = 0, square_a = 0, square_b = 0, product = 0;
    for (int t = lane_id(); t < length; t += WARP) {
        const float x = (left[t] - (series.normalize ? first_a : right[t])) * scale_a, y = (right[t] - first_b) * scale_b;
        sum_a += x, sum_b += y, square_a += x * x, square_b += y * y, product += x * y;
    }
    const float kept = 1 - 4 * series.relative_margin;
    if (!series.normalize) return sqrtf(fmaxf(warp_sum(square_a) * kept - 1e-30f, 0));
    sum_a = warp_sum(sum_a), sum_b = warp_sum(sum_b);
    const float energy_a = kept * warp_sum(square_a) - sum_a * sum_a / length;
    const float energy_b = kept * warp_sum(square_b) - sum_b * sum_b / length;
    const float cross = 2 * (warp_sum(product) - sum_a * sum_b / length);
    float least = infinity();
    for (int row = lane_id(); row < count; row += WARP) {
        const float x = least_a / std_a[row], y = least_b / std_b[row];
        if (std_a[row] > 0 && std_b[row] > 0) least = fminf(least, x * (x * energy_a - y * cross) + y * y * energy_b);
    }
    return sqrtf(fmaxf(warp_min(least) - 1e-30f, 0));
}

// Raises the bounds of the dimensions that would be chosen, until the run fails or all of those have been read.
DEVICE bool run_fits(const Series& series, const Collector& collector, float* bounds, int a, int b, int count, u64& work) {
    u8* const is_read = (u8*)(bounds + 2 * series.dims);
    for (int dim = lane_id(); dim < series.dims; dim += WARP) is_read[dim] = 0;
    while (bounds_fit(series, collector, bounds, a, a + count, b, b + count)) {
        const float worst_chosen = series.largest ? infinity() : bounds[series.dims + collector.n_dims[collector.lists - 1] - 1];
        bool has_read = false;
        for (int dim = 0; dim < series.dims; ++dim) {
            if (is_read[dim] || !(series.included[dim] || bounds[dim] <= worst_chosen)) continue;
            const float bound = fmaxf(bounds[dim], run_bound(series, dim, a, b, count));
            __syncwarp();
            if (lane_id() == 0) bounds[dim] = bound, is_read[dim] = 1;
            has_read = true, work += 8ull * (series.window + 16 * WARP);
        }
        work += (u64)series.dims * series.dims;
        if (!has_read) return true;
    }
    return false;
}

// Rows low to high. `first_bounds` leaves a bound for each dimension in the warp's scratch.
template <class FirstBounds>
DEVICE void refine_run(const Series& series, const Collector& collector, int low, int high, int diagonal, u64& work,
                       FirstBounds first_bounds) {
    const int piece = min(PIECE, series.window / 2);
    work += 16 * WARP;
    // The first turn tests the whole run, if its windows share any values, and the others its pieces.
    const bool as_whole = high - low > piece && high - low <= series.window;
    for (int first = as_whole ? low - piece : low; first < high && !overflowed(collector); first += piece) {
        const int a = max(first, low), end = first < low ? high : min(first + piece, high);
        first_bounds();
        const bool fits = run_fits(series, collector, own_scratch<float>(series, collector), a, a + diagonal, end - a, work);
        if (first < low && !fits) break;
        for (int row = a; first >= low && fits && row < end; ++row) {
            if (row + diagonal >= first_partner(series, row)) work += verify(series, collector, row, row + diagonal);
        }
    }
}
