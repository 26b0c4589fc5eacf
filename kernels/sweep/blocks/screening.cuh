// The bound on one block, which screening.cu and bundles.cu share.
#pragma once
#include "sweep/blocks/cores.cuh"
#include "pairs/limits.cuh"
#include "device/pipeline.cuh"

constexpr int BUNDLE = WARP / 2;
constexpr float PIVOT = 1.3f;  // The pivot is this multiple of a pair's mean distance in one dimension.

struct Screen {
    int across;  // There are so many items for each WARP earlier cores.
    int trial;   // A trial only counts the blocks that stand, of the odd entries. Each even one begins its line.
    int batch;   // So many centres of bundles share a first row. Without bundles it is 0.
    int first_core;
    int last_core;  // It is exclusive.
};

// With several lists, or one dimension, a block need only gain something.
struct Pivoting {
    float lift;    // This factor leads from a pair's mean distance in one dimension to the pivot.
    float needed;  // A block needs this gain, in pivots.

    DEVICE Pivoting(const Collector& collector) {
        const int count = collector.lists == 1 ? collector.n_dims[0] : 1;
        lift = count > 1 ? PIVOT : 1.001f, needed = count > 1 ? 0.99f * count * (1 - 1 / PIVOT) : 0;
    }
};

// Of four means. The products are whole numbers, and exact in float32.
DEVICE float add_products(float sum, const float* own, u32 word) {
    const float4 means = *(const float4*)own;
    sum = fmaf(means.y, (float)(word >> 8 & 255), fmaf(means.x, (float)(word & 255), sum));
    return fmaf(means.w, (float)(word >> 24), fmaf(means.z, (float)(word >> 16 & 255), sum));
}

// From the square of the distance to a stride's nearer end. NaN where a side is unusable.
DEVICE float block_bound(const Coding& coding, float square, float allowance, float kept, float shares) {
    return sqrtf(fmaxf(square - allowance, 0) * kept) * (0.5f * coding.unit * shares);
}

// One block's bound in one dimension; NaN where a side is unusable.
DEVICE float dimension_bound(const Series& series, const Coding& coding, const Cores& earlier, const Cores& later, int own,
                             int other, int dim) {
    float square = infinity();
    for (int end = other - (coding.stride > 1); end <= other; ++end) {
        float product = 0;
#pragma unroll 2
        for (int word = 0; word < coding.words; ++word) {
            product = add_products(product, earlier.floats + (((i64)own * series.dims + dim) * coding.words + word) * 4,
                                   later_bytes(coding, later, dim, word, end));
        }
        square = fminf(square, fact(earlier, dim, ENERGY, own) + fact(later, dim, ENERGY, end) - 2 * product);
    }
    return block_bound(coding, square, fact(later, dim, ALLOWANCE, other), fact(later, dim, KEPT, other),
                       fact(earlier, dim, SHARE, own) + fact(later, dim, SHARE, other));
}
