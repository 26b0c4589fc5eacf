// What a pair must beat, and whether bounds on its dimensions' distances leave it a chance. The naive test sums the d
// smallest of D distances, and compares that with the threshold. Bounds and limits are float32, and in spans where
// windows are not normalised.
#pragma once
#include "pairs/best.cuh"
#include "pairs/nearest.cuh"

// As floats, a warp's scratch has these rows of D.
enum Scratch { BOUNDS, RANKED, LIMITS, IS_READ };

template <class T = float>
DEVICE T* own_scratch(const Series& series, const Collector& collector, Scratch row = BOUNDS) {
    return (T*)(collector.scratch + 2 * worker_id() * series.dims) + row * series.dims;
}

// This lane's column of BOUNDS or of RANKED. Its items lie WARP apart.
DEVICE float* own_column(const Series& series, const Collector& collector, Scratch row) {
    return collector.lanes + (2 * worker_id() + row) * series.dims * WARP + lane_id();
}

// A threshold as a limit, with room for its rounding.
DEVICE float screened(const Series& series, double threshold) {
    return (float)(series.normalize ? threshold : threshold / series.span) * series.sum_slop + 1e-18f;
}

// The most that a pair has to beat in one list, if one of its windows is among low to high. -1: none can pass.
// With a stride, a profile's limit is that of every so many windows.
DEVICE float limit_between(const Series& series, const Collector& collector, int list, int low, int high, bool is_later,
                           int stride = 1) {
    const double threshold = is_profile(collector) ? nearest_threshold(series, collector, list, low, high, is_later, stride)
                                               : best_threshold(collector, list, low, high);
    return threshold > 0 ? fminf(collector.limits[list], screened(series, threshold)) : -1;
}

// From the limits of a pair's two windows to what it must beat.
DEVICE float joint_limit(const Collector& collector, float earlier, float later) {
    return is_profile(collector) ? fmaxf(earlier, later) : fminf(earlier, later);
}

// For the pairs of `rows` windows from a with `partners` from b.
DEVICE float pair_limit(const Series& series, const Collector& collector, int list, int a, int rows, int b, int partners) {
    return joint_limit(collector, limit_between(series, collector, list, a, a + rows, false),
                       limit_between(series, collector, list, b, b + partners, true));
}

// Leaves every list's limit for those pairs in the warp's scratch, and returns the highest.
DEVICE float set_limits(const Series& series, const Collector& collector, int a, int rows, int b, int partners) {
    float* const limits = own_scratch(series, collector, LIMITS);
    float widest = -1;
    __syncwarp();
    if (is_profile(collector) && rows > 1) {  // The lanes share the entries, and otherwise the lists.
        for (int list = 0; list < collector.lists; ++list) {
            const float earlier = limit_between(series, collector, list, max(a, 0) + lane_id(), a + rows, false, WARP);
            const float later = limit_between(series, collector, list, max(b, 0) + lane_id(), b + partners, true, WARP);
            const float limit = warp_max(fmaxf(earlier, later));
            if (lane_id() == 0) limits[list] = limit;
            widest = fmaxf(widest, limit);
        }
        return widest;
    }
    for (int list = lane_id(); list < collector.lists; list += WARP) {
        widest = fmaxf(widest, limits[list] = pair_limit(series, collector, list, a, rows, b, partners));
    }
    return warp_max(widest);
}

// Sorts each[] into ranked[], with the included dimensions first if there is a list of them.
template <class T>
DEVICE void rank_dims(const T* each, const u8* included, int dims, T* ranked, bool descending = false) {
    __syncwarp();
    for (int dim = lane_id(); dim < dims; dim += WARP) {
        const T sign = descending ? -1 : 1, own = sign * each[dim];
        const bool leads = included && included[dim];
        int rank = 0;
#pragma unroll 1
        for (int other = 0; other < dims; ++other) {
            const T value = sign * each[other];
            const bool other_leads = included && included[other];
            rank += other_leads != leads ? other_leads : (!leads && value != own) ? value < own : other < dim;
        }
        ranked[rank] = each[dim];
    }
    __syncwarp();
}

// Whether the BOUNDS in the warp's scratch fit its LIMITS in some list. It leaves them RANKED.
DEVICE bool bounds_fit(const Series& series, const Collector& collector) {
    float* const ranked = own_scratch(series, collector, RANKED);
    rank_dims(own_scratch(series, collector), series.included, series.dims, ranked, series.largest);
    bool fits = false;
    for (int list = lane_id(); list < collector.lists; list += WARP) {
        float total = 0;
#pragma unroll 1
        for (int rank = 0; rank < collector.n_dims[list]; ++rank) total += ranked[rank];
        fits |= total <= own_scratch(series, collector, LIMITS)[list];
    }
    return __any_sync(ALL_LANES, fits);
}

// The same test by one lane, for its own bounds[dim * stride] and limit(list).
template <class Limit>
DEVICE bool own_bounds_fit(const Series& series, const Collector& collector, const float* bounds, int stride, Limit limit) {
    float* const ranked = own_column(series, collector, RANKED);
    const int free = collector.n_dims[collector.lists - 1] - series.included_count;
    float sum = 0;
#pragma unroll 1
    for (int dim = 0, filled = 0; dim < series.dims; ++dim) {
        float bound = bounds[dim * stride];
        if (series.included[dim]) {
            sum += bound;
            continue;
        }
#pragma unroll 1
        for (int rank = 0; rank < filled; ++rank) {
            const float kept = ranked[rank * WARP], low = fminf(kept, bound), high = fmaxf(kept, bound);
            ranked[rank * WARP] = series.largest ? high : low;
            bound = series.largest ? low : high;
        }
        if (filled < free) ranked[filled++ * WARP] = bound;
    }
    bool fits = false;
#pragma unroll 1
    for (int list = 0, rank = 0; list < collector.lists; ++list) {
#pragma unroll 1
        while (rank < collector.n_dims[list] - series.included_count) sum += ranked[rank++ * WARP];
        fits |= sum <= limit(list);
    }
    return fits;
}

// Simple operations, for either test.
DEVICE float ranking_work(const Series& series, const Collector& collector) {
    return 8.0f * WARP * series.dims * (series.dims / WARP + collector.n_dims[collector.lists - 1] + 4);
}
