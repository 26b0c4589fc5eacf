// runs.cuh in float32. The naive loop verifies each pair of each queued run.
#include "sweep/refining/runs.cuh"

HOT_KERNEL refine_runs(Series series, Collector collector, Stage stage, Runs runs) {
    refine<float>(series, collector, stage, runs);
}
