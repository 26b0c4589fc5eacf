// The exact engine. A warp walks 32 diagonals, one to a lane, a step of rows at a time. For each dimension it
// stages the step's terms in shared memory and keeps only each diagonal's least distance, which bounds
// every pair of the step. Only a step that may fit a list is walked again, row by row.
//
// A coarse walk covers every stride-th diagonal, and marks the steps that the triangle inequality cannot
// rule out. The fine walk then covers only those.
#include "terms.cuh"
#include "verify.cuh"

struct Tile {
    const int* live_before;
    u8* marks;       // (groups of 32 diagonals, steps)
    float* scratch;  // (warps, 4, dims, WARP)
    int first_row;
    int last_row;  // exclusive, as is last_diagonal
    int first_diagonal;
    int last_diagonal;
    int height;  // rows in an item, a multiple of STEP
    int steps;
    int marked;  // whether a coarse walk came first
    float margin;
    float mean_error;
};

struct Staged {
    float4 rows[STEP];  // df, dg, inverse
    float columns[3][STEP + WARP];
    float gains[STEP][WARP];
};

// The centred sum of products of one pair, from its values, in the scale of its terms.
DEVICE float restart(const Series& series, const Terms& terms, int dim, int a, int b) {
    if (b >= series.windows || !both_usable(series, dim, a, b)) return 0;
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

template <bool COARSE>
struct Walk {
    const Series& series;
    const Collector& collector;
    const Tile& tile;
    const Terms& terms;
    const Terms& columns;  // strided, when coarse
    Staged& staged;
    float *before, *after, *least, *ranked;  // (dims, WARP), from this lane's own column
    u64 work;

    DEVICE void stage(int dim, int a, int b) {
        const int lane = lane_id();
        __syncwarp();
        staged.rows[lane] = make_float4(term(terms, dim, DF, a)[lane], term(terms, dim, DG, a)[lane],
                                        term(terms, dim, INVERSE, a)[lane], 0);
#pragma unroll
        for (int field = DF; !COARSE && field <= INVERSE; ++field) {
            staged.columns[field][lane] = term(terms, dim, field, b)[lane];
            staged.columns[field][WARP + lane] = term(terms, dim, field, b)[WARP + lane];
        }
        __syncwarp();
    }

    DEVICE float column(int dim, int field, int b, int row) const {
        return COARSE ? term(columns, dim, field, b + row)[lane_id()] : staged.columns[field][row + lane_id()];
    }

    // The hot loop. The changes are summed first, so the large running sum is rounded only once a row.
    // False if some diagonal met a restart, which leaves its sum NaN.
    DEVICE bool quick_step(int dim, int b) {
        float product = before[dim * WARP], best = -infinity();
#pragma unroll 8
        for (int row = 0; row < STEP; ++row) {
            const float4 own = staged.rows[row];
            product += fmaf(own.x, column(dim, DG, b, row), own.y * column(dim, DF, b, row));
            best = fmaxf(best, product * (own.z * column(dim, INVERSE, b, row)));
        }
        after[dim * WARP] = product;
        least[dim * WARP] = 1 - tile.margin - best;
        return !__any_sync(ALL_LANES, isnan(product));
    }

    // A lower bound on the squared distance of windows as they are, from 1 - correlation.
    DEVICE float raw_square(int dim, int a, int b, float apart) const {
        const float norm_a = *term(terms, dim, NORM, a), norm_b = *term(terms, dim, NORM, b);
        const float gap = (*term(terms, dim, MEAN, a) - *term(terms, dim, MEAN, b)) +
                          (*term(terms, dim, MEAN_REST, a) - *term(terms, dim, MEAN_REST, b));
        const float means = fmaxf(fabsf(gap) - tile.mean_error, 0);
        return means * means + (norm_a - norm_b) * (norm_a - norm_b) + 2 * norm_a * norm_b * apart;
    }

    // The same step, which also restarts diagonals and shows every row's squared distance to `visit`.
    template <class Visit>
    DEVICE float careful_step(int dim, int a, int b, Visit visit) {
        float product = before[dim * WARP];
        for (int row = 0; row < STEP; ++row) {
            const float4 own = staged.rows[row];
            product += fmaf(own.x, column(dim, DG, b, row), own.y * column(dim, DF, b, row));
            for (u32 lanes = __ballot_sync(ALL_LANES, isnan(product)); lanes; lanes &= lanes - 1) {
                const float fresh = restart(series, terms, dim, a + row, b + row + first_lane(lanes) * columns.stride);
                if (lane_id() == first_lane(lanes)) product = fresh;
                work += series.window + 8 * WARP;
            }
            float square = 1 - tile.margin - product * (own.z * column(dim, INVERSE, b, row));
            if (!series.normalize) square = raw_square(dim, a + row, b + row + lane_id(), square);
            visit(row, isnan(square) ? infinity() : square);
        }
        return product;
    }

    DEVICE double highest_level(int list, int low, int high) const {
        const double* levels = collector.levels + (i64)list * (collector.edge_count + 1);
        const int last = upper_bound(collector.edges, 0, collector.edge_count, high);
        double level = 0;
        for (int step = upper_bound(collector.edges, 0, last, low); step <= last; ++step) level = fmax(level, levels[step]);
        return level;
    }

    // For this lane's pairs in the step from (a, b), in the sweep's units.
    DEVICE float limit(int list, int a, int b) const {
        float highest = collector.limits[list];
        if (collector.edge_count) {
            const int own = b + lane_id() * columns.stride - columns.stride / 2;
            const double level = fmin(highest_level(list, a, a + STEP), highest_level(list, own, own + STEP + columns.stride));
            highest = fminf(highest, screened(series, level));
        }
        return series.normalize ? highest * rsqrtf(2.0f * series.window) : highest;
    }

    // Sorts the smallest bounds of the dimensions that are not included, and returns the sum of those that are.
    DEVICE float rank_bounds(int b) {
        const int free = collector.n_dims[collector.lists - 1] - series.included_count;
        float sum = 0;
        for (int dim = 0, filled = 0; dim < series.dims; ++dim) {
            float bound = sqrtf(fmaxf(least[dim * WARP], 0));
            if (COARSE) bound = fmaxf(bound - column(dim, SLACK, b, 0), 0);
            if (series.included[dim]) {
                sum += bound;
                continue;
            }
            for (int rank = 0; rank < filled; ++rank) {
                const float kept = ranked[rank * WARP];
                ranked[rank * WARP] = fminf(kept, bound);
                bound = fmaxf(kept, bound);
            }
            if (filled < free) ranked[filled++ * WARP] = bound;
        }
        work += 4ull * series.dims * WARP * (free + 2);
        return sum;
    }

    // The rows of this lane that may fit one list. For any pivot p, the sum of the `free` smallest distances
    // is at least free * p - sum(max(0, p - distance)), which needs no sorting and is tight near the right p.
    DEVICE u32 fitting_rows(float bar, int free, int a, int b) {
        const float pivot = free ? fminf(ranked[(free - 1) * WARP] * 1.25f, bar) : 0;
        for (int row = 0; row < STEP; ++row) staged.gains[row][lane_id()] = 0;
        for (int dim = 0; dim < series.dims; ++dim) {
            stage(dim, a, b);
            const bool included = series.included[dim];
            careful_step(dim, a, b, [&](int row, float square) {
                const float distance = sqrtf(fmaxf(square, 0));
                staged.gains[row][lane_id()] += included ? -distance : fmaxf(pivot - distance, 0);
            });
        }
        work += 16ull * series.dims * STEP * WARP;
        u32 rows = 0;
        for (int row = 0; row < STEP; ++row) {
            rows |= (u32)(free * pivot * 0.999f - staged.gains[row][lane_id()] <= bar) << row;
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

    // Rows a to a + STEP - 1. Lane 0 starts at b. Returns whether this lane may hold a pair that fits.
    DEVICE bool step(int a, int b) {
        float best = infinity();
        for (int dim = 0; dim < series.dims; ++dim) {
            stage(dim, a, b);
            if (!(series.normalize && quick_step(dim, b))) {
                float lowest = infinity();
                after[dim * WARP] = careful_step(dim, a, b, [&](int, float square) { lowest = fminf(lowest, square); });
                least[dim * WARP] = lowest;
            }
            best = fminf(best, least[dim * WARP]);
        }
        work += 4ull * series.dims * STEP * WARP;
        const float reach = series.normalize ? collector.reach * rsqrtf(2.0f * series.window) : collector.reach;
        bool may_fit = false;
        if (COARSE || __any_sync(ALL_LANES, best <= reach * reach)) {
            float sum = rank_bounds(b);
            u32 rows = 0;
            for (int list = 0, rank = 0; list < collector.lists; ++list) {
                const int free = collector.n_dims[list] - series.included_count;
                while (rank < free) sum += ranked[rank++ * WARP];
                const float bar = limit(list, a, b);
                const bool fits = sum <= bar;
                may_fit |= fits;
                if (!COARSE && __any_sync(ALL_LANES, fits)) rows |= fitting_rows(bar, free, a, b) & (fits ? ~0u : 0u);
            }
            if (!COARSE) verify_rows(rows, a, b);
        }
        float* const spare = before;
        before = after, after = spare;
        return may_fit;
    }

    DEVICE bool has_pairs(int a, int diagonal, int count) const {
        const int end = min(a + STEP, series.windows);
        const int first = max(a + diagonal, first_partner(series, a));
        const int last = min(end + diagonal + count - 1, series.windows);
        return first < last && tile.live_before[end] > tile.live_before[a] && tile.live_before[last] > tile.live_before[first];
    }

    // An item is `height` rows of one band of WARP * stride diagonals.
    DEVICE void run() {
        const int width = WARP * columns.stride, bridge = series.window / (4 * STEP);
        const i64 bands = (tile.last_diagonal - tile.first_diagonal + width - 1) / width;
        const i64 items = bands * ((tile.last_row - tile.first_row + tile.height - 1) / tile.height);
        if (thread_id() == 0) collector.status[ITEMS] = items;
        u64 walked = 0;
        for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
            const int band = item % bands, diagonal = tile.first_diagonal + band * width;
            const int top = tile.first_row + item / bands * tile.height;
            const int bottom = min(min(top + tile.height, tile.last_row), series.windows - diagonal);
            int reached = -1;  // the row up to which `before` holds this band's sums
            work += WARP;
            for (int a = top; a < bottom; a += STEP) {
                const i64 mark = (i64)band * columns.stride * tile.steps + (a - tile.first_row) / STEP;
                if ((!COARSE && tile.marked && !tile.marks[mark]) || !has_pairs(a, diagonal, width)) continue;
                if (reached < 0 || a - reached > bridge * STEP) {  // walking a shorter gap beats restarting
                    for (int dim = 0; dim < series.dims; ++dim) before[dim * WARP] = not_a_number();
                    reached = a;
                }
                for (; reached <= a; reached += STEP, walked += STEP * WARP) {
                    if (step(reached, reached + diagonal + columns.stride / 2) && COARSE && reached == a) {
                        tile.marks[mark + (i64)(lane_id() * columns.stride / WARP) * tile.steps] = 1;
                    }
                }
            }
        }
        if (lane_id() == 0 && walked) atomicAdd(collector.status + DISTANCES, walked);
    }
};

template <bool COARSE>
DEVICE void walk_tile(const Series& series, const Collector& collector, const Tile& tile, const Terms& terms,
                      const Terms& columns, Staged& staged) {
    const i64 size = (i64)series.dims * WARP;
    float* own = tile.scratch + 4 * size * warp_id() + lane_id();
    Walk<COARSE>{series, collector, tile, terms, columns, staged, own, own + size, own + 2 * size, own + 3 * size, 0}.run();
}

KERNEL coarse_sweep(Series series, Collector collector, Tile tile, Terms terms, Terms strided) {
    __shared__ Staged staged[WARPS];
    walk_tile<true>(series, collector, tile, terms, strided, staged[threadIdx.x / WARP]);
}

KERNEL fine_sweep(Series series, Collector collector, Tile tile, Terms terms) {
    __shared__ Staged staged[WARPS];
    walk_tile<false>(series, collector, tile, terms, terms, staged[threadIdx.x / WARP]);
}
