// What the sweep reads for each window.
#pragma once
#include "common.cuh"

// Between restarts a dimension is scaled to its size at the last one, so float32 never runs out of range.
// DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable; it is 0 where it is flat.
// SHIFT is (mean - first value) / norm. The last three exist only when not normalised, and are in spans.
enum Field { DF, DG, INVERSE, SHIFT, NORM, MEAN, MEAN_REST };
constexpr int SCALE = SHIFT;  // in precise terms: what the values were multiplied by
constexpr int STEP = WARP;   // rows that the sweep bounds together

// (dims, fields, length)
struct Terms {
    float* data;
    i64 length;
    int fields;
};

// The same in float64, for pairs too close together for float32 to tell apart.
struct PreciseTerms {
    double* data;
    i64 length;
    int fields;
};

template <class AnyTerms>
struct RealOf {
    typedef float type;
};
template <>
struct RealOf<PreciseTerms> {
    typedef double type;
};

template <class AnyTerms>
DEVICE typename RealOf<AnyTerms>::type* term(const AnyTerms& terms, int dim, int field, int start) {
    return terms.data + ((i64)dim * terms.fields + field) * terms.length + start;
}
