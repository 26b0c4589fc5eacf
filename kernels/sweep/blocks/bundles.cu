// Bundles of later cores that are alike, so that one product can rule out all of them (docs/method.md).
//
// The naive sweep by blocks meets the later cores in the order of time. Here `order_parts` and the radix sort halve
// each batch of consecutive cores again and again, across the line between two groups of a sample. `fill_bundles` then
// gives each BUNDLE that is left a centre, which screening.cu screens as it would any core, and `open_bundles` bounds
// the members of those that stand. Any grouping gives a true bound, so the halving changes only the speed.
#include "sweep/blocks/screening.cuh"

constexpr int PLACE_BITS = 15, ALONG_BITS = 22;  // These make a number to sort by. Above them is its part.

struct Halving {
    u64* order;    // It has an entry for each rank so far.
    float* lines;  // It is (parts, dims, 4 * words + 1).
    int batch;
    int size;  // A part has so many cores.
};

DEVICE int entry_at(const Halving& halving, int rank) {
    return halving.size == halving.batch ? rank : (rank & -halving.batch) + (int)(halving.order[rank] & (1 << PLACE_BITS) - 1);
}

// Shows `visit` a core's bytes and shares, each with its number. An unusable core has twice the greatest share.
template <class Visit>
DEVICE void for_features(const Series& series, const Coding& coding, const Cores& cores, int entry, Visit visit) {
#pragma unroll 1
    for (int dim = 0, feature = 0; dim < series.dims; ++dim) {
#pragma unroll 1
        for (int word = 0; word < coding.words; ++word) {
            const u32 bytes = word_of(coding, cores, dim, word, entry);
            for (int byte = 0; byte < 4; ++byte) visit(feature++, mean_of(bytes, byte));
        }
        visit(feature++, BYTE_LIFT * fminf(fact(cores, dim, SHARE, entry), 2));
    }
}

// A warp takes one part, and gives each of its cores a number by which it is to be halved.
KERNEL order_parts(Series series, i64 first_item, i64 items, Coding coding, Cores cores, Halving halving) {
    const i64 part = first_item + warp_id();
    if (part >= items) return;
    const int first = part * halving.size, sampled = entry_at(halving, first + lane_id() * (halving.size / WARP));
    float* const line = halving.lines + part * series.dims * (4 * coding.words + 1);
    float along = lane_id() == 0, middle = 1.0f / WARP;
#pragma unroll 1
    for (int turn = 0; turn < 3; ++turn) {
        const float weight = (along < middle) - __popc(__ballot_sync(ALL_LANES, along < middle)) / (float)WARP;
        along = 0;
        for_features(series, coding, cores, sampled, [&](int feature, float value) {
            const float slope = warp_sum(weight * value);
            if (lane_id() == 0) line[feature] = slope;
            along += slope * value;
        });
        middle = warp_sum(along) / WARP;
    }
    __syncwarp();
#pragma unroll 1
    for (int rank = first + lane_id(); rank < first + halving.size; rank += WARP) {
        const int entry = entry_at(halving, rank);
        along = -middle;
        for_features(series, coding, cores, entry, [&](int feature, float value) { along += line[feature] * value; });
        const u32 bits = __float_as_int(along), ordered = bits >> 31 ? ~bits : bits | 1u << 31;
        halving.order[rank] = ((u64)part << ALONG_BITS | ordered >> 32 - ALONG_BITS) << PLACE_BITS | (entry & halving.batch - 1);
    }
}

// A warp takes two bundles in one dimension, and a lane one member. Bundle b's centre is entry b + 1.
KERNEL fill_bundles(Series series, i64 first_item, i64 items, Coding coding, Cores cores, Halving halving, Cores members,
                    Cores centres, int* starts) {
    const i64 item = first_item + warp_id();
    if (item >= items) return;
    const int dim = item % series.dims, rank = item / series.dims * WARP + lane_id(), centre = rank / BUNDLE + 1;
    const int entry = entry_at(halving, rank);
    const auto among_members = [](float value, auto combine) {
        for (int apart = BUNDLE / 2; apart; apart /= 2) value = combine(value, __shfl_xor_sync(ALL_LANES, value, apart));
        return value;
    };
    const auto total = [&](float value) { return among_members(value, [](float x, float y) { return x + y; }); };
    if (dim == 0) starts[rank] = first_row(cores, entry);
    for (int which = 0; which < FACTS; ++which) fact(members, dim, (Fact)which, rank) = fact(cores, dim, (Fact)which, entry);
    const float own_share = fact(cores, dim, SHARE, entry), usable = !isnan(own_share), count = fmaxf(total(usable), 1);
    float apart = 0, energy = 0;
#pragma unroll 1
    for (int word = 0; word < coding.words; ++word) {
        const u32 bytes = word_of(coding, members, dim, word, rank) = word_of(coding, cores, dim, word, entry);
        u32 packed = 0;
        for (int byte = 0; byte < 4; ++byte) {
            const float own = mean_of(bytes, byte), middle = rintf(total(usable * own) / count);
            apart += (own - middle) * (own - middle), energy += middle * middle;
            packed |= (u32)(middle + BYTE_LIFT) << 8 * byte;
        }
        if (rank % BUNDLE == 0) word_of(coding, centres, dim, word, centre) = packed;
    }
    const float radius = sqrtf(among_members(usable * apart, [](float x, float y) { return fmaxf(x, y); }));
    const float share = among_members(own_share, [](float x, float y) { return fminf(x, y); });
    // Making bytes has moved both a member and the earlier core.
    if (rank % BUNDLE == 0) set_facts(coding, centres, dim, centre, energy, share, radius + 2 * coding.rounding, 0);
}

// Each half of a warp takes one earlier core and one bundle, and queues the members that gain enough for `sift_blocks`.
HOT_KERNEL open_bundles(Series series, Collector collector, Stage stage, Screen screen, Coding coding, Cores earlier,
                        Cores later) {
    const Pivoting pivoting(collector);
    const float pivot = pivoting.lift * collector.best_limit;
    const int queued = stage.counters[QUEUED];
    int opened = 0;
    __shared__ Aside aside;
    Worker worker{stage, aside};
    while (worker.next((queued + WARP - 1) / WARP)) {
        const int first = worker.item * WARP, end = min(first + WARP, queued);
        for (int entry = first + worker.place; entry < end && !worker.pauses_at(entry - first); entry += 2) {
            opened += min(2, end - entry);
            if (screen.trial) continue;
            const int own_entry = entry + lane_id() / BUNDLE;
            const int2 standing = stage.in[min(own_entry, end - 1)];
            const int own = standing.x, other = (standing.y - 1) * BUNDLE + lane_id() % BUNDLE;
            float gain = 0;
#pragma unroll 1
            for (int dim = 0; dim < series.dims; ++dim) {
                gain += fmaxf(pivot - dimension_bound(series, coding, earlier, later, own, other, dim), 0);
            }
            worker.work += 16.0f * WARP * series.dims * (coding.words + 4);
            worker.push(own_entry < end && gain > pivoting.needed * pivot, own, other);
        }
    }
    worker.count(screen.trial ? COLLISIONS : DISTANCES, opened);
}
