// Drops most of a round's candidates cheaply. The naive loop verifies each of them.
//
// Two windows are at least as far apart as their means over short stretches say. A window has up to 16 such means, a
// lane to each, and they are stored side by side: so one load bounds two dimensions, where each would take w / 32.
// What that leaves is screened in the dimensions that agree, and then queued for verify.cu.
#include "pairs/limits.cuh"
#include "pairs/screen.cuh"
#include "device/pipeline.cuh"
#include "hashing/tables.cuh"

constexpr int HALF = WARP / 2;
constexpr int FEW_DIMS = 8;  // Reading so few takes no longer than finding which of them agree.

// The mean of the `pool` values from each row, less the dimension's centre, in spans.
struct Means {
    float* values;  // It is (dims, pool, length), and row r is at [r % pool, r / pool].
    int pool;       // It is 0 where there are no means.
    int length;
    int count;       // A window has so many.
    float rounding;  // A stored mean errs by 2^-24 of its size, which moves a window by this share of it at most.
};

// A warp takes 32 rows of one dimension.
KERNEL fill_means(Series series, i64 first_item, i64 items, Means means) {
    const i64 item = first_item + warp_id();
    const int dim = item % series.dims, row = item / series.dims * WARP + lane_id();
    if (item >= items || row > series.offsets[series.sides] - means.pool) return;
    const value_t* values = series.values + dim * series.pitch + row;
    const double centre = series.centres[dim];
    double sum = 0;
    for (int t = 0; t < means.pool; ++t) sum += widen(values[t]) - centre;
    means.values[((i64)dim * means.pool + row % means.pool) * means.length + row / means.pool] = sum / means.pool / series.span;
}

// A lower bound on the distance in a dimension, which each half of the warp chooses. own_a and own_b are where this
// lane's means lie, within a dimension.
DEVICE float rough_bound(const Series& series, const Means& means, int dim, int a, int b, int own_a, int own_b) {
    const value_t* std = series.std + dim * series.pitch;
    const value_t std_a = std[a], std_b = std[b];
    const float* values = means.values + (i64)dim * (means.pool * means.length);
    const int lane = threadIdx.x % WARP;
    const bool has_mean = lane % HALF < means.count;
    const float x = has_mean ? values[own_a] : 0, y = has_mean ? values[own_b] : 0;
    float gap = x - y, error = means.rounding;
    if (series.normalize) {
        const float scale_a = (value_t)series.span / std_a, scale_b = (value_t)series.span / std_b;
        const float first_a = __shfl_sync(ALL_LANES, x, lane & HALF), first_b = __shfl_sync(ALL_LANES, y, lane & HALF);
        gap = has_mean ? (x - first_a) * scale_a - (y - first_b) * scale_b : 0;
        error = error * ((fabsf(first_a) + 1e-4f) * scale_a + (fabsf(first_b) + 1e-4f) * scale_b) + 2 * series.absolute_margin;
    }
    float squares = gap * gap;
    sum_both<HALF>(gap, squares);
    const float energy = (1 - series.relative_margin) * squares - (series.normalize ? gap * gap / means.count : 0);
    return std_a > 0 && std_b > 0 ? fmaxf(sqrtf(means.pool * energy) - error, 0) : infinity();
}

// Whether t of the dimensions that agree fit their room, as `Round.quorum_room` asks.
template <class Bound>
DEVICE bool agreeing_fit(const Series& series, const Collector& collector, const Tables& tables, const int* order,
                         int quorum, float room, int a, int b, Bound bound) {
    float *const bounds = own_scratch(series, collector), sum = 0;
    int count = 0;
    __syncwarp();
    for (int first = 0; first < series.dims; first += WARP) {
        const int position = first + lane_id();
        const bool agreed = position < series.dims && agrees(tables, series.dims, position, a, b);
        for (u32 lanes = __ballot_sync(ALL_LANES, agreed); lanes; lanes &= lanes - 1, ++count) {
            const float own = bound(order[first + first_lane(lanes)]);
            if (lane_id() == 0) bounds[count] = own;
            sum += own;
        }
    }
    if (count == quorum || sum <= room) return sum <= room;
    rank_dims<float>(bounds, nullptr, count, bounds + count);
    sum = 0;
#pragma unroll 1
    for (int rank = 0; rank < quorum; ++rank) sum += bounds[count + rank];
    return sum <= room;
}

HOT_KERNEL screen_candidates(Series series, Collector collector, Stage stage, Tables tables, Means means,
                             const int* order, int quorum, float room) {
    __shared__ Aside aside;
    Worker worker{stage, aside};
    worker.for_queued([&](int a, int b) {
        if (means.pool) {
            const int own_a = a % means.pool * means.length + a / means.pool + lane_id() % HALF;
            const int own_b = b % means.pool * means.length + b / means.pool + lane_id() % HALF;
            const auto rough = [&](int dim) { return rough_bound(series, means, dim, a, b, own_a, own_b); };
            worker.work += 64.0f * WARP * (2 + series.dims);
            if (series.dims > FEW_DIMS && !agreeing_fit(series, collector, tables, order, quorum, room, a, b, rough)) return;
            // For any pivot p, the d smallest distances sum to at least d * p - sum(max(0, p - distance)). The low one
            // suits pairs that are fairly near in many dimensions, and the high one those that are very near in few.
            const int fewest = collector.n_dims[0];
            const float low = 1.6f * collector.widest / fewest, high = 1.01f * collector.widest;
            float low_gain = 0, high_gain = 0;
#pragma unroll 1
            for (int first = 0; first < series.dims; first += 2) {
                const int dim = first + lane_id() / HALF;
                const float bound = rough(min(dim, series.dims - 1));
                if (dim < series.dims) low_gain += fmaxf(low - bound, 0), high_gain += fmaxf(high - bound, 0);
            }
            low_gain += __shfl_xor_sync(ALL_LANES, low_gain, HALF), high_gain += __shfl_xor_sync(ALL_LANES, high_gain, HALF);
            const float kept = 2 - series.sum_slop;
            if (fmaxf(kept * fewest * low - low_gain, kept * fewest * high - high_gain) > collector.widest) return;
        }
        const auto whole = [&](int dim) {
            worker.work += screen_work(series);
            return screen(series, dim, a, b, room);
        };
        worker.push(agreeing_fit(series, collector, tables, order, quorum, room, a, b, whole) && lane_id() == 0, a, b);
    });
}
