// A round's half keys. The naive loop is
//
//     for each dimension, random vector v and start:
//         byte = floor(compared(window at start) . v / r + u) mod 256       // O(w)
//         half_key[start, dimension] = fold(half_key[start, dimension], byte)
//
// v has mean 0, so the product with a normalised window is the raw product over the deviation. One FFT of a block of
// values, times v's spectrum, gives the raw products of all windows within that block (overlap-save).
//
//     values -> cut_blocks -> cuFFT -> multiply_spectra -> cuFFT -> quantise -> keys, which tables.cu reads
//
// An item is one block of one dimension; a batch is one row of the transform for each item.
#include "common.cuh"

constexpr u32 FOLD_STEP = 0x01000193u;

// A round's draws, indexed [position, tensor * half_bytes + byte]. Left vectors ride in the real part of a
// filter, and right ones in the imaginary part.
struct Hashes {
    const int* order;
    const float2* filters;  // (dims, pairs, length)
    const double* vectors;  // (dims, pairs, 2, window)
    const double* offsets;  // (dims, pairs, 2)
    const double* sums;     // (dims, pairs, 2)
    const float* trusted;   // (dims,) the largest block norm, in widths of a window, that float32 can serve
    double width;
    int length;
    int half_bytes;
    int tensors;
};

struct Batch {
    double* centres;
    value_t* gains;  // from a transformed value to widths, before the window's own deviation
    float* norms;
    i64 first_item;
    int items;
};

template <class T, class Reduce>
DEVICE T block_reduce(T value, T neutral, T* shared, Reduce reduce) {
    value = reduce(value);
    if (lane_id() == 0) shared[threadIdx.x / WARP] = value;
    __syncthreads();
    value = reduce(lane_id() < WARPS ? shared[lane_id()] : neutral);
    __syncthreads();
    return value;
}

// A thread block centres one item and scales it to a range of 1. Gaps take the centre.
KERNEL cut_blocks(Series series, Hashes hashes, Batch batch, float2* blocks) {
    __shared__ value_t shared[WARPS];
    const i64 item = batch.first_item + blockIdx.x;
    const i64 first = item / series.dims * (hashes.length - series.window + 1);
    const value_t* values = series.values + hashes.order[item % series.dims] * series.pitch + first;
    const int count = min((i64)hashes.length, series.offsets[series.recordings] - first);
    const auto total = [&](float value) {
        return (float)block_reduce<value_t>(value, 0, shared, [](value_t x) { return warp_sum(x); });
    };
    const auto least = [&](value_t value) {
        return block_reduce<value_t>(value, infinity(), shared, [](value_t x) { return warp_min(x); });
    };

    value_t low = infinity(), high = -infinity();
    for (int t = threadIdx.x; t < count; t += BLOCK) low = fmin(low, values[t]), high = fmax(high, values[t]);
    low = least(low), high = -least(-high);
    const value_t smallest = sizeof(value_t) == sizeof(float) ? 1e-35 : 1e-300;
    const value_t range = high - low > smallest ? high - low : 0, scale = range ? 1 / range : 0;

    float sum = 0, present = 0, squares = 0;
    for (int t = threadIdx.x; t < count; t += BLOCK) {
        if (!isnan(values[t])) sum += (float)((values[t] - low) * scale), present += 1;
    }
    sum = total(sum), present = total(present);
    const value_t centre = present ? low + range * (sum / present) : 0;

    for (int t = threadIdx.x; t < hashes.length; t += BLOCK) {
        const float value = t < count && !isnan(values[t]) ? (float)((values[t] - centre) * scale) : 0;
        blocks[(i64)blockIdx.x * hashes.length + t] = make_float2(value, 0);
        squares += value * value;
    }
    squares = total(squares);
    if (threadIdx.x == 0) {
        batch.centres[blockIdx.x] = centre;
        batch.gains[blockIdx.x] = range / hashes.width;
        batch.norms[blockIdx.x] = sqrtf(squares);
    }
}

// The next two have one thread for each point of the batch, which is under 2^31 points.
KERNEL multiply_spectra(Hashes hashes, Batch batch, int dims, int pair, const float2* spectra, float2* products) {
    const int index = thread_id(), row = index >> first_lane(hashes.length);
    if (row >= batch.items) return;
    const i64 filter = (batch.first_item + row) % dims * hashes.tensors * hashes.half_bytes + pair;
    const float2 x = spectra[index], y = hashes.filters[filter * hashes.length + (index & (hashes.length - 1))];
    products[index] = make_float2(x.x * y.x - x.y * y.y, x.x * y.y + x.y * y.x);
}

DEVICE double modulo_256(double level) { return level - 256 * floor(level / 256); }
DEVICE u32 half_key(u32 folded) { return min(folded * FOLD_MIX >> 16, 0xfffeu); }

// Adds one byte to each half key. keys is (windows, dims, tensors), with the left half in the low bits.
KERNEL quantise(Series series, Hashes hashes, Batch batch, int pair, const float2* dots, uint2* folded, u32* keys) {
    const int index = thread_id(), row = index >> first_lane(hashes.length), point = index & (hashes.length - 1);
    if (row >= batch.items) return;  // whole warps, as the length is a multiple of 32
    const int step = hashes.length - series.window + 1, position = (batch.first_item + row) % series.dims;
    const int dim = hashes.order[position];
    const i64 start = (batch.first_item + row) / series.dims * step + point;
    const i64 vector = 2 * ((i64)position * hashes.tensors * hashes.half_bytes + pair);
    const bool inside = point < step && start < series.windows;
    const value_t std = inside ? series.std[dim * series.pitch + start] : 0;
    const float scale = std > 0 ? (float)(series.normalize ? batch.gains[row] / std : batch.gains[row]) : 0;

    double left_offset = hashes.offsets[vector], right_offset = hashes.offsets[vector + 1];
    if (!series.normalize) {
        const double shift = (batch.centres[row] - series.centres[dim]) / hashes.width;
        left_offset = modulo_256(left_offset + shift * hashes.sums[vector]);
        right_offset = modulo_256(right_offset + shift * hashes.sums[vector + 1]);
    }
    const bool drowned = !(scale * batch.norms[row] <= hashes.trusted[position]);
    u32 left = 0, right = 0;
    if (!drowned) {
        left = __float2int_rd(dots[index].x * scale + (float)left_offset) & 255;
        right = __float2int_rd(dots[index].y * scale + (float)right_offset) & 255;
    }

    // A window too quiet for the transform's rounding is multiplied out by the whole warp.
    for (u32 lanes = __ballot_sync(ALL_LANES, drowned); lanes; lanes &= lanes - 1) {
        const Compared window(series, dim, start - lane_id() + first_lane(lanes));
        const double x = window.dot(hashes.vectors + vector * series.window, series.window);
        const double y = window.dot(hashes.vectors + (vector + 1) * series.window, series.window);
        if (lane_id() == first_lane(lanes)) {
            left = (u32)modulo_256(floor(x / hashes.width + hashes.offsets[vector]));
            right = (u32)modulo_256(floor(y / hashes.width + hashes.offsets[vector + 1]));
        }
    }

    if (!inside) return;
    if (pair % hashes.half_bytes) {
        left += folded[index].x * FOLD_STEP;
        right += folded[index].y * FOLD_STEP;
    }
    if ((pair + 1) % hashes.half_bytes) {
        folded[index] = make_uint2(left, right);
    } else {
        const i64 slot = (start * series.dims + position) * hashes.tensors + pair / hashes.half_bytes;
        keys[slot] = std > 0 ? half_key(left) | half_key(right) << 16 : UNUSABLE_KEY;
    }
}
