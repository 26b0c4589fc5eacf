// The cores that cores.cu writes and screening.cu reads. backends/coding.py says how their means become bytes.
#pragma once
#include "device/common.cuh"

struct Coding {
    const double* folds;
    double zoom;
    double shrink;    // It is 1 / sqrt(pool),
    double per_mean;  // and this 1 / means.
    float flat;      // A core with less than this share of a window's norm counts as flat.
    float discount;  // A share is multiplied by this, to cover rounding.
    float unit;      // One byte unit stands for this, in the screen's units.
    float tight_at;
    float rounding;
    int pool;
    int means;
    int words;  // Each holds four means, and the last is padded with zeros.
    int stride;
    int rows;
};

// On the later side an entry stands for a stride of cores, and has the bytes of the last. They are lifted by
// BYTE_LIFT there, and signed on the earlier side, whose count is a multiple of four so that it can be read by fours.
struct Cores {
    const int* starts;  // It is set where the cores are listed. See `first_row`.
    u32* bytes;         // It is (dims, words, count).
    float* facts;       // It is (dims, FACTS, count).
    int count;
    int origin;
    int spacing;  // It is 0 where the cores are listed.
};

// Where a core, or the first core of a stride, begins.
DEVICE int first_row(const Cores& cores, int entry) { return cores.spacing ? cores.origin + entry * cores.spacing : cores.starts[entry]; }

constexpr int BYTE_LIFT = 128;
enum Fact { ENERGY, SHARE, ALLOWANCE, KEPT, FACTS };  // A share is NaN where no window is usable.

DEVICE float& fact(const Cores& cores, int dim, Fact which, int entry) {
    return cores.facts[((i64)dim * FACTS + which) * cores.count + entry];
}

DEVICE u32& word_of(const Coding& coding, const Cores& cores, int dim, int word, int entry) {
    return cores.bytes[((i64)dim * coding.words + word) * cores.count + entry];
}

DEVICE float mean_of(u32 bytes, int byte) { return (float)(bytes >> 8 * byte & 255) - BYTE_LIFT; }

// For cores that lie within `slack` of a line of this squared length, the rounding of both sides included.
// (t - e)^2 >= (1 - f)(t^2 - e^2 / f) for any f, with equality where t = e / f.
DEVICE void set_facts(const Coding& coding, const Cores& cores, int dim, int entry, float energy, float share, float slack,
                      float length) {
    const float tightest = slack + coding.tight_at / fmaxf(share, 0.3f);
    fact(cores, dim, ENERGY, entry) = energy;
    fact(cores, dim, SHARE, entry) = share;
    fact(cores, dim, ALLOWANCE, entry) = length / 4 + slack * tightest + 1;
    fact(cores, dim, KEPT, entry) = (tightest - slack) / tightest;
}
