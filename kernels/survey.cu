// The planner's sample. Both kernels are the naive loops:
//
//     sketch[window, dim, vector] = compared(window) . vector
//     priority[row, column] = score(the distances between the two windows' sketches) / a uniform random number
//
// backends/sampling.py defines the score. The host sorts the priorities on the device, and reads the highest.
#include "device/common.cuh"

constexpr int SIDE = 4;  // a warp takes so many windows and vectors at once, so each value that it loads serves four times

// out is (starts, dims, vectors), and its rows are the items.
KERNEL sketch(Series series, i64 first_item, i64 items, const int* starts, i64 rows, const double* vectors, int count,
              double* out) {
    const i64 first = (first_item + warp_id()) * SIDE;
    if (first >= items * SIDE) return;
    const auto window = [&](int index) {
        const i64 row = min(first + index, rows - 1);
        return Compared(series, row % series.dims, starts[row / series.dims]);
    };
    const Compared windows[SIDE] = {window(0), window(1), window(2), window(3)};
    for (int lowest = 0; lowest < count; lowest += SIDE) {
        double sums[SIDE * SIDE] = {}, own = 0;
        for (int t = lane_id(); t < series.window; t += WARP) {
            const double values[SIDE] = {windows[0][t], windows[1][t], windows[2][t], windows[3][t]};
#pragma unroll
            for (int vector = 0; vector < SIDE; ++vector) {
                const double weight = vectors[(i64)min(lowest + vector, count - 1) * series.window + t];
#pragma unroll
                for (int index = 0; index < SIDE; ++index) sums[index * SIDE + vector] += values[index] * weight;
            }
        }
#pragma unroll
        for (int index = 0; index < SIDE * SIDE; index += 2) {
            sum_both(sums[index], sums[index + 1]);
            if (threadIdx.x % WARP / 2 == index / 2) own = threadIdx.x % 2 ? sums[index + 1] : sums[index];
        }
        const i64 row = first + lane_id() / SIDE;
        const int vector = lowest + lane_id() % SIDE;
        if (lane_id() >= SIDE * SIDE || row >= rows || vector >= count) continue;
        const bool is_usable = series.std[row % series.dims * series.pitch + starts[row / series.dims]] > 0;
        out[row * count + vector] = is_usable ? own : not_a_number();
    }
}

struct Scoring {
    const float* sketch;  // It is (dims, vectors, size).
    const int* first_partners;
    u64 seed;
    float soft;
    float one_scale;
    float two_scale;
    int dims;
    int vectors;
    int size;
};

// A thread takes one pair. Its key sorts first if its priority is highest, and ends with the pair's number.
KERNEL rank_pairs(Scoring scoring, int first_row, int rows, u64* packed) {
    const int index = thread_id(), row = first_row + index / scoring.size, column = index % scoring.size;
    if (index >= rows * scoring.size) return;
    if (row >= scoring.size || column < scoring.first_partners[row]) {
        packed[index] = ~0ull;
        return;
    }
    float one = 0, two = 0;
    const float* sketch = scoring.sketch;
    for (int dim = 0; dim < scoring.dims; ++dim) {
        float square = scoring.soft;
        for (int vector = 0; vector < scoring.vectors; ++vector, sketch += scoring.size) {
            square += (sketch[row] - sketch[column]) * (sketch[row] - sketch[column]);
        }
        const float nearness = fmaxf(scoring.soft / square, 1e-6f), closeness = nearness * nearness * nearness;
        two += one * closeness, one += closeness;
    }
    const u32 pair = row * scoring.size + column;
    const float uniform = ((u32)(mix(scoring.seed + pair * 0x9e3779b97f4a7c15ull) >> 40) + 1) / 16777216.0f;
    packed[index] = (u64)~(u32)__float_as_int((1 + one * scoring.one_scale + two * scoring.two_scale) / uniform) << 32 | pair;
}
