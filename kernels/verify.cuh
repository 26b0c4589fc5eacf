// Verification, a warp to a pair. The naive form computes a pair's D distances, sums the d smallest, and compares
// that with the threshold. Here a float32 screen first gives lower bounds, and abandons a dimension early; only a pair
// whose bounds fit is computed in float64. Every argument and every branch is the same in all lanes.
//
// Rounds and tiles both end here. A warp reads the values and deviations, and appends to the Collector's `found`, which
// the host reads.
#pragma once
#include "common.cuh"

// A launch takes items of work from a queue until it has used its budget, so that it never runs long.
// In the sweep, COLLISIONS counts the blocks left standing. There is a FOUND for each list.
enum Status { NEXT_ITEM, ITEMS, WORK, DISTANCES, COLLISIONS, OVERFLOWED, FOUND };

struct Collector {
    const int* n_dims;
    const int* edges;
    const double* levels;   // (lists, edge_count + 1)
    const double* cutoffs;  // (lists, 3): the last (distance, a, b) that is still wanted
    const float* limits;    // (lists,) the highest wanted distance, in the screen's units and with slop
    double* found;          // (lists, room, 3)
    double* scratch;        // (warps, 2, dims)
    u64* status;
    // A matrix profile so far, as backends/nearest.py describes it. With a partner_mask, it stands in for the levels.
    u64* keys;  // (lists, pitch), with their bits inverted: like all extremes here, they are kept by atomicMax
    u64 partner_mask;
    i64 pitch;
    i64 later_offset;  // from a pair's later window to its place
    double tie;
    double floor;  // at least the tie
    u64 budget;
    float widest;  // the highest level, as limits are
    float best_limit;  // the farthest that a wanted pair's best dimension can be
    int lists;
    int edge_count;
    int room;
};

DEVICE bool is_profile(const Collector& collector) { return collector.partner_mask; }

DEVICE bool overflowed(const Collector& collector) {
    return __any_sync(ALL_LANES, *(volatile u64*)(collector.status + OVERFLOWED) != 0);
}

// Books the work done, and returns the next item, or -1.
DEVICE i64 next_item(const Collector& collector, i64 items, u64& work) {
    i64 item = -1;
    if (lane_id() == 0) {
        const bool go_on = atomicAdd(collector.status + WORK, work) + work <= collector.budget;
        if (go_on && !*(volatile u64*)(collector.status + OVERFLOWED)) item = atomicAdd(collector.status + NEXT_ITEM, 1ull);
    }
    work = 0;
    item = __shfl_sync(ALL_LANES, item, 0);
    return item < items ? item : -1;
}

DEVICE bool both_usable(const Series& series, int dim, int a, int b) {
    return series.std[dim * series.pitch + a] > 0 && series.std[dim * series.pitch + b] > 0;
}

DEVICE double exact_distance(const Series& series, int dim, int a, int b) {
    if (!both_usable(series, dim, a, b)) return infinity();
    const Compared left(series, dim, a), right(series, dim, b);
    double squares = 0;
    for (int t = lane_id(); t < series.window; t += WARP) {
        const double gap = series.normalize ? left[t] - right[t] : widen(left.values[t]) - widen(right.values[t]);
        squares += gap * gap;
    }
    return sqrt(warp_sum(squares));
}

// A lower bound on one dimension's distance (in spans, when not normalised), given up once above `enough`.
// It needs no means: the variance of the difference over any part of a window bounds that over all of it.
DEVICE float screen(const Series& series, int dim, int a, int b, float enough) {
    if (!both_usable(series, dim, a, b)) return infinity();
    const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
    const value_t first_a = left[0], first_b = right[0];
    const value_t scale_a = 1 / (series.normalize ? series.std[dim * series.pitch + a] : (value_t)series.span);
    const value_t scale_b = 1 / series.std[dim * series.pitch + b];
    const int passes = min(4, series.window / (4 * WARP) + 1);
    float sum = 0, squares = 0, bound = 0;
    int read = 0;
    for (int pass = 0; pass < passes && bound <= enough; ++pass) {
        for (int first = pass * WARP; first < series.window; first += passes * WARP) {
            const int t = first + lane_id();
            read += min(WARP, series.window - first);
            if (t >= series.window) continue;
            const float gap = series.normalize ? (left[t] - first_a) * scale_a - (right[t] - first_b) * scale_b
                                               : (left[t] - right[t]) * scale_a;
            sum += gap, squares += gap * gap;
        }
        const float energy = warp_sum(squares) * (1 - series.relative_margin);
        if (series.normalize) {
            const float drift = warp_sum(sum);
            bound = sqrtf(fmaxf(energy - drift * drift / read, 0)) - series.absolute_margin;
        } else {
            bound = sqrtf(fmaxf(energy - 1e-30f, 0));
        }
    }
    return fmaxf(bound, 0);
}

// Sorts each[] into ranked[], with the included dimensions first if there is a list of them.
template <class T>
DEVICE void rank_dims(const T* each, const u8* included, int dims, T* ranked, bool descending = false) {
    __syncwarp();
    for (int dim = lane_id(); dim < dims; dim += WARP) {
        const T sign = descending ? -1 : 1, own = sign * each[dim];
        const bool leads = included && included[dim];
        int rank = 0;
        for (int other = 0; other < dims; ++other) {
            const T value = sign * each[other];
            const bool other_leads = included && included[other];
            rank += other_leads != leads ? other_leads : (!leads && value != own) ? value < own : other < dim;
        }
        ranked[rank] = each[dim];
    }
    __syncwarp();
}

template <class T>
DEVICE T* own_scratch(const Series& series, const Collector& collector) {
    return (T*)(collector.scratch + 2 * warp_id() * series.dims);
}

// A level in the screen's units, with room for its rounding.
DEVICE float screened(const Series& series, double level) {
    return (float)(series.normalize ? level : level / series.span) * series.sum_slop + 1e-18f;
}

DEVICE double level_at(const Collector& collector, int list, int step_a, int step_b) {
    const double* levels = collector.levels + (i64)list * (collector.edge_count + 1);
    return fmin(levels[step_a], levels[step_b]);
}

// The most that a pair has to beat in one list, if one of its windows is among low to high. -1: none can pass.
DEVICE float limit_between(const Series& series, const Collector& collector, int list, int low, int high, bool is_later) {
    if (is_profile(collector)) {
        const u64* keys = collector.keys + list * collector.pitch + is_later * collector.later_offset;
        u64 highest = 0;
        for (int start = max(low, 0); start < min(high, series.windows); ++start) highest = max(highest, ~keys[start]);
        const double level = __longlong_as_double(highest);
        return level > collector.floor ? fminf(collector.limits[list], screened(series, level - collector.tie)) : -1;
    }
    const double* levels = collector.levels + (i64)list * (collector.edge_count + 1);
    const int last = upper_bound(collector.edges, 0, collector.edge_count, high - 1);
    double level = 0;
    for (int step = upper_bound(collector.edges, 0, last, low); step <= last; ++step) level = fmax(level, levels[step]);
    return level > 0 ? fminf(collector.limits[list], screened(series, level)) : -1;
}

// From the limits of a pair's two windows to what it must beat.
DEVICE float joint_limit(const Collector& collector, float earlier, float later) {
    return is_profile(collector) ? fmaxf(earlier, later) : fminf(earlier, later);
}

// The same, from both of its windows.
DEVICE float pair_limit(const Series& series, const Collector& collector, int list, int low_a, int high_a, int low_b, int high_b) {
    return joint_limit(collector, limit_between(series, collector, list, low_a, high_a, false),
                       limit_between(series, collector, list, low_b, high_b, true));
}

// Whether pairs from these windows may fit some list, given a bound in each dimension. Ranks them, after the last.
DEVICE bool bounds_fit(const Series& series, const Collector& collector, float* bounds, int low_a, int high_a, int low_b, int high_b) {
    rank_dims(bounds, series.included, series.dims, bounds + series.dims, series.largest);
    bool fits = false;
    for (int list = lane_id(); list < collector.lists; list += WARP) {
        float total = 0;
        for (int rank = 0; rank < collector.n_dims[list]; ++rank) total += bounds[series.dims + rank];
        fits |= total <= pair_limit(series, collector, list, low_a, high_a, low_b, high_b);
    }
    return __any_sync(ALL_LANES, fits);
}

DEVICE void keep(const Collector& collector, int list, double distance, int a, int b) {
    if (is_profile(collector)) {
        u64* const keys = collector.keys + list * collector.pitch;
        const u64 key = __double_as_longlong(distance) & ~collector.partner_mask;
        atomicMax(keys + a, ~(key | (b + 1)));
        atomicMax(keys + collector.later_offset + b, ~(key | (a + 1)));
        return;
    }
    const double* cutoff = collector.cutoffs + 3 * list;
    if (distance > cutoff[0] || (distance == cutoff[0] && (a > cutoff[1] || (a == cutoff[1] && b > cutoff[2])))) return;
    const u64 slot = atomicAdd(collector.status + FOUND + list, 1ull);
    if (slot >= (u64)collector.room) {
        atomicMax(collector.status + OVERFLOWED, 1ull);  // the host lowers the cutoff, and replays the launch
        return;
    }
    double* out = collector.found + 3 * ((i64)list * collector.room + slot);
    out[0] = distance, out[1] = a, out[2] = b;
}

// Adds the pair to each list whose threshold it passes. Returns the work done.
DEVICE u64 verify(const Series& series, const Collector& collector, int a, int b) {
    const int dims = series.dims;
    const int step_a = upper_bound(collector.edges, 0, collector.edge_count, a);
    const int step_b = upper_bound(collector.edges, 0, collector.edge_count, b);
    const u64 pass_work = (u64)dims * (series.window + 8 * WARP + dims);
    float widest = -1;
    for (int list = lane_id(); list < collector.lists; list += WARP) {
        widest = fmaxf(widest, pair_limit(series, collector, list, a, a + 1, b, b + 1));
    }
    widest = warp_max(widest);
    if (widest < 0) return WARP;

    // Most pairs fail when each dimension is read only until it passes a motif's average.
    float* bounds = own_scratch<float>(series, collector);
    for (float enough = fminf(1.25f * collector.best_limit, widest);; enough = widest) {
        __syncwarp();
        for (int dim = 0; dim < dims; ++dim) {
            const float bound = screen(series, dim, a, b, enough);
            if (lane_id() == 0) bounds[dim] = bound;
        }
        if (!bounds_fit(series, collector, bounds, a, a + 1, b, b + 1)) return 2 * pass_work;
        if (enough >= widest || series.window < 4 * WARP) break;
    }

    double* each = own_scratch<double>(series, collector);
    __syncwarp();
    for (int dim = 0; dim < dims; ++dim) {
        const double distance = exact_distance(series, dim, a, b);
        if (lane_id() == 0) each[dim] = distance;
    }
    rank_dims(each, series.included, dims, each + dims, series.largest);
    for (int list = lane_id(); list < collector.lists; list += WARP) {
        double total = 0;
        for (int rank = 0; rank < collector.n_dims[list]; ++rank) total += each[dims + rank];
        if (total < level_at(collector, list, step_a, step_b)) keep(collector, list, total, a, b);
    }
    __syncwarp();
    return 64 * pass_work;  // float64 is slow on most GPUs
}
