// runs.cuh in float32. The naive loop verifies each pair of each queued run.
#include "sweep/refining/runs.cuh"

HOT_KERNEL refine_runs(Series series, Collector collector, Station station, Runs runs) {
    refine<float>(series, collector, station, runs);
}
