// Expands the runs of the sorted tables, applies the quorum, and verifies the candidates. The naive loop is
//
//     for each table, each run of equal keys in it, and each pair (a, b) of the run that is not trivial:
//         if this is the first table in which a and b collide, and their keys agree in t dimensions:
//             verify(a, b)
//
// Collisions are numbered by a prefix sum, so one huge run and many tiny ones spread over the warps alike. A lane finds
// its collision's entry in that sum, and reads both windows' keys. Pairs that pass go to the collector (verify.cuh).
#include "tables.cuh"
#include "verify.cuh"

constexpr int ITEM_COLLISIONS = 8 * WARP;

// The first tensor in which the left halves match, and the right; -1 for none.
DEVICE int2 first_matches(const Tables& tables, int dims, int position, int a, int b) {
    const u32* own = tables.keys + ((i64)a * dims + position) * tables.tensors;
    const u32* other = tables.keys + ((i64)b * dims + position) * tables.tensors;
    int2 first = make_int2(-1, -1);
    if (own[0] == UNUSABLE_KEY) return first;
    for (int tensor = tables.tensors - 1; tensor >= 0; --tensor) {
        const u32 differing = own[tensor] ^ other[tensor];
        if ((differing & 0xffffu) == 0) first.x = tensor;
        if ((differing >> 16) == 0) first.y = tensor;
    }
    return first;
}

DEVICE bool agrees(const Tables& tables, int dims, int position, int a, int b) {
    const int2 first = first_matches(tables, dims, position, a, b);
    return first.x >= 0 && first.y >= 0;
}

// The number of agreeing dimensions, if that makes a quorum and this is the pair's first table; else 0.
DEVICE int agreements(const Tables& tables, const Table& table, int dims, int quorum, int a, int b) {
    int count = 1;
    for (int position = table.position + 1; position < dims; ++position) count += agrees(tables, dims, position, a, b);
    if (count < quorum) return 0;
    const int2 first = first_matches(tables, dims, table.position, a, b);
    if (first.x != table.left || first.y != table.right) return 0;
    for (int position = 0; position < table.position; ++position) {
        if (agrees(tables, dims, position, a, b)) return 0;
    }
    return count;
}

// The guarantee counts only agreement within a pair's own dimensions, so t of them must fit the threshold.
DEVICE bool agreeing_fit(const Series& series, const Collector& collector, const Tables& tables, const int* order,
                         int quorum, int agreeing, int a, int b) {
    float* bounds = own_scratch<float>(series, collector);
    float room = collector.widest;
    int count = 0;
    __syncwarp();
    for (int first = 0; first < series.dims; first += WARP) {
        const int position = first + lane_id();
        const bool agreed = position < series.dims && agrees(tables, series.dims, position, a, b);
        for (u32 lanes = __ballot_sync(ALL_LANES, agreed); lanes; lanes &= lanes - 1) {
            const float bound = screen(series, order[first + first_lane(lanes)], a, b, room);
            if (agreeing == quorum && (room -= bound) < 0) return false;
            if (lane_id() == 0) bounds[count] = bound;
            ++count;
        }
    }
    if (agreeing == quorum) return true;
    rank_dims<float>(bounds, nullptr, count, bounds + count);
    for (int rank = 0; rank < quorum; ++rank) room -= bounds[count + rank];
    return room >= 0;
}

// ends is the running sum of each entry's collisions. A lane tests one collision at a time, and the warp
// then verifies its candidates together.
KERNEL expand_runs(Series series, Collector collector, Tables tables, const i64* ends, const int* order, int quorum) {
    const i64 collisions = ends[tables.size - 1], items = (collisions + ITEM_COLLISIONS - 1) / ITEM_COLLISIONS;
    if (thread_id() == 0) collector.status[ITEMS] = items, collector.status[COLLISIONS] = collisions;
    u64 work = 0, candidates = 0;
    for (i64 item; (item = next_item(collector, items, work)) >= 0;) {
        const i64 first = item * ITEM_COLLISIONS, last = min(first + ITEM_COLLISIONS, collisions) - 1;
        // Two lanes' worth of searching narrows the range for all of the item's collisions.
        const i64 edge = upper_bound(ends, 0, tables.size, lane_id() % 2 ? last : first);
        const i64 high = __shfl_sync(ALL_LANES, edge, 1);
        i64 entry = __shfl_sync(ALL_LANES, edge, 0);
        work += 16ull * ITEM_COLLISIONS * (4 + series.dims * tables.tensors);
        for (i64 base = first; base <= last; base += WARP) {
            const i64 collision = base + lane_id();
            int a = 0, b = 0, agreeing = 0;
            if (collision <= last) {
                entry = upper_bound(ends, entry, high, collision);
                const u64 packed = tables.entries[entry];
                a = start_of(tables, packed);
                b = start_of(tables, tables.entries[tables.cursors[entry] + collision - (entry ? ends[entry - 1] : 0)]);
                agreeing = agreements(tables, Table(tables, packed >> tables.start_bits >> 32), series.dims, quorum, a, b);
            }
            for (u32 lanes = __ballot_sync(ALL_LANES, agreeing); lanes; lanes &= lanes - 1) {
                const int own_a = __shfl_sync(ALL_LANES, a, first_lane(lanes));
                const int own_b = __shfl_sync(ALL_LANES, b, first_lane(lanes));
                const int count = __shfl_sync(ALL_LANES, agreeing, first_lane(lanes));
                candidates += 1;
                work += 4ull * count * (series.window + 8 * WARP);
                if (agreeing_fit(series, collector, tables, order, quorum, count, own_a, own_b)) {
                    work += verify(series, collector, own_a, own_b);
                }
            }
        }
    }
    if (lane_id() == 0 && candidates) atomicAdd(collector.status + DISTANCES, candidates);
}
