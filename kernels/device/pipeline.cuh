// Work whose amount depends on the data runs as a pipeline of kernels, each of which fills the next one's queue:
//
//     expand_buckets -> screen_candidates ------------.
//     fine_sweep -------------------.                 +-> verify_pairs -> the host's top k
//     screen_blocks -> sift_blocks -+-> refine_runs --'
//
// A warp takes items until it has used its own budget or the next queue is full. If that happens within an item, it
// notes its place, and goes on from there in the next launch. So no launch runs long, whatever the data.
// backends/cuda/device/pipeline.py launches the kernels until every queue is empty.
#pragma once
#include "device/common.cuh"

enum Counter { QUEUED, NEXT_ITEM, UNFINISHED, COUNTERS };
// In the sweep, COLLISIONS counts the blocks left standing. There is a FOUND for each list.
enum Tally { DISTANCES, COLLISIONS, OVERFLOWED, FOUND };

constexpr int ITEM_ENTRIES = 8;  // An item takes so many of a queue, where one alone would not repay taking it.

// One kernel's place in a pipeline.
struct Stage {
    u64* tallies;   // These are the whole pipeline's.
    u64* counters;  // Its own come first, and after them the next stage's.
    i64* paused;    // Each warp has its item plus one (or 0) here, and its place in that.
    const int2* in;
    int2* out;
    float budget;  // Each warp may do so many simple operations.
    int enough;    // The next queue is full at this size, but has room for each warp to finish a piece.
};

// What a kernel's outer loops keep is seldom used. In shared memory it leaves the registers to the inner ones.
struct Aside {
    i64 places[BLOCK];
    u32 words[8][BLOCK];
};

// A warp's progress. Every field is the same in all lanes.
struct Worker {
    const Stage& stage;
    Aside& aside;
    volatile int& item = keep(-2, -1);
    volatile float& work = keep(-1, 0.0f);
    volatile i64& place = aside.places[threadIdx.x];

    // A variable that lies aside. A kernel has the slots from 0 on.
    template <class T>
    DEVICE volatile T& keep(int slot, T value) {
        return *(T*)&aside.words[2 + slot][threadIdx.x] = value;
    }

    // Takes another of so many items, if it may.
    DEVICE bool next(int items) {
        i64* const paused = stage.paused + 2 * worker_id();
        if (item < 0 && paused[0]) {
            item = paused[0] - 1, place = paused[1];
            __syncwarp();
            if (lane_id() == 0) paused[0] = 0;
            return true;
        }
        if (item >= 0) work += 32 * WARP;
        int taken = items;
        if (lane_id() == 0) {
            if (work <= stage.budget) taken = atomicAdd(stage.counters + NEXT_ITEM, 1ull);
            else if (*(volatile u64*)(stage.counters + NEXT_ITEM) < (u64)items) stage.counters[UNFINISHED] = 1;
        }
        item = __shfl_sync(ALL_LANES, taken, 0), place = 0;
        return item < items;
    }

    // Asked before each piece of an item. Work must be booked only after asking, so that each launch gets somewhere.
    DEVICE bool pauses_at(i64 here) {
        if (work <= stage.budget) return false;
        if (lane_id() == 0) {
            stage.paused[2 * worker_id()] = item + 1, stage.paused[2 * worker_id() + 1] = here;
            stage.counters[UNFINISHED] = 1;
        }
        return true;
    }

    // Queues the pairs of the lanes that want to, and returns each one's slot.
    DEVICE int push(bool wanted, int a, int b) {
        const u32 lanes = __ballot_sync(ALL_LANES, wanted);
        if (!lanes) return 0;
        int slot = 0;
        if (lane_id() == 0) slot = atomicAdd(stage.counters + COUNTERS + QUEUED, (u64)__popc(lanes));
        slot = __shfl_sync(ALL_LANES, slot, 0);
        if (slot + __popc(lanes) >= stage.enough) work = infinity();
        slot += __popc(lanes & ((1u << lane_id()) - 1));
        if (wanted) stage.out[slot] = make_int2(a, b);
        return slot;
    }

    // Shows `visit` each pair of the stage's own queue.
    template <class Visit>
    DEVICE void for_queued(Visit visit) {
        const int queued = stage.counters[QUEUED];
        while (next((queued + ITEM_ENTRIES - 1) / ITEM_ENTRIES)) {
            const int first = item * ITEM_ENTRIES, end = min(first + ITEM_ENTRIES, queued);
            for (int entry = first + place; entry < end && !pauses_at(entry - first); ++entry) {
                visit(stage.in[entry].x, stage.in[entry].y);
            }
        }
    }

    DEVICE void count(Tally tally, u64 amount) const {
        if (lane_id() == 0 && amount) atomicAdd(stage.tallies + tally, amount);
    }
};
