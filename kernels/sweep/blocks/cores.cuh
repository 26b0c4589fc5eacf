// The cores that cores.cu writes and screening.cu reads. backends/cores.py says how their means become bytes.
#pragma once
#include "device/common.cuh"

struct Coding {
    const double* folds;
    double zoom;
    double flat;     // the share of a window's norm below which a core counts as flat
    float discount;  // of a share, for rounding
    float unit;      // what one step of a byte stands for, in the screen's units
    float reach;
    float rounding;
    int pool;
    int means;
    int words;  // of four means each; the last is padded with zeros
    int step;
    int rows;
};

// On the later side an entry stands for a step of cores, and has the bytes of the last. The earlier side is small, and
// keeps the same whole numbers as floats.
struct Cores {
    const int* starts;  // where they are listed; see `first_row`
    float* floats;      // (count, dims, words, 4), on the earlier side
    u32* bytes;         // (dims, words, count), on the later side; each is lifted by BYTE_LIFT
    float* facts;       // (dims, FACTS, count)
    int count;
    int origin;
    int stride;  // 0 where they are listed
};

// Where a core, or the first core of a step, begins.
DEVICE int first_row(const Cores& cores, int entry) { return cores.stride ? cores.origin + entry * cores.stride : cores.starts[entry]; }

constexpr int BYTE_LIFT = 128;
enum Fact { ENERGY, SHARE, ALLOWANCE, KEPT, FACTS };  // a share is NaN where no window is usable

DEVICE float& fact(const Cores& cores, int dim, Fact which, int entry) {
    return cores.facts[((i64)dim * FACTS + which) * cores.count + entry];
}

DEVICE u32& later_bytes(const Coding& coding, const Cores& cores, int dim, int word, int entry) {
    return cores.bytes[((i64)dim * coding.words + word) * cores.count + entry];
}

DEVICE float mean_of(u32 bytes, int byte) { return (float)(bytes >> 8 * byte & 255) - BYTE_LIFT; }

// For cores that lie within `slack` of a line of this squared length, the rounding of both sides included.
// (t - e)^2 >= (1 - f)(t^2 - e^2 / f) for any f, with equality where t = e / f.
DEVICE void set_facts(const Coding& coding, const Cores& cores, int dim, int entry, float energy, float share, float slack,
                      float length) {
    const float tightest = slack + coding.reach / fmaxf(share, 0.3f);
    fact(cores, dim, ENERGY, entry) = energy;
    fact(cores, dim, SHARE, entry) = share;
    fact(cores, dim, ALLOWANCE, entry) = length / 4 + slack * tightest + 1;
    fact(cores, dim, KEPT, entry) = (tightest - slack) / tightest;
}
