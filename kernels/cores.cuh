// The cores that cores.cu writes and blocks.cu reads. backends/cores.py says how their means become bytes.
#pragma once
#include "common.cuh"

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
    const int* starts;  // a trial's; see `first_row`
    float* floats;      // (count, dims, words, 4), on the earlier side
    u32* bytes;         // (dims, words, count), on the later side; each is lifted by BYTE_LIFT
    float* facts;       // (dims, FACTS, count)
    int count;
    int origin;
    int stride;  // 0 in a trial
};

// Where a core, or the first core of a step, begins.
DEVICE int first_row(const Cores& cores, int entry) { return cores.stride ? cores.origin + entry * cores.stride : cores.starts[entry]; }

constexpr int BYTE_LIFT = 128;
enum Fact { ENERGY, SHARE, ALLOWANCE, KEPT, FACTS };  // a share is NaN where no window is usable

DEVICE float& fact(const Cores& cores, int dim, Fact which, int entry) {
    return cores.facts[((i64)dim * FACTS + which) * cores.count + entry];
}
