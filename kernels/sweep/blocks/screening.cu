// The sweep by blocks. The naive loop verifies every pair of a tile. Here one short product of two cores bounds a whole
// block: the rows that share the earlier core, on a stride of diagonals.
//
//                     later strides, one to a lane       A lane's bound needs the stride before it too,
//     OCTET earlier   . x x x x x                      so lane 0 only begins the line.
//     cores           . x x x x x
//
// For any pivot p, the d smallest distances sum to at least d * p - sum(max(0, p - distance)). So `screen_blocks` keeps
// one running gain for each block, and queues the few that gain enough. `sift_blocks` ranks their dimensions, and
// queues those that still fit for runs.cuh.
#include "sweep/blocks/screening.cuh"
#include "sweep/refining/runs.cuh"

constexpr int OCTET = 8;

template <class Four>
DEVICE auto item_of(const Four& four, int index) { return index == 0 ? four.x : index == 1 ? four.y : index == 2 ? four.z : four.w; }

// Leaves one block's bound in each dimension in the warp's scratch.
DEVICE void bound_block(const Series& series, const Coding& coding, const Cores& earlier, const Cores& later, int own,
                        int other, float* bounds) {
    __syncwarp();
    for (int dim = lane_id(); dim < series.dims; dim += WARP) {
        const float bound = dimension_bound(series, coding, earlier, later, own, other, dim);
        bounds[dim] = isnan(bound) ? infinity() : bound;
    }
}

// The farthest that the best dimension of a wanted pair can be, if one of its windows is among these.
DEVICE float best_limit(const Series& series, const Collector& collector, int low, int high, bool is_later) {
    float limit = -1;
    for (int list = 0; list < collector.lists; ++list) {
        limit = fmaxf(limit, limit_between(series, collector, list, low, high, is_later) / collector.n_dims[list]);
    }
    return limit;
}

// An item is WARP earlier cores against one warp's strides, and a place in it a core. The first is a multiple of four.
HOT_KERNEL screen_blocks(Series series, Collector collector, Stage stage, Runs runs, Screen screen, Coding coding,
                         Cores earlier, Cores later) {
    const Pivoting pivoting(collector);
    const float lift = pivoting.lift, needed = pivoting.needed;
    const int spread = max(screen.batch, coding.stride);  // The later cores of one entry lie among so many.
    __shared__ Aside aside;
    Worker worker{stage, aside};
    volatile int& octets = worker.keep(0, 0);
    while (worker.next((screen.last_core - screen.first_core + WARP - 1) / WARP * screen.across)) {
        const int top = screen.first_core + worker.item / screen.across * WARP;
        const volatile int& bottom = worker.keep(1, min(top + WARP, screen.last_core));
        const i64 reached = screen.trial ? 0 : ((i64)first_row(earlier, top) + runs.first_diagonal - first_row(later, 0)) / spread * max(screen.batch / BUNDLE, 1) - 1;
        const i64 first = max(reached, (i64)0) + (i64)(worker.item % screen.across) * (WARP - 1);
        if (first + 1 >= later.count) continue;
        const int other = min(first + lane_id(), (i64)later.count - 1), partner = first_row(later, other);
        const volatile int& counts = worker.keep<int>(2, lane_id() && first + lane_id() < later.count && (!screen.trial || screen.batch || other % 2));
        const int start = first_row(earlier, min(top + lane_id(), bottom - 1));
        const float own_pivots = lift * best_limit(series, collector, start - coding.rows + 1, start + 1, false);
        const float later_pivot = lift * best_limit(series, collector, partner - coding.rows + 1, partner + spread, true);
        const bool is_wanted = __any_sync(ALL_LANES, later_pivot > 0 || (is_profile(collector) && own_pivots > 0));
        for (int core = top + worker.place; is_wanted && core < bottom && !worker.pauses_at(core - top); core += OCTET) {
            // These two make `joint_limit` a clamp, with no branch.
            const float least = is_profile(collector) ? later_pivot : -infinity(), most = is_profile(collector) ? infinity() : later_pivot;
            float gains[OCTET] = {}, pivots[OCTET];
#pragma unroll
            for (int k = 0; k < OCTET; ++k) pivots[k] = fminf(fmaxf(__shfl_sync(ALL_LANES, own_pivots, core - top + k), least), most);
            const u32 *own_words = earlier.bytes + core, *later_words = later.bytes + other;
            const float *own_facts = earlier.facts + core, *later_facts = later.facts + other;
            int dims = series.dims;
#pragma unroll 1
            do {
                int products[OCTET] = {};
                int words = coding.words;
#pragma unroll 1
                do {  // This is the hot loop.
                    const uint4 fours[] = {*(const uint4*)own_words, *(const uint4*)(own_words + 4)};
                    const u32 bytes = *later_words;
#pragma unroll
                    for (int k = 0; k < OCTET; ++k) products[k] = add_products(products[k], item_of(fours[k / 4], k % 4), bytes);
                    own_words += earlier.count, later_words += later.count;
                } while (--words);
                float facts[FACTS];
#pragma unroll
                for (int which = 0; which < FACTS; ++which, later_facts += later.count) facts[which] = *later_facts;
                const float scale = -bound_scale(coding, facts[KEPT]), share = scale * facts[SHARE];
#pragma unroll
                for (int four = 0; four < OCTET; four += 4) {
                    const float4 energies = *(const float4*)(own_facts + ENERGY * earlier.count + four);
                    const float4 shares = *(const float4*)(own_facts + SHARE * earlier.count + four);
#pragma unroll
                    for (int k = 0; k < 4; ++k) {
                        const float square = fmaf(products[four + k], -2, item_of(energies, k) + facts[ENERGY]);
                        const float nearer = fminf(square, __shfl_up_sync(ALL_LANES, square, coding.stride > 1));
                        const float apart = rough_root(fmaxf(nearer - facts[ALLOWANCE], 0));
                        gains[four + k] += fmaxf(fmaf(apart, fmaf(item_of(shares, k), scale, share), pivots[four + k]), 0);
                    }
                }
                own_facts += (i64)FACTS * earlier.count;
            } while (--dims);
            worker.work += 2.0f * OCTET * WARP * series.dims * (coding.words + 8), ++octets;
            u32 gaining = 0;
#pragma unroll
            for (int k = 0; k < OCTET; ++k) gaining |= (u32)(gains[k] > fmaxf(needed * pivots[k], 0)) << k;
            gaining &= counts ? (1u << min(bottom - core, OCTET)) - 1 : 0;
            for (; __any_sync(ALL_LANES, gaining); gaining &= gaining - 1) worker.push(gaining, core + first_lane(gaining), other);
        }
        worker.work += 16.0f * WARP * collector.lists * (is_profile(collector) ? coding.rows + 8 : 8);
    }
    worker.count(DISTANCES, (u64)octets * OCTET * (WARP - 1));
}

HOT_KERNEL sift_blocks(Series series, Collector collector, Stage stage, Runs runs, Screen screen, Coding coding,
                       Cores earlier, Cores later) {
    float* const bounds = own_scratch(series, collector);
    int standing = 0;
    __shared__ Aside aside;
    Worker worker{stage, aside};
    worker.for_queued([&](int own, int other) {
        const int a = first_row(earlier, own) - coding.rows + 1, b = first_row(later, other) - coding.rows + 1;
        if (screen.trial ? abs(b - a) <= series.exclusion && series.sides == 1
                         : b - a >= runs.last_diagonal || b - a + coding.stride <= runs.first_diagonal) return;
        worker.work += 64.0f * (series.dims + WARP) * coding.words + 16.0f * collector.lists * coding.rows + ranking_work(series, collector);
        set_limits(series, collector, a, coding.rows, b, coding.rows + coding.stride - 1);
        bound_block(series, coding, earlier, later, own, other, bounds);
        if (!bounds_fit(series, collector)) return;
        ++standing;
        if (screen.trial) return;
        const i64 slot = __shfl_sync(ALL_LANES, worker.push(lane_id() == 0, a, b), 0);
        for (int dim = lane_id(); dim < series.dims; dim += WARP) runs.bounds[slot * series.dims + dim] = bounds[dim];
    });
    worker.count(COLLISIONS, standing);
}
