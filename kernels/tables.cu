// The sorted tables. The naive form is, for each table, sorted((key[start], start) for each usable start), and then,
// for each entry, a count of the later entries with its key that may pair with it.
//
// pack_entries reads the keys and writes the entries; CuPy's radix sort orders them; count_collisions finds the end of
// each entry's run by searching, and writes the cursors and counts that collisions.cu reads.
#include "tables.cuh"

// Tables vary fastest, so that neighbouring threads read neighbouring keys. The table at position
// `joined` also takes in the keys of all later dimensions.
KERNEL pack_entries(Tables tables, int dims, int joined) {
    const i64 index = thread_id();
    if (index >= tables.size) return;
    const int start = (u32)index / tables.count, number = (u32)index % tables.count;
    const Table table(tables, number);
    const u32* own = tables.keys + ((i64)start * dims + table.position) * tables.tensors;
    u32 key = (own[table.left] & 0xffffu) | (own[table.right] & 0xffff0000u);
    for (int later = 1; table.position == joined && joined + later < dims && key != UNUSABLE_KEY; ++later) {
        key = own[later] == UNUSABLE_KEY ? UNUSABLE_KEY : key * FOLD_MIX + own[later];
        if (own[later] != UNUSABLE_KEY && key == UNUSABLE_KEY) --key;
    }
    tables.entries[index] = ((u64)number << 32 | key) << tables.start_bits | start;
}

// Most runs are short, so the search gallops before it bisects.
DEVICE i64 first_above(const Tables& tables, i64 low, u64 value) {
    i64 step = 1;
    while (low + step <= tables.size && tables.entries[low + step - 1] <= value) low += step, step *= 2;
    return upper_bound(tables.entries, low, min(low + step - 1, tables.size), value);
}

// A run is in start order, so the trivial pairs are those before the cursor.
KERNEL count_collisions(Series series, Tables tables, i64* counts) {
    const i64 index = thread_id();
    if (index >= tables.size) return;
    const u64 entry = tables.entries[index], last = entry | ((1ull << tables.start_bits) - 1);
    i64 end = index + 1, cursor = end;
    if ((u32)(entry >> tables.start_bits) != UNUSABLE_KEY) end = first_above(tables, end, last);
    if (end > cursor) {
        const int start = start_of(tables, entry);
        cursor = upper_bound(tables.entries, cursor, end, entry - start + first_partner(series, start) - 1);
    }
    tables.cursors[index] = cursor;
    counts[index] = end - cursor;
}
