// What the sweep reads for each window.
#pragma once
#include "device/common.cuh"

// Between restarts a dimension keeps one scale, near its windows' norms, so float32 never runs out of range.
// DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable; it is 0 where it is flat.
// SHIFT is (mean - first value) / norm. The last three exist only when not normalised, and are in spans.
enum Field { DF, DG, INVERSE, SHIFT, NORM, MEAN, MEAN_REST };
constexpr int SCALE = SHIFT;  // In precise terms, the values were multiplied by this.
constexpr int STRIP = WARP;    // The sweep bounds so many rows together.
constexpr int RENEWAL_STRIPS = 5;  // a diagonal is renewed at most so many strips before the one that asks for it

// (dims, fields, length)
struct Terms {
    float* data;
    u8* renewals;  // It is (dims, length / STRIP).
    i64 length;
    int fields;
};

// The same in float64, for pairs too close together for float32 to tell apart.
struct PreciseTerms {
    double* data;
    u8* renewals;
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

// Of the strip that holds this window.
template <class AnyTerms>
DEVICE u8& renewal(const AnyTerms& terms, int dim, u32 start) {
    return terms.renewals[dim * (terms.length / STRIP) + start / STRIP];
}
