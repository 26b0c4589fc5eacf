// The windows most like some shapes. This is the naive loop itself, in float32, as the windows are short:
//
//     for each shape, start and dimension:
//         total[shape, start] += max(weight * worth(correlation(window at start, shape)) - toll, 0)
//
// A thread takes one start and TOGETHER shapes, so a warp reads neighbouring values and one value of each shape.
// rank_blocks then reads the totals and packs each block's best into one number. Those are sorted for the host.
#include "device/common.cuh"

constexpr int TOGETHER = 8;

struct Shapes {
    const float* values;   // It is (dims, window, count).
    const float* weights;  // It is (dims, count), as are the next two.
    const double* levels;
    const double* scales;
    int count;  // It is a multiple of TOGETHER.
    float toll;
    float softening;
};

// totals is (shapes, count).
KERNEL add_worth(Series series, i64 first_item, i64 items, Shapes shapes, int first_start, int count, float* totals) {
    const i64 item = first_item + warp_id();
    const int batches = shapes.count / TOGETHER, first = item % batches * TOGETHER;
    const i64 index = item / batches * WARP + lane_id();
    if (item >= items || index >= count) return;
    float total[TOGETHER] = {};
    for (int dim = 0; dim < series.dims; ++dim) {
        const int shape = dim * shapes.count + first;
        const i64 origin = dim * series.pitch + first_start + index;
        float wanted = 0, products[TOGETHER] = {}, sum = 0;
#pragma unroll
        for (int query = 0; query < TOGETHER; ++query) wanted += shapes.weights[shape + query];
        const value_t std = series.std[origin], head = series.values[origin];
        if (wanted == 0 || std == 0) continue;
        const value_t scale = 1 / std;
        const float* own = shapes.values + (i64)dim * series.window * shapes.count + first;
        for (int t = 0; t < series.window; ++t, own += shapes.count) {
            const float value = (series.values[origin + t] - head) * scale;
            sum += value;
#pragma unroll
            for (int query = 0; query < TOGETHER; ++query) products[query] += value * own[query];
        }
#pragma unroll
        for (int query = 0; query < TOGETHER; ++query) {
            float correlation = products[query] / sqrtf(series.window);
            if (!series.normalize) {
                const float ratio = widen(std) / shapes.scales[shape + query];
                const float gap = (widen(head) - shapes.levels[shape + query]) / shapes.scales[shape + query] +
                                  ratio * sum / series.window;
                correlation = (2 * correlation * ratio - gap * gap) / (1 + ratio * ratio);
            }
            correlation = fminf(fmaxf(correlation, 0), 1);
            const float told = correlation * correlation / (1 + shapes.softening), rest = 1 - told;
            const float worth = 3 * told / (1 + rest + 4 * sqrtf(rest));
            total[query] += fmaxf(shapes.weights[shape + query] * worth - shapes.toll, 0);
        }
    }
#pragma unroll
    for (int query = 0; query < TOGETHER; ++query) totals[(i64)(first + query) * count + index] = total[query];
}

// A thread takes one block of one shape. From the top, its number holds the shape, the 31 bits of the block's best
// total turned over so that the highest sorts first, and its index in index_bits bits.
KERNEL rank_blocks(const float* totals, int queries, int count, int block, int index_bits, u64* packed) {
    const i64 blocks = ((i64)count + block - 1) / block, query = thread_id() / blocks;
    if (query >= queries) return;
    const float* own = totals + query * count;
    const i64 low = thread_id() % blocks * block, high = min(low + block, (i64)count);
    i64 best = low;
    for (i64 index = low + 1; index < high; ++index) {
        if (own[index] > own[best]) best = index;
    }
    packed[thread_id()] = ((u64)query << 31 | (~__float_as_int(own[best]) & 0x7fffffff)) << index_bits | best;
}
