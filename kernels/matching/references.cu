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
