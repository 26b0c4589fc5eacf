// Rounds eight projections together, to their nearest point of E8. momenti_gpu/backends/lattice.py has the plain form.
#pragma once
#include "device/common.cuh"

constexpr int COORDINATES = 8, FRACTION_BITS = 12;
constexpr u32 ONE = 1 << FRACTION_BITS, HALF = ONE / 2, POINT_FACTOR = 0xcd73;

// The last eight projections that were added, in 16 bits each. They share two words, so that no array is indexed.
struct Point {
    u64 early = 0, late = 0;

    DEVICE void add(u32 projection) { early = early >> 16 | late << 48, late = late >> 16 | (u64)projection << 48; }
    DEVICE u32 projection(int index) const { return (u32)((index < 4 ? early : late) >> 16 * (index & 3)) & 0xffff; }
    DEVICE u32 gap(int index) const { return min(projection(index) % ONE, (0 - projection(index)) % ONE); }

    // Into `right`, and what was there moves to `left`. If the point is `shared`, each gets half of it.
    DEVICE void fold(bool shared, u32& left, u32& right) const {
        u32 gaps = 0, most = 0, least = ONE, whole_sum = 0, halves_sum = 0;
#pragma unroll 1
        for (int index = 0; index < COORDINATES; ++index) {
            gaps += gap(index), most = max(most, gap(index)), least = min(least, gap(index));
            whole_sum ^= projection(index) + HALF, halves_sum ^= projection(index);
        }
        const bool has_halves = 2 * ONE + (halves_sum & ONE ? 2 * least : 0) < gaps + (whole_sum & ONE ? ONE - 2 * most : 0);
        const u32 turn = (has_halves ? halves_sum : whole_sum) & ONE, turning = has_halves ? least : most;
#pragma unroll 1
        for (int index = 0; index < COORDINATES; ++index) {
            if (index == 0 || (shared && index == COORDINATES / 2)) left = right, right = has_halves;
            u32 moved = projection(index) + (has_halves ? 0 : HALF);
            if (gap(index) == turning) moved += moved & HALF ? turn : 0 - turn;
            right = right * POINT_FACTOR + ((moved & 0xffff) >> FRACTION_BITS) & 0xffff;
        }
    }
};
