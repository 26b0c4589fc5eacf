// What the sweep reads for each window.
#pragma once
#include "common.cuh"

// Between restarts a dimension is scaled to its size at the last one, so float32 never runs out of range.
// DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable. SHIFT is (mean - first
// value) / norm. The last three exist only when not normalised, and are in spans.
enum Field { DF, DG, INVERSE, SHIFT, NORM, MEAN, MEAN_REST };
constexpr int SHARE = NORM;  // in pooled terms
constexpr int STEP = WARP;   // rows that the sweep bounds together

// (dims, fields, length)
struct Terms {
    float* data;
    i64 length;
    int fields;
};

DEVICE float* term(const Terms& terms, int dim, int field, int start) {
    return terms.data + ((i64)dim * terms.fields + field) * terms.length + start;
}
