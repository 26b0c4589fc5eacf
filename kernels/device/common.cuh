// Types and warp primitives that every stage shares. The host reads the structs and the kernels'
// parameter lists from this source, and checks each launch against them.
#pragma once

#ifndef VALUE
#define VALUE float  // This type holds the series exactly. It is float or double.
#endif

typedef VALUE value_t;
typedef unsigned char u8;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

constexpr int WARP = 32;
constexpr int BLOCK = 128;
constexpr int WARPS = BLOCK / WARP;
constexpr u32 ALL_LANES = 0xffffffffu;
constexpr u32 UNUSABLE_KEY = 0xffffffffu;  // It fills both halves.
constexpr u32 FOLD_MIX = 0x9e3779b1u;
constexpr double FLAT_STD = 1e-25;  // problem/job.py has the same number.

// Naming a block count stops ptxas from spilling registers to gain occupancy. A hot kernel leaves room for 32 warps
// on Ampere and Ada. Elsewhere the compiler needs a few registers more, and it leaves room for 28.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ / 100 == 8
#define HOT_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 8)
#else
#define HOT_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 7)
#endif
#define DEVICE __device__ __forceinline__

struct Series {
    value_t* values;  // It is (dims, pitch). Gaps and padding are NaN.
    value_t* std;     // It is (dims, pitch), and 0 wherever a window cannot be part of a motif.
    const int* offsets;
    const u8* included;
    const double* centres;
    i64 pitch;
    double span;
    int sides;
    int dims;
    int window;
    int windows;
    int exclusion;
    int normalize;
    int largest;     // A pair's distance sums its d largest dimensions.
    int included_count;
    float relative_margin;
    float absolute_margin;
    float sum_slop;  // This factor covers the rounding in a float32 sum of distances.
};

DEVICE float infinity() { return __int_as_float(0x7f800000); }
DEVICE float not_a_number() { return __int_as_float(0x7fc00000); }

// Read afresh each time. The compiler would otherwise keep all that follows from it in registers, and spill.
DEVICE u32 thread_in_block() {
    u32 index = threadIdx.x;
#ifdef __CUDA_ARCH__
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
#endif
    return index;
}

DEVICE int lane_id() { return thread_in_block() % WARP; }
DEVICE i64 thread_id() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }
DEVICE i64 warp_id() { return thread_id() / WARP; }
DEVICE int first_lane(u32 lanes) { return __ffs(lanes) - 1; }

DEVICE u32 worker_id() { return blockIdx.x * WARPS + thread_in_block() / WARP; }  // A worker is a warp of a small grid.

// Kernels are built to flush denormals, which a plain cast would turn into zero.
DEVICE double widen(float value) {
#ifdef __CUDA_ARCH__
    double wide;
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(value));
    return wide;
#else
    return value;
#endif
}
DEVICE double widen(double value) { return value; }

// The wider of a type and the series' own, and a value of the series in it.
template <class Real>
using Wide = decltype(Real() + value_t());

template <class Real>
DEVICE Wide<Real> as_wide(value_t value) {
    if constexpr (sizeof(Real) == sizeof(double)) return widen(value);
    else return value;
}

DEVICE u64 mix(u64 bits) {
    bits = (bits ^ bits >> 32) * 0xbf58476d1ce4e5b9ull;
    bits = (bits ^ bits >> 29) * 0xbf58476d1ce4e5b9ull;
    return bits ^ bits >> 32;
}

// Every lane gets the same bits, so branches on the result are uniform.
template <class T, class Combine>
DEVICE T warp_reduce(T value, Combine combine) {
#pragma unroll
    for (int apart = WARP / 2; apart; apart /= 2) value = combine(value, __shfl_xor_sync(ALL_LANES, value, apart));
    return value;
}

template <class T>
DEVICE T warp_sum(T value) {
    return warp_reduce(value, [](T x, T y) { return x + y; });
}

// Two sums over each WIDTH lanes, for little more than the price of one: half of the lanes take each.
template <int WIDTH = WARP, class T>
DEVICE void sum_both(T& one, T& other) {
    const bool is_upper = threadIdx.x & WIDTH / 2;
    T own = (is_upper ? other : one) + __shfl_xor_sync(ALL_LANES, is_upper ? one : other, WIDTH / 2);
#pragma unroll
    for (int apart = WIDTH / 4; apart; apart /= 2) own += __shfl_xor_sync(ALL_LANES, own, apart);
    const T theirs = __shfl_xor_sync(ALL_LANES, own, WIDTH / 2);
    one = is_upper ? theirs : own, other = is_upper ? own : theirs;
}

template <class T>
DEVICE T warp_min(T value) {
    return warp_reduce(value, [](T x, T y) { return y < x ? y : x; });
}

template <class T>
DEVICE T warp_max(T value) {
    return warp_reduce(value, [](T x, T y) { return y > x ? y : x; });
}

// The sum over this lane and the lower ones.
template <class T>
DEVICE T warp_prefix(T value) {
    const int lane = lane_id();
#pragma unroll
    for (int apart = 1; apart < WARP; apart *= 2) {
        const T other = __shfl_up_sync(ALL_LANES, value, apart);
        if (lane >= apart) value += other;
    }
    return value;
}

// The first index from low to high whose item exceeds the value.
template <class T>
DEVICE int upper_bound(const T* items, int low, int high, T value) {
    while (low < high) {
        const int middle = ((u32)low + high) / 2;
        if (items[middle] <= value) low = middle + 1;
        else high = middle;
    }
    return low;
}

DEVICE int first_partner(const Series& series, int start) {
    const int end = series.offsets[upper_bound(series.offsets, 1, series.sides, start)];
    return end - start > series.exclusion ? start + series.exclusion + 1 : end;
}

// A usable window as it is compared, in float64. A whole warp builds it.
struct Compared {
    const value_t* values;
    double first, mean, scale;

    DEVICE Compared(const Series& series, int dim, int start)
        : values(series.values + dim * series.pitch + start), first(series.centres[dim]), mean(0), scale(1) {
        if (!series.normalize) return;
        first = widen(values[0]);
        double sum = 0, squares = 0;
        for (int t = lane_id(); t < series.window; t += WARP) sum += widen(values[t]) - first;
        mean = warp_sum(sum) / series.window;
        for (int t = lane_id(); t < series.window; t += WARP) squares += (*this)[t] * (*this)[t];
        squares = warp_sum(squares);
        scale = squares > 0 ? 1 / sqrt(squares / series.window) : 0;  // A job may take flat windows.
    }

    // Rounded by itself, so that equal windows differ by exactly zero.
    DEVICE double operator[](int t) const { return __dmul_rn(widen(values[t]) - first - mean, scale); }
};
