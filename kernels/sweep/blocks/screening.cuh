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

// Adds the products of four earlier means and four later ones. A core's sum is under 2^22, and so exact as a float too.
DEVICE int add_products(int sum, u32 earlier, u32 later) {
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 610
    asm("dp4a.s32.u32 %0, %1, %2, %0;" : "+r"(sum) : "r"(earlier), "r"(later));
#else
    for (int shift = 0; shift < 32; shift += 8) sum += (signed char)(earlier >> shift) * (int)(later >> shift & 255);
#endif
    return sum;
}

// It needs no branch, and errs by at most 2^-22 of itself, which the discount on a share covers.
DEVICE float rough_root(float square) {
#ifdef __CUDA_ARCH__
    asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(square));
    return square;
#else
    return sqrtf(square);
#endif
}

// A block's bound is the root of its square to the stride's nearer end less the allowance, times this and both shares.
DEVICE float bound_scale(const Coding& coding, float kept) { return 0.5f * coding.unit * rough_root(kept); }

// One block's bound in one dimension; NaN where a side is unusable.
DEVICE float dimension_bound(const Series& series, const Coding& coding, const Cores& earlier, const Cores& later, int own,
                             int other, int dim) {
    float square = infinity();
    for (int end = other - (coding.stride > 1); end <= other; ++end) {
        int product = 0;
#pragma unroll 2
        for (int word = 0; word < coding.words; ++word) {
            product = add_products(product, word_of(coding, earlier, dim, word, own), word_of(coding, later, dim, word, end));
        }
        square = fminf(square, fact(earlier, dim, ENERGY, own) + fact(later, dim, ENERGY, end) - 2 * product);
    }
    const float shares = fact(earlier, dim, SHARE, own) + fact(later, dim, SHARE, other);
    return rough_root(fmaxf(square - fact(later, dim, ALLOWANCE, other), 0)) * bound_scale(coding, fact(later, dim, KEPT, other)) * shares;
}
