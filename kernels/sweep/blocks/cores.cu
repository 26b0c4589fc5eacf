// What the sweep by blocks reads. The naive sweep compares whole windows. But `rows` consecutive windows share a core,
// and the distance between two cores' means bounds that of all their windows (docs/method.md).
//
// A warp takes one entry of one dimension, and a lane up to four of its means. It reads the values and deviations, and
// writes the Cores that screening.cu reads.
#include "sweep/blocks/cores.cuh"

constexpr int OWN_MEANS = 4;

struct Point {
    float means[OWN_MEANS];  // They are scaled and folded.
    float share;             // It keeps this share of its windows' norms, which is NaN if none is usable.
};

// It depends on the start alone, so two entries that meet at a core round it alike.
DEVICE Point core_point(const Series& series, const Coding& coding, int dim, int start) {
    u32 least_bits = ~0u, most_bits = 0;  // The upper halves of positive doubles sort as those do.
#pragma unroll 1
    for (int own = max(start - coding.rows + 1, 0) + lane_id(); own < min(start + 1, series.windows); own += WARP) {
        const u64 bits = __double_as_longlong(widen(series.std[dim * series.pitch + own]));
        // Each is rounded outward, which only lowers the share, and makes fewer cores flat.
        if (bits) least_bits = min(least_bits, (u32)(bits >> 32)), most_bits = max(most_bits, (u32)(bits >> 32) + 1);
    }
    least_bits = warp_min(least_bits), most_bits = warp_max(most_bits);
    Point point = {{0, 0, 0, 0}, not_a_number()};
    if (!most_bits) return point;

    // The sums need float64, as a core's differences may be tiny beside its level.
    const value_t* values = series.values + dim * series.pitch + start;
    const double centre = series.normalize ? widen(values[0]) : series.centres[dim];
    double sums[OWN_MEANS] = {}, total = 0;
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {
        const int index = own * WARP + lane_id();
        if (index >= coding.means) break;
        for (int t = 0; t < coding.pool; ++t) sums[own] += widen(values[index * coding.pool + t]) - centre;
        total += sums[own];
    }
    point.share = coding.discount;
    if (!series.normalize) {
#pragma unroll
        for (int own = 0; own < OWN_MEANS; ++own) {
            if (own * WARP + lane_id() >= coding.means) break;
            const double fold = coding.folds[own * WARP + lane_id()], value = sums[own] * coding.shrink * coding.zoom + fold;
            point.means[own] = fabs(value - 4 * fold * rint(value / (4 * fold))) - fold;
        }
        return point;
    }
    // Once they are centred, and scaled by a power of two near the least deviation, float32 errs by under 1e-6 of their norm.
    const double mean = warp_sum(total) * coding.per_mean;
    const double scale = __longlong_as_double((i64)(0x7fe00000u - (least_bits & 0x7ff00000u)) << 32) * coding.shrink;
    float squares = 0;
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {
        if (own * WARP + lane_id() >= coding.means) break;
        point.means[own] = (sums[own] - mean) * scale;
        squares += point.means[own] * point.means[own];
    }
    const auto scaled = [&](u32 bits) {  // A deviation, in that scale. One far beyond the least is infinite.
        return __int_as_float(0x3f800000 + (min(bits - (least_bits & 0x7ff00000u), 128u << 20) << 3));
    };
    const float norm = sqrtf(warp_sum(squares)), spread = norm * rsqrtf(series.window);
    const float zoom = spread > coding.flat * scaled(least_bits) ? (float)coding.zoom / norm : 0;
    point.share *= zoom ? spread / scaled(most_bits) : 0;
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {  // The fold lies at half of the norm, so one is enough.
        if (own * WARP >= coding.means) break;
        const float value = point.means[own] * zoom;
        point.means[own] = copysignf(fminf(fabsf(value), fabsf((float)coding.zoom - fabsf(value))), value);
    }
    return point;
}

KERNEL fill_cores(Series series, i64 first_item, i64 items, Coding coding, Cores cores, int later) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item / cores.count, entry = item % cores.count, start = first_row(cores, entry);
    const int stride = later ? coding.stride : 1;
    // The cores of a stride lie near the line from the end of the stride before to its own. Those two come first.
    float end[OWN_MEANS] = {}, line[OWN_MEANS] = {}, share = not_a_number(), straying = 0;
    for (int turn = 0; turn < (stride > 1 ? stride + 1 : 1); ++turn) {
        const int shift = turn ? turn - 2 : stride - 1;
        const Point point = core_point(series, coding, dim, start + shift);
        const float behind = (float)(stride - 1 - shift) / stride;
        float squares = 0;
#pragma unroll
        for (int own = 0; own < OWN_MEANS; ++own) {
            if (own * WARP >= coding.means) break;
            if (turn == 0) end[own] = rintf(point.means[own]);
            if (turn == 1) line[own] = end[own] - rintf(point.means[own]);
            const float gap = point.means[own] - end[own] + line[own] * behind;
            squares += gap * gap;
        }
        if (shift >= 0 && !isnan(point.share)) straying = fmaxf(straying, warp_sum(squares)), share = fminf(share, point.share);
    }
    float energy = 0, length = 0;
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {
        const int index = own * WARP + lane_id();
        energy += end[own] * (end[own] + (later ? 0 : 2 * BYTE_LIFT));  // The earlier side undoes the other's lift.
        length += line[own] * line[own];
        if (index >= 4 * coding.words) continue;
        ((u8*)&word_of(coding, cores, dim, index / 4, entry))[index % 4] = (int)end[own] + later * BYTE_LIFT;
    }
    energy = warp_sum(energy), length = warp_sum(length);
    if (lane_id() == 0) set_facts(coding, cores, dim, entry, energy, share, sqrtf(straying) + coding.rounding, length);
}
