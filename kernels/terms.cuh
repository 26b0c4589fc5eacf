// What the sweep reads for each window.
#pragma once
#include "common.cuh"

// Between restarts a dimension is scaled to its size at the last one, so float32 never runs out of range.
// DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable. SHIFT is (mean - first
// value) / norm. The last three exist only when not normalised, and are in spans.
enum Field { DF, DG, INVERSE, SHIFT, NORM, MEAN, MEAN_REST };
constexpr int SLACK = SHIFT;  // in strided terms: the farthest neighbour of any window in a step, over sqrt(2w)
constexpr int STEP = WARP;    // rows that the sweep bounds together

// (dims, fields, stride, length): window p lies at [p % stride, p / stride].
struct Terms {
    float* data;
    i64 length;
    int fields;
    int stride;
};

DEVICE float* term(const Terms& terms, int dim, int field, int start) {
    const i64 row = ((i64)dim * terms.fields + field) * terms.stride + (start & (terms.stride - 1));
    return terms.data + row * terms.length + (start >> first_lane(terms.stride));
}
