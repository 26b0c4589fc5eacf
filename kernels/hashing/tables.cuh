// A batch of tables in one array. An entry packs table | key | start, so one radix sort builds them all.
#pragma once
#include "device/common.cuh"

struct Tables {
    const u32* keys;  // It is (windows, dims, tensors).
    u64* entries;
    int size;
    int first;  // Tables are numbered (position * tensors + left) * tensors + right.
    int count;
    int tensors;
    int start_bits;
};

struct Table {
    int position, left, right;

    DEVICE Table(const Tables& tables, int index) {
        const int number = tables.first + index;
        position = number / (tables.tensors * tables.tensors);
        left = number / tables.tensors % tables.tensors;
        right = number % tables.tensors;
    }
};

DEVICE int start_of(const Tables& tables, u64 entry) { return entry & ((1ull << tables.start_bits) - 1); }

// The first tensor in which the left halves match, and the right; -1 for none.
DEVICE int2 first_matches(const Tables& tables, int dims, int position, int a, int b) {
    const u32* own = tables.keys + ((i64)a * dims + position) * tables.tensors;
    const u32* other = tables.keys + ((i64)b * dims + position) * tables.tensors;
    int2 first = make_int2(-1, -1);
#pragma unroll 1
    for (int tensor = tables.tensors - 1; tensor >= 0; --tensor) {
        const u32 key = own[tensor], differing = key ^ other[tensor];
        if (key == UNUSABLE_KEY) break;
        if ((differing & 0xffffu) == 0) first.x = tensor;
        if ((differing >> 16) == 0) first.y = tensor;
    }
    return first;
}

DEVICE bool agrees(const Tables& tables, int dims, int position, int a, int b) {
    const int2 first = first_matches(tables, dims, position, a, b);
    return first.x >= 0 && first.y >= 0;
}
