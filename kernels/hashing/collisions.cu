// The tables, and their collisions. The naive loop is
//
//     for each table: sorted((key[start], start) for each usable start)
//         for each bucket of equal keys in it, and each pair (a, b) of the bucket that is not trivial:
//             if this is the first table in which a and b collide, and their keys agree in t dimensions:
//                 a and b are a candidate
//
// pack_entries reads the keys and writes the entries, and CuPy's radix sort orders them. In expand_buckets a warp takes
// 32 entries, numbers their collisions by a prefix sum, and tests 32 at a time. It queues the candidates for
// candidates.cu.
#include "device/pipeline.cuh"
#include "hashing/tables.cuh"

constexpr int ITEM_GROUPS = 16;  // Each has 32 entries. They lie far apart, so a huge bucket spreads over many items.

// Tables vary fastest, so that neighbouring threads read neighbouring keys. The table at position
// `merged_from` also takes in the keys of all later dimensions.
HOT_KERNEL pack_entries(Tables tables, int dims, int merged_from) {
    const i64 index = thread_id();
    if (index >= tables.size) return;
    const int start = (u32)index / tables.count, number = (u32)index % tables.count;
    const Table table(tables, number);
    const u32* own = tables.keys + ((i64)start * dims + table.position) * tables.tensors;
    u32 key = own[table.left];
    if (table.right != table.left) key = (key & 0xffffu) | (own[table.right] & 0xffff0000u);
    for (int later = 1; table.position == merged_from && merged_from + later < dims && key != UNUSABLE_KEY; ++later) {
        key = own[later] == UNUSABLE_KEY ? UNUSABLE_KEY : key * FOLD_MIX + own[later];
        if (own[later] != UNUSABLE_KEY && key == UNUSABLE_KEY) --key;
    }
    tables.entries[index] = ((u64)number << 32 | key) << tables.start_bits | start;
}

// Most buckets are short, so the search gallops before it bisects.
DEVICE int first_above(const Tables& tables, int low, u64 value) {
    u32 apart = 1;
    while (apart <= (u32)(tables.size - low) && tables.entries[low + apart - 1] <= value) low += apart, apart *= 2;
    return upper_bound(tables.entries, low, (int)min(low + apart - 1, (u32)tables.size), value);
}

// From which entry to which this one collides. A bucket is in start order, so its trivial pairs come first.
DEVICE int2 partners_of(const Series& series, const Tables& tables, int index, u64 entry) {
    u64 next = __shfl_sync(ALL_LANES, entry, lane_id() + 1);
    if (lane_id() == WARP - 1) next = index + 1 < tables.size ? tables.entries[index + 1] : ~0ull;
    const u64 last = entry | ((1ull << tables.start_bits) - 1);
    if (next > last || (u32)(entry >> tables.start_bits) == UNUSABLE_KEY) return make_int2(0, 0);
    const int end = first_above(tables, index + 2, last), start = start_of(tables, entry);
    return make_int2(upper_bound(tables.entries, index + 1, end, entry - start + first_partner(series, start) - 1), end);
}

// Whether the agreeing dimensions make a quorum, and this is the pair's first table.
DEVICE bool is_candidate(const Tables& tables, const Table& table, int dims, int quorum, int a, int b) {
    int count = 1;
#pragma unroll 1
    for (int position = table.position + 1; position < dims && count < quorum; ++position) count += agrees(tables, dims, position, a, b);
    if (count < quorum) return false;
    const int2 first = first_matches(tables, dims, table.position, a, b);
    if (first.x != table.left || first.y != table.right) return false;
#pragma unroll 1
    for (int position = 0; position < table.position; ++position) {
        if (agrees(tables, dims, position, a, b)) return false;
    }
    return true;
}

// A place in an item is a group, and how many of its collisions are done.
HOT_KERNEL expand_buckets(Series series, Stage stage, Tables tables, int quorum) {
    const int items = (tables.size - 1) / (ITEM_GROUPS * WARP) + 1;
    int collisions = 0, candidates = 0;
    __shared__ Aside aside;
    Worker worker{stage, aside};
    while (worker.next(items)) {
        i64 done = worker.place / ITEM_GROUPS;
        for (int group = worker.place % ITEM_GROUPS; group < ITEM_GROUPS; ++group, done = 0) {
            const int index = min((group * (i64)items + worker.item) * WARP + lane_id(), (i64)tables.size);
            const u64 entry = index < tables.size ? tables.entries[index] : ~0ull;
            const int2 partners = partners_of(series, tables, index, entry);
            if (!__any_sync(ALL_LANES, partners.y > partners.x)) continue;
            const i64 end = warp_prefix((i64)(partners.y - partners.x)), total = __shfl_sync(ALL_LANES, end, WARP - 1);
            for (; done < total && !worker.pauses_at(done * ITEM_GROUPS + group); done += WARP) {
                // This lane's collision belongs to the first lane whose own end after it.
                const int ahead = max(min(end - done, (i64)WARP), (i64)0), count = min(total - done, (i64)WARP);
                int owner = 0;
#pragma unroll
                for (int apart = WARP / 2; apart; apart /= 2) owner += apart * (__shfl_sync(ALL_LANES, ahead, owner + apart - 1) <= lane_id());
                const u64 packed = __shfl_sync(ALL_LANES, entry, owner);
                const int partner = __shfl_sync(ALL_LANES, (u32)(partners.y - (end - done)), owner) + lane_id();
                const int a = start_of(tables, packed), b = lane_id() < count ? start_of(tables, tables.entries[partner]) : 0;
                const bool passes = lane_id() < count && is_candidate(tables, Table(tables, packed >> tables.start_bits >> 32), series.dims, quorum, a, b);
                worker.push(passes, a, b);
                collisions += count, candidates += passes;
                worker.work += 32.0f * WARP * (4 + series.dims * tables.tensors);
            }
            if (done < total) break;
        }
        worker.work += 64 * ITEM_GROUPS * WARP;
    }
    worker.count(COLLISIONS, collisions);
    worker.count(DISTANCES, warp_sum(candidates));
}
