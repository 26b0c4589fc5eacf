// How near some queries are to some references. This is the naive loop itself:
//
//     for each query and reference:
//         least[query, group of the reference] = min(itself, |query - reference|^2)
//
// A warp takes one group and 32 queries, each of which stays in its thread's registers. So the whole warp reads one
// value of a reference at a time. The host reads the least distances.
#include "device/common.cuh"

constexpr int POINTS = 16;  // These are NEAREST_POINTS and NEAREST_GROUPS of backends/units.py.
constexpr int GROUPS = 16;

// What Summaries.points of backends/units.py does. A thread takes one window.
KERNEL summarise(const double* sums, const i64* starts, int count, const i64* edges, int parts, double quiet,
                 float* points) {
    if (thread_id() >= count) return;
    const double* own = sums + starts[thread_id()];
    double means[POINTS], centre = 0, squares = 0;
#pragma unroll
    for (int part = 0; part < POINTS; ++part) {
        means[part] = part < parts ? (own[edges[part + 1]] - own[edges[part]]) / (edges[part + 1] - edges[part]) : 0;
        centre += means[part];
    }
    centre = quiet > 0 ? centre / parts : 0;
#pragma unroll
    for (int part = 0; part < POINTS; ++part) {
        means[part] = part < parts ? means[part] - centre : 0;
        squares += means[part] * means[part];
    }
    const double scale = quiet > 0 ? 1 / sqrt(squares / parts + quiet) : 1;
#pragma unroll
    for (int part = 0; part < POINTS; ++part) points[thread_id() * POINTS + part] = means[part] * scale;
}

KERNEL least_squares(i64 first_item, i64 items, const float* queries, const float* places, int count,
                     const float* references, const float* their_places, int group_size, float apart, float* found) {
    const i64 item = first_item + warp_id(), query = item / GROUPS * WARP + lane_id();
    if (item >= items || query >= count) return;
    const int group = item % GROUPS;
    const float place = places[query];
    float own[POINTS], least = __int_as_float(0x7f800000);
#pragma unroll
    for (int point = 0; point < POINTS; ++point) own[point] = queries[query * POINTS + point];
    for (int index = group * group_size; index < (group + 1) * group_size; ++index) {
        float squares = 0;
#pragma unroll
        for (int point = 0; point < POINTS; ++point) {
            const float gap = references[(i64)index * POINTS + point] - own[point];
            squares += gap * gap;
        }
        if (fabsf(their_places[index] - place) >= apart) least = fminf(least, squares);
    }
    found[query * GROUPS + group] = least;
}
