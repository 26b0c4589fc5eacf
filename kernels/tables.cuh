// A batch of tables in one array. An entry packs table | key | start, so one radix sort builds them all.
#pragma once
#include "common.cuh"

struct Tables {
    const u32* keys;  // (windows, dims, tensors)
    u64* entries;
    int* cursors;  // the first entry that each may pair with
    i64 size;
    int first;  // tables are numbered (position * tensors + left) * tensors + right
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
