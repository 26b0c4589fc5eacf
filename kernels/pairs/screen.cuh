// A lower bound on one dimension's distance, in float32. The naive form normalises both windows and sums their squared
// differences. This needs no means: the variance of the difference over any part of a window bounds that over all of
// it. So a warp reads the windows in passes, and gives up once the bound is high enough.
#pragma once
#include "device/common.cuh"

DEVICE bool both_usable(const Series& series, int dim, int a, int b) {
    return series.std[dim * series.pitch + a] > 0 && series.std[dim * series.pitch + b] > 0;
}

// Simple operations, at most.
DEVICE float screen_work(const Series& series) { return (sizeof(value_t) == sizeof(float) ? 16.0f : 256.0f) * (series.window + 8 * WARP); }

DEVICE float screen(const Series& series, int dim, int a, int b, float enough) {
    const value_t std_a = series.std[dim * series.pitch + a], std_b = series.std[dim * series.pitch + b];
    if (!(std_a > 0 && std_b > 0)) return infinity();
    const value_t *left = series.values + dim * series.pitch + a, *right = series.values + dim * series.pitch + b;
    const value_t first_a = left[0], first_b = right[0];
    const value_t scale_a = 1 / (series.normalize ? std_a : (value_t)series.span), scale_b = 1 / std_b;
    const int passes = min(4, series.window / (4 * WARP) + 1);
    float sum = 0, squares = 0, bound = 0;
    int read = 0;
    for (int pass = 0; pass < passes && bound <= enough; ++pass) {
#pragma unroll 2
        for (int first = pass * WARP; first < series.window; first += passes * WARP) {
            const int t = first + lane_id();
            read += min(WARP, series.window - first);
            if (t >= series.window) continue;
            const float gap = series.normalize ? (left[t] - first_a) * scale_a - (right[t] - first_b) * scale_b
                                               : (left[t] - right[t]) * scale_a;
            sum += gap, squares += gap * gap;
        }
        float drift = sum, energy = squares * (1 - series.relative_margin);
        sum_both(drift, energy);
        if (series.normalize) {
            bound = sqrtf(fmaxf(energy - drift * drift / read, 0)) - series.absolute_margin;
        } else {
            bound = sqrtf(fmaxf(energy - 1e-30f, 0));
        }
    }
    return fmaxf(bound, 0);
}
