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
    double least = infinity(), most = 0;
    for (int own = max(start - coding.rows + 1, 0) + lane_id(); own < min(start + 1, series.windows); own += WARP) {
        const double deviation = series.std[dim * series.pitch + own];
        if (deviation > 0) least = fmin(least, deviation), most = fmax(most, deviation);
    }
    least = warp_min(least), most = warp_max(most);
    Point point = {{0, 0, 0, 0}, not_a_number()};
    if (most == 0) return point;

    const value_t* values = series.values + dim * series.pitch + start;
    const double centre = series.normalize ? widen(values[0]) : series.centres[dim], shrink = 1 / sqrt((double)coding.pool);
    double means[OWN_MEANS], sum = 0, squares = 0;
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {
        const int index = own * WARP + lane_id();
        means[own] = 0;
        for (int t = 0; t < (index < coding.means ? coding.pool : 0); ++t) means[own] += widen(values[index * coding.pool + t]) - centre;
        sum += means[own] *= shrink;
    }
    double scale = coding.zoom;
    point.share = coding.discount;
    if (series.normalize) {
        sum = warp_sum(sum) / coding.means;
#pragma unroll
        for (int own = 0; own < OWN_MEANS; ++own) {
            if (own * WARP + lane_id() < coding.means) means[own] -= sum;
            squares += means[own] * means[own];
        }
        const double norm = sqrt(warp_sum(squares)), spread = norm / sqrt((double)series.window);
        const bool is_flat = spread <= coding.flat * least;
        scale = is_flat ? 0 : scale / norm;
        point.share *= is_flat ? 0 : (float)(spread / most);
    }
#pragma unroll
    for (int own = 0; own < OWN_MEANS; ++own) {
        if (own * WARP + lane_id() >= coding.means) continue;
        const double fold = coding.folds[own * WARP + lane_id()], value = means[own] * scale + fold;
        point.means[own] = fabs(value - 4 * fold * rint(value / (4 * fold))) - fold;
    }
    return point;
}

KERNEL fill_cores(Series series, i64 first_item, i64 items, Coding coding, Cores cores, int later) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item / cores.count, entry = item % cores.count, start = first_row(cores, entry);
    const int stride = later ? coding.stride : 1;
    // The cores of a stride lie near the line from the end of the stride before to its own. Those two come first.
    float end[OWN_MEANS], line[OWN_MEANS], share = not_a_number(), straying = 0;
    for (int turn = 0; turn < (stride > 1 ? stride + 1 : 1); ++turn) {
        const int shift = turn ? turn - 2 : stride - 1;
        const Point point = core_point(series, coding, dim, start + shift);
        float squares = 0;
#pragma unroll
        for (int own = 0; own < OWN_MEANS; ++own) {
            if (turn == 0) end[own] = rintf(point.means[own]), line[own] = 0;
            if (turn == 1) line[own] = end[own] - rintf(point.means[own]);
            const float gap = point.means[own] - end[own] + line[own] * (stride - 1 - shift) / stride;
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
        if (later) ((u8*)&later_bytes(coding, cores, dim, index / 4, entry))[index % 4] = (int)end[own] + BYTE_LIFT;
        else cores.floats[((i64)entry * series.dims + dim) * 4 * coding.words + index] = end[own];
    }
    energy = warp_sum(energy), length = warp_sum(length);
    if (lane_id() == 0) set_facts(coding, cores, dim, entry, energy, share, sqrtf(straying) + coding.rounding, length);
}
