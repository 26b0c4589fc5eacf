// The plain sweep. The naive loop is: for a in rows, for each diagonal, verify(a, a + diagonal).
//
// A warp walks 32 diagonals, one to a lane, a step of rows at a time, by the update in terms.cu:
//
//               columns b ...              All lanes read the same terms of a row,
//     row a       x x x x                  and each its own of a column.
//     row a + 1     x x x x                Both are staged in shared memory, for one dimension at a time.
//
// For each dimension it keeps only each diagonal's least distance, which bounds every pair of the step. Only a step
// that may fit a list is walked again, row by row, and its survivors go to verify.cuh.
// The precise walk is the same in float64.
#include "terms.cuh"
#include "verify.cuh"

struct Tile {
    const int* live_before;
    float* scratch;  // (warps, 6, dims, WARP)
    int first_row;
    int last_row;  // exclusive, as is last_diagonal
    int first_diagonal;
    int last_diagonal;
    int height;  // rows in an item, a multiple of STEP
    float margin;
    float mean_error;
};

template <class Real>
struct alignas(16) Row {
    Real df, dg, inverse;
};

// One dimension's terms for one step, in shared memory.
template <class Real>
struct Staged {
    Row<Real> rows[STEP];
    Real columns[3][STEP + WARP];
    float gains[STEP][WARP];
};

// The centred sum of products of one pair, from its values, in the scale of its terms.
DEVICE float restart(const Series& series, const Terms& terms, int dim, int a, int b) {
    if (b >= series.windows || !(*term(terms, dim, INVERSE, a) * *term(terms, dim, INVERSE, b) > 0)) return 0;
    const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
    const value_t root = sqrt((value_t)series.window);
    const value_t norm_a = root * series.std[dim * series.pitch + a], norm_b = root * series.std[dim * series.pitch + b];
    const value_t shift_a = *term(terms, dim, SHIFT, a) * norm_a, shift_b = *term(terms, dim, SHIFT, b) * norm_b;
    // Centre on the stored value nearest the mean. What remains of the mean is at most one deviation.
    const value_t centre_a = left[0] + shift_a, centre_b = right[0] + shift_b, scale_a = 1 / norm_a, scale_b = 1 / norm_b;
    const float rest_a = (left[0] - centre_a + shift_a) * scale_a, rest_b = (right[0] - centre_b + shift_b) * scale_b;
    float sum = 0;
    for (int t = lane_id(); t < series.window; t += WARP) {
        sum += (float)((left[t] - centre_a) * scale_a) * (float)((right[t] - centre_b) * scale_b);
    }
    const float correlation = warp_sum(sum) - series.window * rest_a * rest_b;
    return correlation / (*term(terms, dim, INVERSE, a) * *term(terms, dim, INVERSE, b));
}

// The same in float64. It cannot use the stored deviations, which may be float32.
DEVICE double restart(const Series& series, const PreciseTerms& terms, int dim, int a, int b) {
    if (b >= series.windows || !(*term(terms, dim, INVERSE, a) * *term(terms, dim, INVERSE, b) > 0)) return 0;
    const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
    const double first_a = widen(left[0]), first_b = widen(right[0]), scale_a = *term(terms, dim, SCALE, a);
    double mean_a = 0, mean_b = 0, sum = 0;
    for (int t = lane_id(); t < series.window; t += WARP) mean_a += widen(left[t]) - first_a, mean_b += widen(right[t]) - first_b;
    mean_a = warp_sum(mean_a) / series.window, mean_b = warp_sum(mean_b) / series.window;
    for (int t = lane_id(); t < series.window; t += WARP) {
        sum += (widen(left[t]) - first_a - mean_a) * scale_a * (widen(right[t]) - first_b - mean_b);
    }
    return warp_sum(sum) * *term(terms, dim, SCALE, b);
}

DEVICE float multiply_add(float x, float y, float z) { return fmaf(x, y, z); }
DEVICE double multiply_add(double x, double y, double z) { return fma(x, y, z); }

template <class AnyTerms>
struct Walk {
    typedef typename RealOf<AnyTerms>::type Real;

    const Series& series;
    const Collector& collector;
    const Tile& tile;
    const AnyTerms& terms;
    Staged<Real>& staged;
    Real *before, *after;   // each diagonal's sum of products, before and after this step
    float *least, *ranked;  // all four are (dims, WARP), from this lane's own column
    u64 work;

    DEVICE void stage(int dim, int a, int b) {
        const int lane = lane_id();
        __syncwarp();
        staged.rows[lane] = {term(terms, dim, DF, a)[lane], term(terms, dim, DG, a)[lane], term(terms, dim, INVERSE, a)[lane]};
#pragma unroll
        for (int slot = 0; slot <= INVERSE; ++slot) {
            const Real* field = term(terms, dim, slot, b);
            staged.columns[slot][lane] = field[lane];
            staged.columns[slot][WARP + lane] = field[WARP + lane];
        }
        __syncwarp();
    }

    DEVICE Real column(int slot, int row) const { return staged.columns[slot][row + lane_id()]; }

    // The changes are summed first, so the large running sum is rounded only once a row.
    DEVICE Real advanced(Real product, int row) const {
        const Row<Real> own = staged.rows[row];
        return product + multiply_add(own.df, column(DG, row), own.dg * column(DF, row));
    }

    // A lower bound on 1 - correlation.
    DEVICE float apart(Real product, int row) const {
        const Row<Real> own = staged.rows[row];
        return 1 - (Real)tile.margin - product * (own.inverse * column(INVERSE, row));
    }

    // The hot loop. False if some diagonal met a restart, which leaves its sum NaN.
    DEVICE bool quick_step(int dim) {
        Real product = before[dim * WARP];
        float lowest = infinity();
#pragma unroll 8
        for (int row = 0; row < STEP; ++row) {
            product = advanced(product, row);
            lowest = fminf(lowest, apart(product, row));
        }
        after[dim * WARP] = product;
        least[dim * WARP] = lowest;
        return !__any_sync(ALL_LANES, isnan(product));
    }

    // A lower bound on the squared distance of windows as they are, from 1 - correlation.
    DEVICE float raw_square(int dim, int a, int b, float apart) const {
        const Real norm_a = *term(terms, dim, NORM, a), norm_b = *term(terms, dim, NORM, b);
        const Real gap = (*term(terms, dim, MEAN, a) - *term(terms, dim, MEAN, b)) +
                         (*term(terms, dim, MEAN_REST, a) - *term(terms, dim, MEAN_REST, b));
        const float means = fmaxf(fabsf((float)gap) - tile.mean_error, 0);
        return means * means + (norm_a - norm_b) * (norm_a - norm_b) + 2 * norm_a * norm_b * apart;
    }

    // The same step, which also restarts diagonals and shows every row's squared distance to `visit`.
    template <class Visit>
    DEVICE Real careful_step(int dim, int a, int b, Visit visit) {
        Real product = before[dim * WARP];
        for (int row = 0; row < STEP; ++row) {
            product = advanced(product, row);
            for (u32 lanes = __ballot_sync(ALL_LANES, isnan(product)); lanes; lanes &= lanes - 1) {
                const Real fresh = restart(series, terms, dim, a + row, b + row + first_lane(lanes));
                if (lane_id() == first_lane(lanes)) product = fresh;
                work += series.window + 8 * WARP;
            }
            float square = apart(product, row);
            if (series.normalize && staged.rows[row].inverse * column(INVERSE, row) == 0) {
                square = staged.rows[row].inverse + column(INVERSE, row) == 0 ? 0 : 0.5f - tile.margin;  // flat is zeros
            }
            if (!series.normalize) square = raw_square(dim, a + row, b + row + lane_id(), square);
            visit(row, isnan(square) ? infinity() : square);
        }
        return product;
    }

    // For this lane's pairs in the step from (a, b), in the sweep's units.
    DEVICE float limit(int list, int a, int b) const {
        const float highest = pair_limit(series, collector, list, a, a + STEP, b + lane_id(), b + lane_id() + STEP);
        return series.normalize ? highest * rsqrtf(2.0f * series.window) : highest;
    }

    // Sorts the best bounds of the dimensions that are not included, and returns the sum of those that are.
    DEVICE float rank_bounds() {
        const int free = collector.n_dims[collector.lists - 1] - series.included_count;
        float sum = 0;
        for (int dim = 0, filled = 0; dim < series.dims; ++dim) {
            float bound = sqrtf(fmaxf(least[dim * WARP], 0));
            if (series.included[dim]) {
                sum += bound;
                continue;
            }
            for (int rank = 0; rank < filled; ++rank) {
                const float kept = ranked[rank * WARP], low = fminf(kept, bound), high = fmaxf(kept, bound);
                ranked[rank * WARP] = series.largest ? high : low;
                bound = series.largest ? low : high;
            }
            if (filled < free) ranked[filled++ * WARP] = bound;
        }
        work += 4ull * series.dims * WARP * (free + 2);
        return sum;
    }

    // The rows of this lane that may fit one list. For any pivot p, the sum of the `free` smallest distances
    // is at least free * p - sum(max(0, p - distance)), which needs no sorting and is tight near the right p.
    DEVICE u32 fitting_rows(float threshold, int free, int a, int b) {
        const float pivot = free && !series.largest ? fminf(ranked[(free - 1) * WARP] * 1.25f, threshold) : 0;
        int wanted = series.largest ? free : 0;
        for (int row = 0; row < STEP; ++row) staged.gains[row][lane_id()] = 0;
        for (int dim = 0; dim < series.dims; ++dim) {
            stage(dim, a, b);
            // Any `free` dimensions bound the largest from below, and those that led over the step do it well.
            const bool leads = wanted && !series.included[dim] && sqrtf(fmaxf(least[dim * WARP], 0)) >= ranked[(free - 1) * WARP];
            const bool included = series.included[dim] || leads;
            wanted -= leads;
            careful_step(dim, a, b, [&](int row, float square) {
                const float distance = sqrtf(fmaxf(square, 0));
                staged.gains[row][lane_id()] += included ? -distance : fmaxf(pivot - distance, 0);
            });
        }
        work += 16ull * series.dims * STEP * WARP;
        u32 rows = 0;
        for (int row = 0; row < STEP; ++row) {
            rows |= (u32)(free * pivot * (2 - series.sum_slop) - staged.gains[row][lane_id()] <= threshold) << row;
        }
        return rows;
    }

    DEVICE void verify_rows(u32 rows, int a, int b) {
        for (u32 lanes = __ballot_sync(ALL_LANES, rows); lanes && !overflowed(collector); lanes &= lanes - 1) {
            for (u32 own = __shfl_sync(ALL_LANES, rows, first_lane(lanes)); own; own &= own - 1) {
                const int start = a + first_lane(own), partner = b + first_lane(own) + first_lane(lanes);
                if (start < tile.last_row && partner < series.windows && partner - start < tile.last_diagonal &&
                    partner >= first_partner(series, start)) {
                    work += verify(series, collector, start, partner);
                }
            }
        }
    }

    // One step from the pair (a, b), which is lane 0's.
    DEVICE void step(int a, int b) {
        float best = infinity();
        for (int dim = 0; dim < series.dims; ++dim) {
            stage(dim, a, b);
            if (!(series.normalize && quick_step(dim))) {
                float lowest = infinity();
                after[dim * WARP] = careful_step(dim, a, b, [&](int, float square) { lowest = fminf(lowest, square); });
                least[dim * WARP] = lowest;
            }
            best = fminf(best, least[dim * WARP]);
        }
        work += 4ull * series.dims * STEP * WARP;
        const float best_limit = series.normalize ? collector.best_limit * rsqrtf(2.0f * series.window) : collector.best_limit;
        if (__any_sync(ALL_LANES, best <= best_limit * best_limit)) {
            float sum = rank_bounds();
            u32 rows = 0;
            for (int list = 0, rank = 0; list < collector.lists; ++list) {
                const int free = collector.n_dims[list] - series.included_count;
                while (rank < free) sum += ranked[rank++ * WARP];
                const float threshold = limit(list, a, b);
                const bool fits = sum <= threshold;
                if (__any_sync(ALL_LANES, fits)) rows |= fitting_rows(threshold, free, a, b) & (fits ? ~0u : 0u);
            }
            verify_rows(rows, a, b);
        }
        Real* const spare = before;
        before = after, after = spare;
    }

    // Whether the step from row a holds a pair of live windows that counts, and is wanted.
    DEVICE bool has_pairs(int a, int diagonal) const {
        const int end = min(a + STEP, series.windows);
        const int first = max(a + diagonal, first_partner(series, a));
        const int last = min(end + diagonal + WARP - 1, series.windows);
        if (first >= last || tile.live_before[end] == tile.live_before[a] || tile.live_before[last] == tile.live_before[first]) return false;
        bool is_wanted = !is_profile(collector);
        for (int list = 0; list < collector.lists && !is_wanted; ++list) {
            const int own = a + lane_id(), other = a + diagonal + 2 * lane_id();
            is_wanted = pair_limit(series, collector, list, own, own + 1, other, other + 2) >= 0;
        }
        return __any_sync(ALL_LANES, is_wanted);
    }

    // An item is `height` rows of WARP diagonals.
    DEVICE void run() {
        const int bridge = series.window / (4 * STEP) * STEP;
        const i64 groups = (tile.last_diagonal - tile.first_diagonal + WARP - 1) / WARP;
        const i64 items = groups * ((tile.last_row - tile.first_row + tile.height - 1) / tile.height);
        if (thread_id() == 0) collector.status[ITEMS] = items;
        u64 pairs = 0;
        for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
            const int diagonal = tile.first_diagonal + item % groups * WARP, top = tile.first_row + item / groups * tile.height;
            const int bottom = min(min(top + tile.height, tile.last_row), series.windows - diagonal);
            work += WARP;
            for (int a = top; a < bottom; a += STEP) {
                if (!has_pairs(a, diagonal)) continue;
                int last = a;  // walking a short gap beats restarting after it
                for (int next = a + STEP; next < bottom && next <= last + STEP + bridge; next += STEP) {
                    if (has_pairs(next, diagonal)) last = next;
                }
                for (int dim = 0; dim < series.dims; ++dim) before[dim * WARP] = not_a_number();
                for (; a <= last; a += STEP, pairs += STEP * WARP) step(a, a + diagonal);
                a = last;
            }
        }
        if (lane_id() == 0 && pairs) atomicAdd(collector.status + DISTANCES, pairs);
    }
};

template <class AnyTerms, class Real>
DEVICE void walk_tile(const Series& series, const Collector& collector, const Tile& tile, const AnyTerms& terms,
                      Staged<Real>& staged) {
    const i64 size = (i64)series.dims * WARP;
    float* own = tile.scratch + 6 * size * warp_id();
    Real* sums = (Real*)(own + 2 * size) + lane_id();
    float* bounds = own + lane_id();
    Walk<AnyTerms>{series, collector, tile, terms, staged, sums, sums + size, bounds, bounds + size, 0}.run();
}

KERNEL fine_sweep(Series series, Collector collector, Tile tile, Terms terms) {
    __shared__ Staged<float> staged[WARPS];
    walk_tile(series, collector, tile, terms, staged[threadIdx.x / WARP]);
}

KERNEL precise_sweep(Series series, Collector collector, Tile tile, PreciseTerms terms) {
    __shared__ Staged<double> staged[WARPS];
    walk_tile(series, collector, tile, terms, staged[threadIdx.x / WARP]);
}
