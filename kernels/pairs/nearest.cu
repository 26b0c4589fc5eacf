// Begins a matrix profile. This is the naive loop itself: a window has no partner yet if it is usable in enough
// dimensions, and otherwise can have none. A thread reads one window's deviations, and writes its entries.
#include "device/common.cuh"

// entries is (rows, places), and a row's windows must be usable in fewest[row] dimensions. backends/nearest.py has
// more.
KERNEL start_profile(Series series, const int* fewest, int rows, i64 places, u64* entries) {
    const i64 start = thread_id();
    if (start >= places) return;
    int usable = 0;
    for (int dim = 0; start < series.windows && dim < series.dims; ++dim) usable += series.std[dim * series.pitch + start] > 0;
    for (int row = 0; row < rows; ++row) entries[row * places + start] = ~(usable >= fewest[row] ? 0x7ff0000000000000ull : 0);
}

// Replaces each of some starts by its entry.
KERNEL gather_entries(const u64* entries, int count, u64* places) {
    if (thread_id() < count) places[thread_id()] = entries[places[thread_id()]];
}
