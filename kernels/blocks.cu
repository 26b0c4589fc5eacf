// The sweep by blocks. The naive loop verifies every pair of a tile. Here one short product of two cores bounds a whole
// block: the rows that share the earlier core, on a step of diagonals.
//
//                     later steps, one to a lane       A lane's bound needs the step before it too,
//     OCTET earlier   . x x x x x                      so lane 0 only begins the line.
//     cores           . x x x x x
//
// For any pivot p, the d smallest distances sum to at least d * p - sum(max(0, p - distance)). So `screen_blocks` keeps
// one running gain for each block, ranks the dimensions of the few that gain enough, and queues those that still fit.
// `refine_blocks` takes a diagonal of a queued block, bounds it from the values, and verifies what is left.
#include "cores.cuh"
#include "runs.cuh"

constexpr int OCTET = 8;
constexpr float PIVOT = 1.3f;  // times a pair's mean distance in one dimension

struct Screen {
    int* queue;  // (blocks, 2): an earlier entry and a later one
    int enough;  // a launch ends once it has queued so many; each warp may then add one item's blocks
    int across;  // items for each WARP earlier cores
    int trial;   // only count the blocks that stand, of the odd entries; each even one just begins its line
    int first_core;
    int last_core;  // exclusive, as are the next two
    int last_row;
    int last_diagonal;
    int first_row;
    int first_diagonal;
};

// Of four means. The products are whole numbers, and exact in float32.
DEVICE float add_products(float sum, const float* own, u32 word) {
    const float4 means = *(const float4*)own;
    sum = fmaf(means.y, (float)(word >> 8 & 255), fmaf(means.x, (float)(word & 255), sum));
    return fmaf(means.w, (float)(word >> 24), fmaf(means.z, (float)(word >> 16 & 255), sum));
}

// From the square of the distance to a step's nearer end. NaN where a side is unusable.
DEVICE float block_bound(const Coding& coding, float square, float allowance, float kept, float shares) {
    return sqrtf(fmaxf(square - allowance, 0) * kept) * (0.5f * coding.unit * shares);
}

// Leaves one block's bound in each dimension in the warp's scratch.
DEVICE void bound_block(const Series& series, const Coding& coding, const Cores& earlier, const Cores& later, int own,
                        int other, float* bounds) {
    __syncwarp();
    for (int dim = lane_id(); dim < series.dims; dim += WARP) {
        float square = infinity();
        for (int end = other - (coding.step > 1); end <= other; ++end) {
            float product = 0;
            for (int word = 0; word < coding.words; ++word) {
                product = add_products(product, earlier.floats + (((i64)own * series.dims + dim) * coding.words + word) * 4,
                                       later.bytes[((i64)dim * coding.words + word) * later.count + end]);
            }
            square = fminf(square, fact(earlier, dim, ENERGY, own) + fact(later, dim, ENERGY, end) - 2 * product);
        }
        const float bound = block_bound(coding, square, fact(later, dim, ALLOWANCE, other), fact(later, dim, KEPT, other),
                                        fact(earlier, dim, SHARE, own) + fact(later, dim, SHARE, other));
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

KERNEL screen_blocks(Series series, Collector collector, Screen screen, Coding coding, Cores earlier, Cores later) {
    const i64 items = (i64)((screen.last_core - screen.first_core + WARP - 1) / WARP) * screen.across;
    if (thread_id() == 0) collector.status[ITEMS] = items;
    // With several lists, or one dimension, a block need only gain something.
    const int count = collector.lists == 1 ? collector.n_dims[0] : 1;
    const float lift = count > 1 ? PIVOT : 1.001f, needed = count > 1 ? 0.99f * count * (1 - 1 / PIVOT) : 0;
    float* const bounds = own_scratch<float>(series, collector);
    u64 work = 0, blocks = 0;
    for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
        const int top = screen.first_core + item / screen.across * WARP, bottom = min(top + WARP, screen.last_core);
        const i64 reached = screen.trial ? 0 : ((i64)first_row(earlier, top) + screen.first_diagonal - first_row(later, 0)) / coding.step - 1;
        const i64 first = max(reached, (i64)0) + item % screen.across * (WARP - 1);
        work += WARP;
        if (first + 1 >= later.count) continue;
        const int other = min(first + lane_id(), (i64)later.count - 1), partner = first_row(later, other);
        const bool counts = lane_id() && first + lane_id() < later.count && (!screen.trial || other % 2);
        const int start = first_row(earlier, min(top + lane_id(), bottom - 1));
        const float own_pivots = lift * best_limit(series, collector, start - coding.rows + 1, start + 1, false);
        const float later_pivot = lift * best_limit(series, collector, partner - coding.rows + 1, partner + coding.step, true);
        if (!__any_sync(ALL_LANES, later_pivot > 0 || (is_profile(collector) && own_pivots > 0))) continue;
        for (int core = top; core < bottom; core += OCTET) {
            float gains[OCTET], pivots[OCTET];
#pragma unroll
            for (int k = 0; k < OCTET; ++k) gains[k] = 0, pivots[k] = joint_limit(collector, __shfl_sync(ALL_LANES, own_pivots, core - top + k), later_pivot);
            for (int dim = 0; dim < series.dims; ++dim) {
                float products[OCTET] = {};
                const int pitch = 4 * coding.words * series.dims;
                const float* own = earlier.floats + (i64)core * pitch + 4 * coding.words * dim;
                for (int word = 0; word < coding.words; ++word) {  // the hot loop
                    const u32 bytes = later.bytes[((i64)dim * coding.words + word) * later.count + other];
#pragma unroll
                    for (int k = 0; k < OCTET; ++k) products[k] = add_products(products[k], own + k * pitch + 4 * word, bytes);
                }
                const float energy = fact(later, dim, ENERGY, other), share = fact(later, dim, SHARE, other);
                const float allowance = fact(later, dim, ALLOWANCE, other), kept = fact(later, dim, KEPT, other);
                const float *energies = &fact(earlier, dim, ENERGY, core), *shares = &fact(earlier, dim, SHARE, core);
#pragma unroll
                for (int k = 0; k < OCTET; ++k) {
                    const float square = energies[k] + energy - 2 * products[k];
                    const float nearer = fminf(square, __shfl_up_sync(ALL_LANES, square, coding.step > 1));
                    gains[k] += fmaxf(pivots[k] - block_bound(coding, nearer, allowance, kept, shares[k] + share), 0);
                }
            }
            work += 8ull * OCTET * WARP * series.dims * (coding.words + 4), blocks += OCTET * (WARP - 1);
            u32 gaining = 0;
#pragma unroll
            for (int k = 0; k < OCTET; ++k) gaining |= (u32)(counts && core + k < bottom && gains[k] > fmaxf(needed * pivots[k], 0)) << k;
            for (u32 lanes = __ballot_sync(ALL_LANES, gaining); lanes; lanes &= lanes - 1) {
                const int entry = first + first_lane(lanes), b = first_row(later, entry);
                for (u32 cores = __shfl_sync(ALL_LANES, gaining, first_lane(lanes)); cores; cores &= cores - 1) {
                    const int own = core + first_lane(cores), a = first_row(earlier, own);
                    if (screen.trial ? abs(b - a) <= series.exclusion && series.recordings == 1
                                     : b - a >= screen.last_diagonal || b - a + coding.step <= screen.first_diagonal) continue;
                    bound_block(series, coding, earlier, later, own, entry, bounds);
                    work += 64ull * (series.dims + WARP) * coding.words + (u64)series.dims * series.dims;
                    if (!bounds_fit(series, collector, bounds, a - coding.rows + 1, a + 1, b - coding.rows + 1, b + coding.step)) continue;
                    if (lane_id() == 0) {
                        const u64 slot = atomicAdd(collector.status + COLLISIONS, 1ull);
                        if (screen.trial) continue;
                        screen.queue[2 * slot] = own, screen.queue[2 * slot + 1] = entry;
                        if (slot >= (u64)screen.enough) work += collector.budget;
                    }
                }
            }
        }
    }
    if (lane_id() == 0 && blocks) atomicAdd(collector.status + DISTANCES, blocks);
}

// An item is one diagonal of one queued block.
KERNEL refine_blocks(Series series, Collector collector, Screen screen, Coding coding, Cores earlier, Cores later, int queued) {
    const i64 items = (i64)queued * coding.step;
    if (thread_id() == 0) collector.status[ITEMS] = items;
    float* const bounds = own_scratch<float>(series, collector);
    u64 work = 0;
    for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
        const int own = screen.queue[item / coding.step * 2], other = screen.queue[item / coding.step * 2 + 1];
        const int start = first_row(earlier, own), diagonal = first_row(later, other) - start + item % coding.step;
        const int low = max(start - coding.rows + 1, screen.first_row);
        const int high = min(min(start + 1, screen.last_row), series.windows - diagonal);
        if (diagonal < screen.first_diagonal || diagonal >= screen.last_diagonal) continue;
        refine_run(series, collector, low, high, diagonal, work, [&] { bound_block(series, coding, earlier, later, own, other, bounds); });
    }
}
