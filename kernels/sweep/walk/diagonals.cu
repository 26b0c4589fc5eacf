// diagonals.cuh in float32. The naive loop verifies every pair of a tile.
#include "sweep/walk/diagonals.cuh"

HOT_KERNEL fine_sweep(Series series, Collector collector, Stage stage, Runs runs, Walk walk, Terms terms) {
    __shared__ Staged<float> staged[WARPS];
    Walker<Terms>{series, collector, walk, terms, staged[threadIdx.x / WARP]}.run(stage, runs);
}
