// The plain sweep. The naive loop is: for a in rows, for each diagonal, verify(a, a + diagonal).
//
// A warp walks 128 diagonals, four to a lane, a strip of rows at a time, by the update in terms.cu:
//
//               columns b ...              All lanes read the same terms of a row, and each its own of a column.
//     row a       x x x x                  Both are staged in shared memory, for one dimension at a time. A lane's
//     row a + 1     x x x x                16 cells need only four new columns, which are one load for each term.
//
// For each dimension it keeps only each diagonal's least distance, which bounds every pair of the strip. A diagonal
// whose bounds may fit a list is queued, with them, for runs.cuh.
#pragma once
#include "sweep/refining/runs.cuh"
#include "sweep/walk/terms.cuh"

constexpr int OWN = 4;  // A lane has so many diagonals.
constexpr int DIAGONALS = OWN * WARP;
constexpr int COLUMNS = DIAGONALS + STRIP;
static_assert(COLUMNS <= RENEWAL_STRIPS * STRIP);

struct Walk {
    const int* live_before;
    float* scratch;  // It holds (warps, 3, dims, DIAGONALS) sums of products, which may be doubles, and bounds.
    value_t root;    // It is the root of the window's length.
    int height;      // An item has so many rows, which is a multiple of STRIP.
    int groups;      // So many items lie side by side.
    int items;
    float margin;
    float mean_error;
};

template <class T>
struct alignas(16) Four {
    T each[4];
};

// A warp's shared memory.
template <class Real>
union Staged {
    struct {
        Four<Real> rows[STRIP], columns[3][COLUMNS / 4];
    } terms;
    struct alignas(16) {
        Wide<Real> left[STRIP], right[COLUMNS];
        volatile Wide<Real> aside[3][WARP];
    } values;
    float limits[2 * WARP];
};

template <class AnyTerms>
struct Walker {
    typedef typename RealOf<AnyTerms>::type Real;

    const Series& series;
    const Collector& collector;
    const Walk& walk;
    const AnyTerms& terms;
    Staged<Real>& staged;

    // Each diagonal's centred sum of products, at the first row of the next strip. NaN where it must be restarted.
    DEVICE Four<Real>& products(int dim) const { return ((Four<Real>*)(walk.scratch + 3 * worker_id() * series.dims * DIAGONALS))[dim * WARP + lane_id()]; }
    DEVICE void forget(int dim) const { products(dim) = {not_a_number(), not_a_number(), not_a_number(), not_a_number()}; }
    DEVICE float* bounds(int own) const { return walk.scratch + (3 * worker_id() + 2) * series.dims * DIAGONALS + own * WARP + lane_id(); }

    // The stored value nearest a window's mean, or in float64 its first. Either keeps the digits of what is summed.
    DEVICE Wide<Real> centre(int dim, int start, Wide<Real> norm) const {
        const Wide<Real> first = as_wide<Real>(series.values[dim * series.pitch + start]);
        return sizeof(Real) == sizeof(double) ? first : first + *term(terms, dim, SHIFT, start) * norm;
    }
    DEVICE Wide<Real> norm(int dim, int start) const { return walk.root * series.std[dim * series.pitch + start]; }

    // Sums the products at row a from the values, in the scale of the terms, for AT_ONCE of each lane's diagonals. The
    // row's window is made to sum to 0, so the others may be centred on anything near.
    static constexpr int AT_ONCE = OWN * sizeof(float) / sizeof(Wide<Real>);

    DEVICE void restart(int dim, int a, int b, Real* sums) const {
        const int lane = lane_id();
        const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
        volatile Wide<Real>&centre_a = staged.values.aside[0][lane], &scale_a = staged.values.aside[1][lane], &rest = staged.values.aside[2][lane];
        __syncwarp();
        centre_a = centre(dim, a, norm(dim, a));
        scale_a = sizeof(Real) == sizeof(double) ? *term(terms, dim, SCALE, a) : 1 / norm(dim, a);
        Wide<Real> sum = 0, centres[AT_ONCE], totals[AT_ONCE] = {};
#pragma unroll 1
        for (int t = lane; t < series.window; t += WARP) sum += (as_wide<Real>(left[t]) - centre_a) * scale_a;
        rest = warp_sum(sum) / series.window;
#pragma unroll
        for (int own = 0; own < AT_ONCE; ++own) centres[own] = centre(dim, b + OWN * lane + own, norm(dim, b + OWN * lane + own));
        for (int first = 0; first < series.window; first += STRIP) {
            __syncwarp();
            staged.values.left[lane] = (as_wide<Real>(left[first + lane]) - centre_a) * scale_a - rest;
#pragma unroll
            for (int column = 0; column < COLUMNS; column += WARP) staged.values.right[column + lane] = as_wide<Real>(right[first + column + lane]);
            __syncwarp();
            Wide<Real> parts[AT_ONCE] = {};  // Summing in parts keeps the rounding small.
            const int count = min(STRIP, series.window - first);
            const auto add = [&](int t) {
#pragma unroll
                for (int own = 0; own < AT_ONCE; ++own) parts[own] += staged.values.left[t] * (staged.values.right[OWN * lane + own + t] - centres[own]);
            };
            int t = 0;
#pragma unroll 1
            for (; AT_ONCE == OWN && t + 8 <= count; t += 8) {  // A value that is loaded serves every diagonal.
#pragma unroll
                for (int next = 0; next < 8; ++next) add(t + next);
            }
#pragma unroll 1
            for (; t < count; ++t) add(t);
#pragma unroll
            for (int own = 0; own < AT_ONCE; ++own) totals[own] += parts[own];
        }
#pragma unroll
        for (int own = 0; own < AT_ONCE; ++own) {
            const int column = b + OWN * lane + own;
            const Real inverses = *term(terms, dim, INVERSE, a) * *term(terms, dim, INVERSE, column);
            if (!(inverses > 0)) continue;
            if constexpr (sizeof(Real) == sizeof(double)) sums[own] = totals[own] * *term(terms, dim, SCALE, column);
            else sums[own] = (float)(totals[own] / norm(dim, column)) / inverses;
        }
    }

    // A pair with an unusable window needs no sum, and one with a flat window can have none. Returns the work done.
    DEVICE float mend(int dim, int a, int b, Four<Real>& sums) const {
        bool is_needed = false;
#pragma unroll
        for (int own = 0; own < OWN; ++own) {
            const Real inverses = *term(terms, dim, INVERSE, a) * *term(terms, dim, INVERSE, b + OWN * lane_id() + own);
            is_needed |= isnan(sums.each[own]) && inverses > 0;
            if (isnan(inverses)) sums.each[own] = 0;
        }
        if (!__any_sync(ALL_LANES, is_needed)) return 0;
#pragma unroll 1
        for (int own = 0; own < OWN; own += AT_ONCE) restart(dim, a, b + own, sums.each + own);
        return (sizeof(Wide<Real>) == sizeof(float) ? 3.0f : 64.0f) * DIAGONALS * (series.window + WARP);
    }

    // `read` gives three terms of a window, from where its first term lies.
    template <class Read>
    DEVICE void load_terms(int dim, int a, int b, Read read) const {
        const int lane = lane_id();
        const Real* const own = term(terms, dim, 0, b + lane);
        __syncwarp();
        staged.terms.rows[lane] = read(own + (a - b));
#pragma unroll
        for (int column = 0; column < COLUMNS; column += WARP) {
            const Four<Real> three = read(own + column);
#pragma unroll
            for (int slot = 0; slot < 3; ++slot) ((Real*)staged.terms.columns[slot] + lane)[column] = three.each[slot];
        }
        __syncwarp();
    }

    // The hot loop. It shows `cell` each of this lane's pairs: the diagonal, the row's terms, and the column's three.
    template <class Cell>
    DEVICE void for_cells(Cell cell) const {
        const int lane = lane_id();
        Four<Real> low[3], high[3];
#pragma unroll
        for (int slot = 0; slot < 3; ++slot) high[slot] = staged.terms.columns[slot][lane];
#pragma unroll 2
        for (int group = 0; group < STRIP / 4; ++group) {
#pragma unroll
            for (int slot = 0; slot < 3; ++slot) low[slot] = high[slot], high[slot] = staged.terms.columns[slot][lane + group + 1];
#pragma unroll
            for (int row = 0; row < 4; ++row) {
                const Four<Real> ours = staged.terms.rows[4 * group + row];
#pragma unroll
                for (int own = 0; own < OWN; ++own) {
                    const auto theirs = [&](int slot) { return (row + own < 4 ? low : high)[slot].each[(row + own) % 4]; };
                    cell(own, ours.each, theirs(0), theirs(1), theirs(2));
                }
            }
        }
    }

    // Walks one dimension of a strip, and leaves lower bounds on 1 - correlation.
    DEVICE void correlate(Worker& worker, int dim, int a, int b, float* apart) const {
        if (renewal(terms, dim, a + STRIP) | renewal(terms, dim, b + COLUMNS)) forget(dim);
        Four<Real> sums = products(dim);
        if (__any_sync(ALL_LANES, isnan(sums.each[0] + sums.each[1] + sums.each[2] + sums.each[3]))) {
            worker.work += mend(dim, a, b, products(dim));
            sums = products(dim);
        }
        // A cell is used and then advanced, by the terms of the next.
        load_terms(dim, a, b, [&](const Real* at) { return Four<Real>{at[1], at[DG * terms.length + 1], at[INVERSE * terms.length], 0}; });
        Real highest[OWN] = {-infinity(), -infinity(), -infinity(), -infinity()};
        for_cells([&](int own, const Real* row, Real df, Real dg, Real inverse) {
            highest[own] = fmax(highest[own], sums.each[own] * (row[INVERSE] * inverse));
            sums.each[own] += fma(row[DF], dg, row[DG] * df);  // The large running sum is rounded only once a row.
        });
        products(dim) = sums;
#pragma unroll
        for (int own = 0; own < OWN; ++own) {  // A diagonal that met a restart tells nothing.
            apart[own] = 1 - (Real)walk.margin - (isnan(sums.each[own]) ? 1 : highest[own]);
        }
        worker.work += (sizeof(Real) == sizeof(float) ? 8.0f : 256.0f) * STRIP * DIAGONALS * (series.normalize ? 1 : 3);
    }

    // Turns those into bounds on the squared distances of windows as they are, by their means and norms.
    DEVICE void unnormalise(int dim, int a, int b, float* squares) const {
        load_terms(dim, a, b, [&](const Real* at) {  // The norm is NaN where the window is unusable.
            const auto field = [&](Field which) { return at[which * terms.length]; };
            return Four<Real>{field(NORM) + 0 * field(INVERSE), field(MEAN), field(MEAN_REST), 0};
        });
        float least[OWN] = {infinity(), infinity(), infinity(), infinity()};
        for_cells([&](int own, const Real* row, Real norm, Real mean, Real rest) {
            const float means = fmaxf(fabsf((float)((row[1] - mean) + (row[2] - rest))) - walk.mean_error, 0);
            least[own] = fminf(least[own], means * means + (row[0] - norm) * (row[0] - norm) + 2 * row[0] * norm * squares[own]);
        });
#pragma unroll
        for (int own = 0; own < OWN; ++own) squares[own] = least[own];
    }

    // Leaves each list's limit for this lane's pairs in its column, and returns the farthest that their best dimension
    // may be; less than 0 if none is wanted.
    DEVICE float set_own_limits(int a, int b) const {
        float best = -1;
        for (int list = 0; list < collector.lists; ++list) {
            float limit;
            if (is_profile(collector)) {
                const int own = b + OWN * lane_id(), far = own + DIAGONALS;
                __syncwarp();
                staged.limits[lane_id()] = limit_between(series, collector, list, own, own + OWN, true);
                staged.limits[WARP + lane_id()] = limit_between(series, collector, list, far, min(far + OWN, b + COLUMNS), true);
                __syncwarp();
                limit = warp_max(limit_between(series, collector, list, a + lane_id(), a + lane_id() + 1, false));
#pragma unroll
                for (int later = 0; later <= STRIP / OWN; ++later) limit = fmaxf(limit, staged.limits[lane_id() + later]);
            } else {
                limit = pair_limit(series, collector, list, a, STRIP, b + OWN * lane_id(), OWN + STRIP);
            }
            own_column(series, collector, BOUNDS)[list * WARP] = limit;
            best = fmaxf(best, limit / collector.n_dims[list]);
        }
        return best;
    }

    // Whether the strip from (a, b) holds a pair of live windows that counts.
    DEVICE bool has_pairs(int a, int b) const {
        const int end = min(a + STRIP, series.windows), first = max(b, first_partner(series, a)), last = min(b + COLUMNS, series.windows);
        return first < last && walk.live_before[end] != walk.live_before[a] && walk.live_before[last] != walk.live_before[first];
    }

    // One strip from the pair (a, b), which is lane 0's first. False if it was not worth walking.
    DEVICE bool walk_strip(Worker& worker, const Runs& runs, int a, int b) const {
        worker.work += 128.0f * WARP * collector.lists;
        if (!has_pairs(a, b)) return false;
        const volatile float& best_limit = worker.keep(3, set_own_limits(a, b));
        if (!__any_sync(ALL_LANES, best_limit >= 0)) return false;
        volatile u32& near = worker.keep(4, 0u);  // It marks the diagonals that are so in some dimension.
        for (int dim = 0; dim < series.dims; ++dim) {
            float squares[OWN];
            correlate(worker, dim, a, b, squares);
            if (!series.normalize) unnormalise(dim, a, b, squares);
            float *const out = bounds(0) + dim * DIAGONALS, limit = best_limit;
            u32 found = near;
#pragma unroll
            for (int own = 0; own < OWN; ++own) {
                out[own * WARP] = sqrtf(fmaxf(squares[own], 0) * (series.normalize ? 2.0f * series.window : 1));
                found |= (u32)(out[own * WARP] <= limit) << own;
            }
            near = found;
        }
#pragma unroll 1
        for (int own = 0; own < OWN; ++own) {
            const int column = b + OWN * lane_id() + own;
            bool fits = near >> own & 1 && column - a < runs.last_diagonal;
            if (!__any_sync(ALL_LANES, fits)) continue;
            const auto limit = [&](int list) { return own_column(series, collector, BOUNDS)[list * WARP]; };
            fits = fits && own_bounds_fit(series, collector, bounds(own), DIAGONALS, limit);
            float* const queued = runs.bounds + (i64)worker.push(fits, a, column) * series.dims;
#pragma unroll 1
            for (int dim = 0; fits && dim < series.dims; ++dim) queued[dim] = bounds(own)[dim * DIAGONALS];
            worker.work += ranking_work(series, collector);
        }
        return true;
    }

    // An item is `height` rows of DIAGONALS diagonals, and a place in it a row. The sums last from launch to launch.
    DEVICE void run(const Stage& stage, const Runs& runs) const {
        __shared__ Aside aside;
        Worker worker{stage, aside};
        volatile int& strips = worker.keep(0, 0);
        while (worker.next(walk.items)) {
            const int diagonal = runs.first_diagonal + worker.item % walk.groups * DIAGONALS;
            const volatile int& top = worker.keep(1, runs.first_row + worker.item / walk.groups * walk.height);
            const volatile int& bottom = worker.keep(2, min(top + min(walk.height, runs.last_row - top), series.windows - diagonal));
            const auto forget_all = [&] {
#pragma unroll 1
                for (int dim = 0; dim < series.dims; ++dim) forget(dim);
            };
            volatile int& has_sums = worker.keep<int>(5, worker.place != 0);
            if (!has_sums) forget_all();
            for (int a = top + worker.place; a < bottom && !worker.pauses_at(a - top); a += STRIP) {
                const bool has_walked = walk_strip(worker, runs, a, a + diagonal);
                if (has_sums && !has_walked) forget_all();
                has_sums = has_walked, strips += has_walked;
            }
        }
        worker.count(DISTANCES, (u64)strips * STRIP * DIAGONALS);
    }
};
