// A round's half keys. The naive loop is
//
//     for each dimension, random vector v and start:
//         byte = floor(compared(window at start) . v / r + u) mod 256       // O(w)
//         half_key[start, dimension] = fold(half_key[start, dimension], byte)
//
// With the lattice, each eight of those projections are rounded together instead (lattice.cuh).
//
// v has mean 0, so the product with a normalised window is the raw product over the deviation. One FFT of a block of
// values, times v's spectrum, gives the raw products of all windows within that block (overlap-save).
//
// One buffer, small enough to stay in the cache, holds three batches at different stages. `turn_batches` and one
// inverse cuFFT of the whole buffer take turns:
//
//     plane 0            values of batch n    -> cuFFT ->  their spectra, conjugated
//     planes 1 to pairs  products of n - 1    -> cuFFT ->  dot products, which the next turn makes into keys
//
// A group is TOGETHER blocks of one dimension, and a batch is some groups.
#include "hashing/lattice.cuh"
#include "device/pipeline.cuh"

constexpr u32 FOLD_FACTOR = 0x01000193u;
constexpr int TOGETHER = 4;  // Each value of a filter then serves four times.

// How the series is cut, for every round. The arrays are (dims, blocks).
struct Cuts {
    value_t* centres;
    value_t* ranges;
    double* norms;     // They are taken about the centre.
    double* loudness;  // It is the norm, in deviations of the quietest window where windows are normalised.
    int blocks;
    int length;
};

// A round's draws, indexed [position, tensor * half_bytes + byte]. Left vectors ride in the real part of a
// filter, and right ones in the imaginary part.
struct Hashes {
    const int* order;
    const float2* filters;  // It is (dims, pairs, length).
    const double* vectors;  // It is (dims, pairs, 2, window).
    const double* offsets;  // It is (dims, pairs, 2).
    const double* sums;     // It is (dims, pairs, 2).
    const float2* near_offsets;
    const double* trusted;  // Each dimension has the most loudness that float32 can serve here.
    u32* keys;              // It is (windows, dims, tensors), with the left half in the low bits.
    double width;
    value_t per_width;
    int half_bytes;
    int tensors;
    int lattice;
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

// A thread block takes one block of one dimension. loudest is (dims,), and has the bits of doubles.
KERNEL measure_blocks(Series series, Cuts cuts, u64* loudest) {
    __shared__ value_t shared[WARPS];
    const int dim = blockIdx.x / cuts.blocks, hop = cuts.length - series.window + 1, first = blockIdx.x % cuts.blocks * hop;
    const value_t *values = series.values + dim * series.pitch + first, *std = series.std + dim * series.pitch + first;
    const int count = min(cuts.length, series.offsets[series.sides] - first);
    const auto total = [&](float value) {
        return (float)block_reduce<value_t>(value, 0, shared, [](value_t x) { return warp_sum(x); });
    };
    const auto least = [&](value_t value) {
        return block_reduce<value_t>(value, infinity(), shared, [](value_t x) { return warp_min(x); });
    };

    value_t low = infinity(), high = -infinity(), quietest = infinity();
    for (int t = threadIdx.x; t < count; t += BLOCK) {
        low = fmin(low, values[t]), high = fmax(high, values[t]);
        if (t < hop && std[t] > 0) quietest = fmin(quietest, series.normalize ? std[t] : 1);
    }
    low = least(low), high = -least(-high), quietest = least(quietest);
    const value_t smallest = sizeof(value_t) == sizeof(float) ? 1e-35 : 1e-300;
    const value_t range = high - low > smallest ? high - low : 0, scale = range ? 1 / range : 0;

    float sum = 0, present = 0, squares = 0;
    for (int t = threadIdx.x; t < count; t += BLOCK) {
        if (!isnan(values[t])) sum += (float)((values[t] - low) * scale), present += 1;
    }
    sum = total(sum), present = total(present);
    const value_t centre = present ? low + range * (sum / present) : 0;
    for (int t = threadIdx.x; t < count; t += BLOCK) {
        const float value = (values[t] - centre) * scale;
        if (!isnan(value)) squares += value * value;
    }
    const double norm = (double)range * sqrtf(total(squares));
    if (threadIdx.x) return;
    cuts.centres[blockIdx.x] = centre, cuts.ranges[blockIdx.x] = range;
    cuts.norms[blockIdx.x] = norm, cuts.loudness[blockIdx.x] = norm / quietest;
    atomicMax(loudest + dim, (u64)__double_as_longlong(norm / quietest));
}

DEVICE double modulo_256(double projection) { return projection - 256 * floor(projection / 256); }
DEVICE u32 half_key(u32 folded) { return min(folded * FOLD_MIX >> 16, 0xfffeu); }

// One tensor's key, as its projections come in. They count widths.
struct Key {
    u32 left = 0, right = 0;
    Point point;

    DEVICE void add(const Hashes& hashes, int byte, float x, float y) {
        if (hashes.lattice) {
            point.add(__float2int_rd(x * ONE)), point.add(__float2int_rd(y * ONE));
            if ((2 * byte + 2) % COORDINATES == 0) point.fold(2 * hashes.half_bytes == COORDINATES, left, right);
        } else {
            left = left * FOLD_FACTOR + (__float2int_rd(x) & 255), right = right * FOLD_FACTOR + (__float2int_rd(y) & 255);
        }
    }

    DEVICE u32 whole() const { return half_key(left) | half_key(right) << 16; }
};

// One thread's share of a group: the same point of each of its blocks, in every plane.
struct Share {
    const Series& series;
    const Cuts& cuts;
    const Hashes& hashes;
    float2* own;  // It is (1 + pairs, TOGETHER, length), from this point on.
    int point, position, dim, block;

    // False where there is no such group.
    DEVICE bool move_to(int group) {
        if (group < 0) return false;
        position = group % series.dims, dim = hashes.order[position], block = group / series.dims * TOGETHER;
        return block < cuts.blocks;
    }

    DEVICE int pairs() const { return hashes.tensors * hashes.half_bytes; }
    DEVICE int hop() const { return cuts.length - series.window + 1; }
    DEVICE i64 cut(int index) const { return (i64)dim * cuts.blocks + min(block + index, cuts.blocks - 1); }
    DEVICE float2& at(int plane, int index) const { return own[(plane * TOGETHER + index) * cuts.length]; }

    // Each block is centred, and scaled to a range of 1. Gaps take the centre.
    DEVICE void take_values() const {
#pragma unroll 1
        for (int index = 0; index < TOGETHER; ++index) {
            const i64 row = (i64)(block + index) * hop() + point;
            const value_t range = cuts.ranges[cut(index)];
            float value = 0;
            if (range && row < series.offsets[series.sides]) value = (series.values[dim * series.pitch + row] - cuts.centres[cut(index)]) / range;
            at(0, index) = make_float2(isnan(value) ? 0 : value, 0);
        }
    }

    DEVICE void multiply_spectra() const {
        const float2 spectra[TOGETHER] = {at(0, 0), at(0, 1), at(0, 2), at(0, 3)};
#pragma unroll 1
        for (int pair = 0; pair < pairs(); ++pair) {
            const float2 y = hashes.filters[((i64)position * pairs() + pair) * cuts.length + point];
#pragma unroll
            for (int index = 0; index < TOGETHER; ++index) {
                const float2 x = spectra[index];
                at(1 + pair, index) = make_float2(x.x * y.x + x.y * y.y, x.x * y.y - x.y * y.x);
            }
        }
    }

    DEVICE void quantise() const {
#pragma unroll 1
        for (int index = 0; index < TOGETHER; ++index) {
            const i64 start = (i64)(block + index) * hop() + point;
            if (point >= hop() || start >= series.windows) return;
            const float2 *dots = &at(1, index), *near_offset = hashes.near_offsets + position * pairs();
            const value_t std = series.std[dim * series.pitch + start], range = cuts.ranges[cut(index)];
            const float scale = std > 0 ? (series.normalize ? range / std : range) * hashes.per_width : 0;
            const double shift = series.normalize ? 0 : (cuts.centres[cut(index)] - series.centres[dim]) / hashes.width;
#pragma unroll 1
            for (int tensor = 0, pair = 0; tensor < hashes.tensors; ++tensor) {
                Key key;
#pragma unroll 1
                for (int byte = 0; byte < hashes.half_bytes; ++byte, ++pair, dots += TOGETHER * cuts.length) {
                    float2 offset = *near_offset++;
                    if (!series.normalize) {
                        const int vector = position * pairs() + pair;
                        offset.x = modulo_256(hashes.offsets[2 * vector] + shift * hashes.sums[2 * vector]);
                        offset.y = modulo_256(hashes.offsets[2 * vector + 1] + shift * hashes.sums[2 * vector + 1]);
                    }
                    const float2 both = *dots;
                    key.add(hashes, byte, both.x * scale + offset.x, both.y * scale + offset.y);
                }
                const i64 slot = (start * series.dims + position) * hashes.tensors + tensor;
                hashes.keys[slot] = std > 0 ? key.whole() : UNUSABLE_KEY;
            }
        }
    }
};

// A thread takes one point of one of the buffer's groups. It reads a plane before it writes there, so all is in place.
HOT_KERNEL turn_batches(Series series, Cuts cuts, Hashes hashes, float2* buffer, int groups, int turn) {
    const int index = thread_id(), group = index >> first_lane(cuts.length), point = index & (cuts.length - 1);
    if (group >= groups) return;
    const i64 size = (i64)(1 + hashes.tensors * hashes.half_bytes) * TOGETHER * cuts.length;
    Share share{series, cuts, hashes, buffer + group * size + point, point};
    if (share.move_to((turn - 2) * groups + group)) share.quantise();
    if (share.move_to((turn - 1) * groups + group)) share.multiply_spectra();
    if (share.move_to(turn * groups + group)) share.take_values();
}

// A window too quiet for the transform's rounding gets its keys again, by the naive loop. An item is one block.
KERNEL hash_directly(Series series, Stage stage, Cuts cuts, Hashes hashes) {
    const int hop = cuts.length - series.window + 1;
    __shared__ Aside aside;
    Worker worker{stage, aside};
    while (worker.next(series.dims * cuts.blocks)) {
        const int position = worker.item % series.dims, dim = hashes.order[position], block = worker.item / series.dims;
        const i64 cut = (i64)dim * cuts.blocks + block;
        if (cuts.loudness[cut] <= hashes.trusted[position]) continue;
        const int end = min(hop, series.windows - block * hop);
        for (int point = worker.place; point < end && !worker.pauses_at(point); ++point) {
            const int own = point + lane_id();
            const value_t std = own < end ? series.std[dim * series.pitch + block * hop + own] : 0;
            const u32 drowned = __ballot_sync(ALL_LANES, std > 0 && cuts.norms[cut] / (series.normalize ? std : 1) > hashes.trusted[position]);
            worker.work += 256 * WARP;
            point += drowned ? first_lane(drowned) : WARP - 1;
            if (!drowned) continue;
            const Compared window(series, dim, block * hop + point);
            for (int tensor = 0; tensor < hashes.tensors; ++tensor) {
                Key key;
                for (int byte = 0; byte < hashes.half_bytes; ++byte) {
                    const i64 vector = 2 * ((position * hashes.tensors + tensor) * hashes.half_bytes + byte);
                    const double* weights = hashes.vectors + vector * series.window;
                    double x = 0, y = 0;
                    for (int t = lane_id(); t < series.window; t += WARP) x += window[t] * weights[t], y += window[t] * weights[series.window + t];
                    x = warp_sum(x) / hashes.width + hashes.offsets[vector], y = warp_sum(y) / hashes.width + hashes.offsets[vector + 1];
                    key.add(hashes, byte, modulo_256(x), modulo_256(y));
                }
                const i64 slot = (((i64)block * hop + point) * series.dims + position) * hashes.tensors + tensor;
                if (lane_id() == 0) hashes.keys[slot] = key.whole();
            }
            worker.work += 512.0f * (1 + hashes.tensors * hashes.half_bytes) * (series.window + 8 * WARP);
        }
    }
}
