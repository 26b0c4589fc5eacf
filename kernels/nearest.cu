// For the matrix profile. The naive loop of `follow_runs` verifies each pair of some given runs; here a warp takes one
// run, and bounds it first (runs.cuh). It reads the values and deviations, and lowers the Collector's keys.
#include "runs.cuh"

// keys is (rows, places), and a row's windows must be usable in fewest[row] dimensions. backends/nearest.py has more.
KERNEL start_keys(Series series, const int* fewest, int rows, i64 places, u64* keys) {
    const i64 start = thread_id();
    if (start >= places) return;
    int usable = 0;
    for (int dim = 0; start < series.windows && dim < series.dims; ++dim) usable += series.std[dim * series.pitch + start] > 0;
    for (int row = 0; row < rows; ++row) keys[row * places + start] = ~(usable >= fewest[row] ? 0x7ff0000000000000ull : 0);
}

// An item is `count` rows from (a[run], b[run] + shift), for one shift below `spread`.
KERNEL follow_runs(Series series, Collector collector, const int* a, const int* b, int runs, int spread, int count) {
    const i64 items = (i64)runs * spread;
    if (thread_id() == 0) collector.status[ITEMS] = items;
    float* const bounds = own_scratch<float>(series, collector);
    u64 work = 0;
    for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
        const int one = a[item / spread], other = b[item / spread] + item % spread;
        const int first = min(one, other), diagonal = max(one, other) - first;
        refine_run(series, collector, max(first, 0), min(first + count, series.windows - diagonal), diagonal, work, [&] {
            __syncwarp();
            for (int dim = lane_id(); dim < series.dims; dim += WARP) bounds[dim] = 0;
        });
    }
}
