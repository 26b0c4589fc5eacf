// Computes the terms of the sweep's O(1) update, where its diagonals restart, and how far neighbours lie.
#include "moments.cuh"
#include "terms.cuh"

constexpr double MAX_GROWTH = 1e6;
constexpr float FAR = 4;  // slack that no distance exceeds

// A warp takes one segment of one dimension. A window restarts its diagonals when the rounding gathered
// since the last restart would be large against its own norm.
KERNEL update_terms(Series series, i64 first_item, i64 items, Terms terms, int segment, double drift_limit) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item % series.dims, lane = lane_id(), window = series.window;
    const i64 low = item / series.dims * segment, high = min(low + segment, terms.length);
    double last_drift = infinity(), last_size = 1, last_shift = 0;
    for (i64 first = low; first < high; first += WARP) {
        const int start = first + lane;
        const bool usable = start < series.windows && series.std[dim * series.pitch + start] > 0;
        const value_t* values = series.values + dim * series.pitch + min(first, (i64)series.windows);
        const Moments moments = window_moments(window, [&](int t) { return widen(values[t]); });
        const double norm = sqrt(moments.energy), head = widen(values[lane]), tail = widen(values[lane + window - 1]);
        const double previous = __shfl_up_sync(ALL_LANES, moments.shift, 1);
        const double df = usable && start ? (tail - widen(values[lane - 1])) / 2 : 0;
        const double dg = tail - head - moments.shift - (lane ? previous : last_shift);
        // An unusable window's infinite drift makes the next usable one a restart.
        const double rounding = usable ? moments.energy + 8 * fmax(df * df, dg * dg) : (double)infinity();

        double drift = last_drift + warp_prefix(rounding), size = last_size;
        bool restarts = false;
        while (true) {
            const bool sound = drift <= drift_limit * moments.energy && norm < MAX_GROWTH * size;
            const u32 lanes = __ballot_sync(ALL_LANES, usable && !restarts && !sound);
            if (!lanes) break;
            const int leader = first_lane(lanes);
            const double fresh = warp_prefix(lane < leader ? 0 : lane == leader ? moments.energy : rounding);
            const double leader_norm = __shfl_sync(ALL_LANES, norm, leader);
            if (lane >= leader) drift = fresh, size = leader_norm;
            restarts |= lane == leader;
        }
        last_drift = __shfl_sync(ALL_LANES, drift, WARP - 1);
        last_size = __shfl_sync(ALL_LANES, size, WARP - 1);
        last_shift = __shfl_sync(ALL_LANES, moments.shift, WARP - 1);

        *term(terms, dim, DF, start) = !usable ? 0 : restarts ? not_a_number() : (float)(df / size);
        *term(terms, dim, DG, start) = !usable || restarts ? 0 : (float)(dg / size);
        *term(terms, dim, INVERSE, start) = usable ? (float)(size / norm) : not_a_number();
        *term(terms, dim, SHIFT, start) = usable ? (float)(moments.shift / norm) : 0;
        if (!series.normalize) {
            const double mean = usable ? (head - series.centres[dim] + moments.shift) * sqrt((double)window) / series.span : 0;
            *term(terms, dim, NORM, start) = usable ? (float)(norm / series.span) : 0;
            *term(terms, dim, MEAN, start) = (float)mean;
            *term(terms, dim, MEAN_REST, start) = (float)(mean - (float)mean);
        }
    }
}

// A warp takes 32 windows. Window p stands for p - stride / 2 to p + stride / 2 - 1.
KERNEL neighbour_slack(Series series, i64 first_item, i64 items, int dim, int stride, float* slack) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int first = item * WARP, start = first + lane_id(), window = series.window;
    const value_t* values = series.values + dim * series.pitch;
    const auto std_at = [&](int p) { return p >= 0 && p < series.windows ? (double)series.std[dim * series.pitch + p] : 0; };
    const int origin = min(first, series.windows);
    const double near = std_at(start);
    double worst = 0;
    for (int lag = -stride / 2; lag < stride / 2; ++lag) {
        const double far = std_at(start + lag);
        if (lag == 0) continue;
        const auto difference = [&](int t) { return widen(values[max(origin + t + lag, 0)]) - widen(values[origin + t]); };
        const double variance = window_moments(window, difference).energy / window;
        // |z - z'|^2 / 2w, from the variance of the difference of the two windows.
        const double gap = fmax(fabs(near - far) - EPS32 * (near + far), 0.0);
        const double squared = (variance * (1 + 1.2e-16 * window * window) - gap * gap) / near / (2 * far);
        if (far > 0) worst = fmax(worst, near > 0 ? squared : (double)FAR * FAR);
    }
    slack[start] = fminf((float)sqrt(worst) * 1.00001f, FAR);
}

// Lays one dimension out so that every stride-th window is adjacent.
KERNEL stride_terms(Terms terms, Terms strided, int dim, const float* slack) {
    const i64 start = thread_id();
    if (start >= terms.length) return;
    float reach = 0;
    for (i64 ahead = start; ahead < min(start + STEP, terms.length); ++ahead) reach = fmaxf(reach, slack[ahead]);
    const float inverse = *term(terms, dim, INVERSE, start);
    *term(strided, dim, DF, start) = *term(terms, dim, DF, start);
    *term(strided, dim, DG, start) = *term(terms, dim, DG, start);
    // An unusable window must not hide its usable neighbours.
    *term(strided, dim, INVERSE, start) = isnan(inverse) && slack[start] > 0 ? 0 : inverse;
    *term(strided, dim, SLACK, start) = reach;
}
