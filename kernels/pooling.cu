// The shorter series of a job with pooling. The naive loop, which this is:
//
//     for each dimension and point:
//         out[dim, point] = (mean(block before) + mean(block after)) / 4 + mean(its own block) / 2
//
// For the series' changes it is (mean(block after) - mean(block before)) / 2.
// At the ends of a stretch a point's own block stands in for the missing one. A thread takes one point of one
// dimension. It reads the caller's values, and every other stage reads only what it writes.
#include "device/common.cuh"

// values is (dims, rows) and out is (dims, pitch). Stretch s begins at first_rows[s], and at the point first_points[s].
KERNEL pool_rows(const value_t* values, int dims, int block, const int* first_rows, const int* first_points,
                 int stretches, int of_changes, i64 pitch, value_t* out) {
    const int points = first_points[stretches], dim = thread_id() / points, point = thread_id() % points;
    if (thread_id() >= (i64)dims * points) return;
    const int stretch = upper_bound(first_points, 1, stretches, point) - 1;
    const value_t* own = values + (i64)dim * first_rows[stretches];
    const auto mean = [&](int wanted) {
        const int kept = max(first_points[stretch], min(wanted, first_points[stretch + 1] - 1));
        const i64 low = first_rows[stretch] + (i64)(kept - first_points[stretch]) * block;
        const i64 high = min(low + block, (i64)first_rows[stretch + 1]);
        double sum = 0;
        for (i64 row = low; row < high; ++row) sum += widen(own[row]);
        return sum / (high - low);
    };
    const double before = mean(point - 1), after = mean(point + 1);
    out[dim * pitch + point] = of_changes ? (after - before) / 2 : (before + after) / 4 + mean(point) / 2;
}
