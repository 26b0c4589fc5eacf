// Prepares the series: its extremes, each window's deviation, and which windows are live.
//
// The naive loop is std[dim, start] = deviation of values[dim, start : start + w], or 0 where that is unusable. A warp
// takes 32 neighbouring windows, which share all but 31 values at each end, and sums the shared part once
// (moments.cuh).
//
// scan_values reads and cleans the values; window_deviations reads them and writes std; mark_live reads std. Every
// other stage reads both arrays. The last two kernels answer the host's small questions.
#include "moments.cuh"

constexpr int VALUES_PER_WARP = 1024;

// Maps doubles to integers of the same order, for atomicMax.
DEVICE u64 ordered(double value) {
    const u64 bits = (u64)__double_as_longlong(value);
    return bits >> 63 ? ~bits : bits | 1ull << 63;
}

// narrow is (dims, rows). CuPy's own conversion would flush denormals.
KERNEL widen_rows(const float* narrow, int dims, int rows, i64 first_row, i64 pitch, value_t* values) {
    const i64 index = thread_id();
    if (index < (i64)dims * rows) values[index / rows * pitch + first_row + index % rows] = widen(narrow[index]);
}

// Turns infinities into gaps. extremes is (dims, 2): of -value and of value. Also sums the fingerprint.
KERNEL scan_values(Series series, i64 first_item, i64 items, u64* extremes, u64* fingerprint) {
    const i64 item = first_item + warp_id(), rows = series.offsets[series.sides];
    if (item >= items) return;
    const int dim = item % series.dims;
    const i64 first = item / series.dims * VALUES_PER_WARP;
    value_t* values = series.values + dim * series.pitch;
    u64 low = 0, high = 0, sum = 0;
    for (i64 row = first + lane_id(); row < min(first + VALUES_PER_WARP, rows); row += WARP) {
        const double value = widen(values[row]);
        u64 bits = 0x7ff8000000000000ull;
        if (isfinite(value)) {
            low = max(low, ordered(-value));
            high = max(high, ordered(value));
            bits = (u64)__double_as_longlong(value);
        } else {
            values[row] = not_a_number();
        }
        sum += mix(bits + (u64)(dim * rows + row) * 0x9e3779b97f4a7c15ull);
    }
    low = warp_max(low), high = warp_max(high), sum = warp_sum(sum);
    if (lane_id() == 0) {
        atomicMax(extremes + 2 * dim, low);
        atomicMax(extremes + 2 * dim + 1, high);
        atomicAdd(fingerprint, sum);
    }
}

// A warp takes 32 windows of one dimension. extremes is (2,): of -deviation and of deviation.
// problem/allowed.py describes the edges.
KERNEL window_deviations(Series series, i64 first_item, i64 items, const double* floors, int min_changes,
                         const int* edges, int edge_count, u64* usable, u64* extremes) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item % series.dims, first = item / series.dims * WARP, start = first + lane_id();
    const value_t* values = series.values + dim * series.pitch + first;
    const Moments moments = window_moments(series.window, [&](int t) { return widen(values[t]); });
    const double deviation = sqrt(moments.energy / series.window);
    bool is_usable = start < series.windows && deviation > floors[dim];
    if (min_changes > 1) {
        const auto changes = [&](int t) { return widen(values[t]) != widen(values[t + 1]) ? 1 : 0; };
        is_usable &= window_sum<int>(series.window - 1, changes) >= min_changes;
    }
    is_usable &= upper_bound(edges, 0, edge_count, start) % 2;
    if (is_usable) series.std[dim * series.pitch + start] = deviation > 0 ? deviation : FLAT_STD;
    const u64 count = __popc(__ballot_sync(ALL_LANES, is_usable));
    const u64 least = warp_max(is_usable ? ordered(-deviation) : 0), most = warp_max(is_usable ? ordered(deviation) : 0);
    if (lane_id() == 0 && count) {
        atomicAdd(usable + dim, count);
        if (least > extremes[0]) atomicMax(extremes, least);
        if (most > extremes[1]) atomicMax(extremes + 1, most);
    }
}

// live is (windows + 1,) with a zero in front, so that its running sum counts the live windows before each.
KERNEL mark_live(Series series, int fewest_dims, int* live) {
    const i64 start = thread_id();
    if (start >= series.windows) return;
    int usable = 0, included = 0;
    for (int dim = 0; dim < series.dims; ++dim) {
        const bool is_usable = series.std[dim * series.pitch + start] > 0;
        usable += is_usable;
        included += is_usable && series.included[dim];
    }
    const bool is_live = usable >= fewest_dims && included == series.included_count;
    live[start + 1] = is_live;
    for (int dim = 0; !is_live && dim < series.dims; ++dim) series.std[dim * series.pitch + start] = 0;
}

KERNEL find_live(const int* live_before, int windows, const int* ranks, int count, int* starts) {
    const i64 index = thread_id();
    if (index < count) starts[index] = upper_bound(live_before, 0, windows + 1, ranks[index]) - 1;
}

// A thread takes one value. out is (starts, dims, window).
KERNEL read_windows(Series series, const int* starts, i64 count, double* out) {
    const i64 index = thread_id(), row = index / series.window;
    if (index >= count) return;
    out[index] = widen(series.values[row % series.dims * series.pitch + starts[row / series.dims] + index % series.window]);
}
