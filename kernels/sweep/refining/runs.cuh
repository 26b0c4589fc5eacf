// Looks closely at runs of consecutive pairs on one diagonal. The naive loop verifies each pair, at O(w) each. But a
// run's windows share most of their values. So one sum over those bounds a whole run, and a few more give each of 32
// pairs a bound of its own (moments.cuh). A warp reads the values and deviations, and queues what is left for
// verify.cu.
#pragma once
#include "pairs/limits.cuh"
#include "moments.cuh"
#include "device/pipeline.cuh"

// A queued (a, b) stands for `count` pairs from (a, b + shift), for each shift below `spread`.
struct Runs {
    float* bounds;  // It holds the (queue, dims) bounds that are known already.
    int is_given;   // The host gave the runs, so there are no bounds, and either window may be the earlier.
    int count;
    int spread;
    int first_row;
    int last_row;  // It is exclusive, as is last_diagonal.
    int first_diagonal;
    int last_diagonal;
};

// A lower bound on one dimension's distances along a run of `count` pairs, from the values that all of its windows
// hold. Taking their own mean off can only bring two windows closer, and the rest follows from the windows' deviations.
DEVICE float run_bound(const Series& series, int dim, int a, int b, int count) {
    const value_t *std_a = series.std + dim * series.pitch + a, *std_b = series.std + dim * series.pitch + b;
    value_t least_a = infinity(), least_b = infinity();
#pragma unroll 1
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
#pragma unroll 1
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
#pragma unroll 1
    for (int row = lane_id(); row < count; row += WARP) {
        const float x = least_a / std_a[row], y = least_b / std_b[row];
        if (std_a[row] > 0 && std_b[row] > 0) least = fminf(least, x * (x * energy_a - y * cross) + y * y * energy_b);
    }
    return sqrtf(fmaxf(warp_min(least) - 1e-30f, 0));
}

// A lower bound on one dimension's distance for the pair (a + lane, b + lane), in the first `count` lanes.
template <class Real>
DEVICE float row_bound(const Series& series, int dim, int a, int b, int count) {
    const value_t std_a = series.std[dim * series.pitch + a + lane_id()], std_b = series.std[dim * series.pitch + b + lane_id()];
    const bool usable = lane_id() < count && std_a > 0 && std_b > 0;
    if (!__any_sync(ALL_LANES, usable)) return infinity();
    const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
    if (!series.normalize) {
        const value_t scale = 1 / (value_t)series.span;
        const float square = window_sum<float>(series.window, [&](int t) {
            const float gap = (left[t] - right[t]) * scale;
            return gap * gap;
        });
        return usable ? sqrtf(fmaxf(square * (1 - series.relative_margin) - 1e-30f, 0)) : infinity();
    }
    const Wide<Real> scale_a = 1 / warp_max(usable ? std_a : 0), centre_a = as_wide<Real>(left[held_place(series.window)]);
    const Wide<Real> scale_b = 1 / warp_max(usable ? std_b : 0), centre_b = as_wide<Real>(right[held_place(series.window)]);
    bool flat_a = std_a == (value_t)FLAT_STD, flat_b = std_b == (value_t)FLAT_STD;
    const auto [sum_a, sum_b, square_a, square_b, product] = window_sums<Real, 5>(series.window, [&](int t) {
        const Real x = (as_wide<Real>(left[t]) - centre_a) * scale_a, y = (as_wide<Real>(right[t]) - centre_b) * scale_b;
        return Several<Real, 5>{x, y, x * x, y * y, x * y};
    }).each;
    if (!usable) return infinity();
    flat_a &= square_a == 0, flat_b &= square_b == 0;
    if (flat_a || flat_b) return flat_a && flat_b ? 0 : sqrtf(series.window) * 0.9999f;  // A flat window is zeros.
    // A sum errs by a share of its squares, which are about a value of the window and not about its mean.
    const Real energy_a = square_a - sum_a * sum_a / series.window, energy_b = square_b - sum_b * sum_b / series.window;
    if (!(energy_a > 0 && energy_b > 0)) return 0;
    const Real share = series.relative_margin * (sizeof(Real) == sizeof(float) ? 2.0f : 4e-9f), tiny = 1e-22;
    const Real error = share * ((square_a + tiny) / energy_a + (square_b + tiny) / energy_b);
    const float apart = 1 - (product - sum_a * sum_b / series.window) / sqrt(energy_a) / sqrt(energy_b) - error;
    return error < 0.1f ? sqrtf(2.0f * series.window * fmaxf(apart, 0)) : 0;
}

// Raises the BOUNDS of the dimensions that would be chosen, until they no longer fit or all of those have been read.
// With `all`, it then reads the others too.
template <class Bound>
DEVICE bool still_fits(const Series& series, const Collector& collector, bool all, volatile float& work, Bound bound) {
    float *const bounds = own_scratch(series, collector), *const is_read = own_scratch(series, collector, IS_READ);
    for (int dim = lane_id(); dim < series.dims; dim += WARP) is_read[dim] = 0;
    for (bool reads_rest = false; bounds_fit(series, collector);) {
        const int most = collector.n_dims[collector.lists - 1];
        const float worst = series.largest || reads_rest ? infinity() : own_scratch(series, collector, RANKED)[most - 1];
        bool has_read = false;
        for (int dim = 0; dim < series.dims; ++dim) {
            if (is_read[dim] || !(series.included[dim] || bounds[dim] <= worst)) continue;
            const float raised = bound(dim, bounds[dim]);
            __syncwarp();
            if (lane_id() == 0) bounds[dim] = raised, is_read[dim] = 1;
            has_read = true;
        }
        work += ranking_work(series, collector);
        if (reads_rest || (!has_read && !all)) return true;
        reads_rest = !has_read;
    }
    return false;
}

// An item is one diagonal of a queued run. Its first place is the whole run, and the others are pieces of 32 pairs.
template <class Real>
DEVICE void refine(const Series& series, const Collector& collector, const Stage& stage, const Runs& runs) {
    const float read_work = (sizeof(Wide<Real>) == sizeof(float) ? 16.0f : 512.0f) * (series.window + 16 * WARP);
    __shared__ Aside aside;
    Worker worker{stage, aside};
    while (worker.next((int)stage.counters[QUEUED] * runs.spread)) {
        const volatile int& entry = worker.keep(0, worker.item / runs.spread);
        const int one = stage.in[entry].x, other = stage.in[entry].y + worker.item % runs.spread;
        const int first = runs.is_given ? min(one, other) : one, diagonal = runs.is_given ? abs(other - one) : other - one;
        if (diagonal < runs.first_diagonal || diagonal >= runs.last_diagonal) continue;
        const volatile int& low = worker.keep(1, max(first, runs.first_row));
        const volatile int& high = worker.keep(2, min(min(first + runs.count, runs.last_row), series.windows - diagonal));
        const bool as_whole = high - low > WARP && high - low <= series.window;
        volatile int& place = worker.keep(3, max((int)worker.place, as_whole ? 0 : 1));
        for (; low + (place - 1) * WARP < high && !worker.pauses_at(place); ++place) {
            const int a = low + max(place - 1, 0) * WARP, b = a + diagonal, count = place ? min(WARP, high - a) : high - low;
            worker.work += 64.0f * WARP * collector.lists;
            bool fits = set_limits(series, collector, a, count, b, count) >= 0;
            for (int dim = lane_id(); dim < series.dims; dim += WARP) {
                own_scratch(series, collector)[dim] = runs.is_given ? 0 : runs.bounds[(i64)entry * series.dims + dim];
            }
            fits = fits && still_fits(series, collector, place > 0, worker.work, [&](int dim, float known) {
                worker.work += read_work;
                if (!place) return fmaxf(known, run_bound(series, dim, a, b, count));
                return warp_min(own_column(series, collector, BOUNDS)[dim * WARP] = fmaxf(known, row_bound<Real>(series, dim, a, b, count)));
            });
            if (!place && !fits) break;
            if (!place || !fits) continue;
            const int row = a + lane_id();
            const auto limit = [&](int list) { return pair_limit(series, collector, list, row, 1, row + diagonal, 1); };
            fits = lane_id() < count && row + diagonal >= first_partner(series, row);
            worker.push(fits && own_bounds_fit(series, collector, own_column(series, collector, BOUNDS), WARP, limit), row, row + diagonal);
        }
    }
}
