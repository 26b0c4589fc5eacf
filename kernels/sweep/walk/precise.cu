// diagonals.cuh and runs.cuh in float64, for pairs too close together for float32 to tell apart. The naive loop
// verifies every pair of a tile.
#include "sweep/walk/diagonals.cuh"

KERNEL precise_sweep(Series series, Collector collector, Stage stage, Runs runs, Walk walk, PreciseTerms terms) {
    __shared__ Staged<double> staged[WARPS];
    Walker<PreciseTerms>{series, collector, walk, terms, staged[threadIdx.x / WARP]}.run(stage, runs);
}

KERNEL precise_runs(Series series, Collector collector, Stage stage, Runs runs) {
    refine<double>(series, collector, stage, runs);
}
