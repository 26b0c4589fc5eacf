// The terms of the sweep's O(1) update. The naive centred sum of products of windows i and j costs O(w).
// With m the mean of a window,
//
//     df[i] = (x[i + w - 1] - x[i - 1]) / 2
//     dg[i] = (x[i + w - 1] - m[i]) + (x[i - 1] - m[i - 1])
//     sum[i, j] = sum[i - 1, j - 1] + df[i] dg[j] + df[j] dg[i]
//
// Rounding gathers along a diagonal, so each window also says whether its diagonals must restart. These kernels read
// the values and deviations, and write the terms (terms.cuh) that sweep.cu reads.
#include "moments.cuh"
#include "terms.cuh"

constexpr double MAX_GROWTH = 1e6;

// A warp takes one segment of one dimension. A window restarts its diagonals when the rounding gathered
// since the last restart would be large against its own norm.
template <class AnyTerms>
DEVICE void fill_terms(const Series& series, i64 first_item, i64 items, const AnyTerms& terms, int segment,
                       double drift_limit) {
    typedef typename RealOf<AnyTerms>::type Real;
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item % series.dims, lane = lane_id(), window = series.window;
    const i64 low = item / series.dims * segment, high = min(low + segment, terms.length);
    double last_drift = infinity(), last_size = 1, last_shift = 0;
    for (i64 first = low; first < high; first += WARP) {
        const int start = first + lane;
        const bool is_taken = start < series.windows && series.std[dim * series.pitch + start] > 0;
        const value_t* values = series.values + dim * series.pitch + min(first, (i64)series.windows);
        const Moments moments = window_moments(window, [&](int t) { return widen(values[t]); });
        const bool usable = is_taken && moments.energy > 0;  // a job may take flat windows too
        const double norm = sqrt(moments.energy), head = widen(values[lane]), tail = widen(values[lane + window - 1]);
        const double previous = __shfl_up_sync(ALL_LANES, moments.shift, 1);
        const double df = usable && start ? (tail - widen(values[lane - 1])) / 2 : 0;
        const double dg = tail - head - moments.shift - (lane ? previous : last_shift);
        // Drift is counted in limits, which keeps it within range. An unusable window's is infinite, and so the
        // next usable one is a restart.
        const double rounding = usable ? (moments.energy + 8 * fmax(df * df, dg * dg)) / drift_limit : (double)infinity();

        double drift = last_drift + warp_prefix(rounding), size = last_size;
        bool restarts = false;
        while (true) {
            const bool sound = drift <= moments.energy && norm < MAX_GROWTH * size;
            const u32 lanes = __ballot_sync(ALL_LANES, usable && !restarts && !sound);
            if (!lanes) break;
            const int leader = first_lane(lanes);
            const double fresh = warp_prefix(lane < leader ? 0 : lane == leader ? moments.energy / drift_limit : rounding);
            const double leader_norm = __shfl_sync(ALL_LANES, norm, leader);
            if (lane >= leader) drift = fresh, size = leader_norm;
            restarts |= lane == leader;
        }
        last_drift = __shfl_sync(ALL_LANES, drift, WARP - 1);
        last_size = __shfl_sync(ALL_LANES, size, WARP - 1);
        last_shift = __shfl_sync(ALL_LANES, moments.shift, WARP - 1);

        *term(terms, dim, DF, start) = !is_taken ? 0 : restarts || !usable ? not_a_number() : (Real)(df / size);
        *term(terms, dim, DG, start) = !usable || restarts ? 0 : (Real)(dg / size);
        *term(terms, dim, INVERSE, start) = usable ? (Real)(size / norm) : is_taken ? 0 : not_a_number();
        *term(terms, dim, SHIFT, start) = usable ? (Real)(sizeof(Real) == sizeof(double) ? 1 / size : moments.shift / norm) : 0;
        if (!series.normalize) {
            const double mean = is_taken ? (head - series.centres[dim] + moments.shift) * sqrt((double)window) / series.span : 0;
            *term(terms, dim, NORM, start) = usable ? (Real)(norm / series.span) : 0;
            *term(terms, dim, MEAN, start) = (Real)mean;
            *term(terms, dim, MEAN_REST, start) = (Real)(mean - (Real)mean);
        }
    }
}

KERNEL update_terms(Series series, i64 first_item, i64 items, Terms terms, int segment, double drift_limit) {
    fill_terms(series, first_item, items, terms, segment, drift_limit);
}

KERNEL precise_terms(Series series, i64 first_item, i64 items, PreciseTerms terms, int segment, double drift_limit) {
    fill_terms(series, first_item, items, terms, segment, drift_limit);
}
