// The terms of the sweep's O(1) update. The naive centred sum of products of windows i and j costs O(w).
// With m the mean of a window,
//
//     df[i] = (x[i + w - 1] - x[i - 1]) / 2
//     dg[i] = (x[i + w - 1] - m[i]) + (x[i - 1] - m[i - 1])
//     sum[i, j] = sum[i - 1, j - 1] + df[i] dg[j] + df[j] dg[i]
//
// Rounding gathers along a diagonal, so its sum must be computed afresh now and then. Where that is seen coming, a
// strip of windows is marked for *renewal*, and the walk does it before it gets there. Where it is not, as after a
// spike or a gap, a window is a *restart*, and the walk learns nothing of the strip that holds it. These kernels read
// the values and deviations, and write the terms (terms.cuh) that diagonals.cuh reads.
#include "moments.cuh"
#include "sweep/walk/terms.cuh"

DEVICE int exponent_of(double value) { return __double_as_longlong(value) >> 52; }

// A power of two within 2^20 of the norm. Most series have only one.
DEVICE double size_of(const Series& series, double norm) {
    const int lowest = exponent_of(series.span) - 32, band = (exponent_of(norm) - lowest + 4000) / 40 - 100;
    return __longlong_as_double((i64)(lowest + 40 * band + 20) << 52);
}

// A warp takes one segment of one dimension. It begins a little early, to learn what a renewal there leaves.
template <class AnyTerms>
DEVICE void fill_terms(const Series& series, i64 first_item, i64 items, const AnyTerms& terms, int segment,
                       double drift_limit) {
    typedef typename RealOf<AnyTerms>::type Real;
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item % series.dims, lane = lane_id(), window = series.window;
    const i64 low = item / series.dims * segment, high = min(low + segment, terms.length);
    double last_drift = infinity(), last_size = 0, last_shift = 0, gathered = infinity();  // Lane l has those of l + 1 strips ago.
    for (i64 first = max(low - (RENEWAL_STRIPS + 1) * STRIP, (i64)0); first < high; first += STRIP) {
        const int start = first + lane;
        const bool is_taken = start < series.windows && series.std[dim * series.pitch + start] > 0;
        const value_t* values = series.values + dim * series.pitch + min(first, (i64)series.windows);
        const Moments moments = window_moments(window, [&](int t) { return widen(values[t]); });
        const bool usable = is_taken && moments.energy > 0;  // A job may take flat windows too.
        const double norm = sqrt(moments.energy), head = widen(values[lane]), tail = widen(values[lane + window - 1]);
        const double previous = __shfl_up_sync(ALL_LANES, moments.shift, 1);
        const double df = usable && start ? (tail - widen(values[lane - 1])) / 2 : 0;
        const double dg = tail - head - moments.shift - (lane ? previous : last_shift);
        // Drift is counted in limits, which keeps it within range. An unusable window's is infinite, and so the
        // next usable one is a restart.
        const double rounding = usable ? (moments.energy + 8 * fmax(df * df, dg * dg)) / drift_limit : (double)infinity();

        const double size = usable ? size_of(series, norm) : 0, size_before = __shfl_up_sync(ALL_LANES, size, 1);
        const bool is_rescaled = size != (lane ? size_before : last_size);

        const double own = warp_prefix(rounding), renewed = warp_sum(lane < RENEWAL_STRIPS ? gathered : 0);
        const bool renews = first == low || (renewed < last_drift / 2 && __any_sync(ALL_LANES, usable && last_drift + own > moments.energy));
        double drift = (renews ? renewed : last_drift) + own;
        bool restarts = false;
        while (true) {
            const u32 lanes = __ballot_sync(ALL_LANES, usable && !restarts && (is_rescaled || !(drift <= moments.energy)));
            if (!lanes) break;
            const int leader = first_lane(lanes);
            const double fresh = warp_prefix(lane < leader ? 0.0 : lane == leader ? moments.energy / drift_limit : rounding);
            if (lane >= leader) drift = fresh;
            restarts |= lane == leader;
        }
        const double earlier = __shfl_up_sync(ALL_LANES, gathered, 1), latest = __shfl_sync(ALL_LANES, own, WARP - 1);
        gathered = lane ? earlier : latest;
        last_drift = __shfl_sync(ALL_LANES, drift, WARP - 1);
        last_size = __shfl_sync(ALL_LANES, size, WARP - 1);
        last_shift = __shfl_sync(ALL_LANES, moments.shift, WARP - 1);
        if (first < low) continue;

        if (lane == 0) renewal(terms, dim, start) = renews;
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
