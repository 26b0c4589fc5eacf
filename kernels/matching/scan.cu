// Where one shape gains. This is the naive loop itself, in float32, as the windows are short:
//
//     for each start, length and dimension:
//         total[start, length] += gain(window at start, shape at length)
//
// A thread takes one start, so a warp reads neighbouring values and one value of the shape. keep_blocks then reads the
// best gain of each start, and lists the blocks that gain for the host. backends/units.py defines the gain.
#include "device/common.cuh"

enum Term { CENTRE, FACTOR, LEAST_VARIANCE, CONSTANT, CORRELATION, PRODUCT, LEVEL, POWER, FLOOR, TERMS };

struct Asked {
    const int* dims;
    const float* shapes;  // It is (dims, lengths, longest).
    const int* lengths;
    const float* weights;
    const float* costs;
    const double* terms;  // It is (dims, TERMS).
    const int* runs;      // It is (3, runs).
    int dim_count;
    int length_count;
    int longest;
    int run_count;
    int fewest_dims;
    int evens_sizes;
    float kept_level;
    float quiet_power;
    float farthest;
};

// Gives NaN where the window has a gap.
DEVICE float gain_of(const Asked& asked, const value_t* values, const float* shape, int length, const double* terms) {
    const auto scaled = [&](int index) {
        const float value = (widen(values[index]) - terms[CENTRE]) * terms[FACTOR];
        return value > asked.farthest ? asked.farthest : value < -asked.farthest ? -asked.farthest : value;
    };
    const float head = scaled(0);
    float sum = 0, squares = 0, product = 0;
    for (int index = 0; index < length; ++index) {
        const float step = scaled(index) - head;
        sum += step;
        squares += step * step;
        product += step * shape[index];
    }
    if (sum != sum) return sum;
    const float mean = sum / length, variance = squares / length - mean * mean;
    if (!(variance > (float)terms[LEAST_VARIANCE])) return terms[FLOOR];
    const float level = asked.kept_level * (head + mean), power = variance + level * level;
    const float squared = asked.evens_sizes ? 1 / sqrtf(power + asked.quiet_power) : 1;
    const float gain = (float)terms[CONSTANT] + (float)terms[CORRELATION] * product / sqrtf(variance) +
                       sqrtf(squared) * ((float)terms[PRODUCT] * product + (float)terms[LEVEL] * level) -
                       (float)terms[POWER] * squared * power;
    return fmaxf(gain, (float)terms[FLOOR]);
}

KERNEL best_lengths(Series series, i64 first_item, i64 items, Asked asked, int first_start, int count, float* gains,
                    int* choices) {
    const i64 item = first_item + warp_id(), index = item * WARP + lane_id();
    if (item >= items || index >= count) return;
    const int start = first_start + index, run = upper_bound(asked.runs, 0, asked.run_count, start) - 1;
    const bool may_start = run >= 0 && start < asked.runs[asked.run_count + run];
    const int room = may_start ? asked.runs[2 * asked.run_count + run] - start : 0;
    float best = 0;
    int chosen = 0;
    for (int choice = 0; choice < asked.length_count && asked.lengths[choice] <= room; ++choice) {
        float total = 0;
        int whole = 0;
        for (int dim = 0; dim < asked.dim_count; ++dim) {
            const float* shape = asked.shapes + ((i64)dim * asked.length_count + choice) * asked.longest;
            const float gain = gain_of(asked, series.values + asked.dims[dim] * series.pitch + start, shape,
                                       asked.lengths[choice], asked.terms + dim * TERMS);
            if (gain == gain) total += gain, ++whole;
        }
        total = asked.weights[choice] * total * asked.dim_count / max(whole, 1) - asked.costs[choice];
        if (whole >= asked.fewest_dims && total > best) best = total, chosen = choice;
    }
    gains[index] = best;
    choices[index] = chosen;
}

// A thread takes one block. A row of `found` is its best start, that one's choice of length, and the bits of its gain.
KERNEL keep_blocks(const float* gains, const int* choices, int count, int block, int* found, u64* kept) {
    const i64 low = thread_id() * block, high = min(low + block, (i64)count);
    if (low >= count) return;
    i64 best = low;
    for (i64 index = low + 1; index < high; ++index) {
        if (gains[index] > gains[best]) best = index;
    }
    if (gains[best] <= 0) return;
    int* own = found + 3 * atomicAdd(kept, 1ull);
    own[0] = best;
    own[1] = choices[best];
    own[2] = __float_as_int(gains[best]);
}
