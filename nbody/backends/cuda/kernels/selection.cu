// What is asked of all a rank's particles, so that only the answers leave. See `Backend` for each.

extern "C" __global__ void mark_above(const float* values, float bound, int count, bool* marks) {
    int64 row = thread_number();
    if (row < count) marks[row] = values[row] > bound;
}

extern "C" __global__ void mark_sampled(const uint64* ids, int64 bound, int count, bool* marks) {
    int64 row = thread_number();
    if (row < count) marks[row] = (int64)hash_of(ids[row]) < bound;
}

extern "C" __global__ void mark_among(
    const uint64* ids, const uint64* wanted, int wanted_count, int count, bool* marks) {
    int64 row = thread_number();
    if (row >= count) return;
    int low = count_below(wanted, wanted_count, ids[row]);
    marks[row] = low < wanted_count && wanted[low] == ids[row];
}

extern "C" __global__ void find_cell_offsets(
    const uint32* position, int count, Window window, int* offsets) {
    int64 cell = thread_number();
    if (cell > cell_count(window)) return;
    int low = 0, high = count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (cell_in(window, position + 3 * (int64)middle) < cell) low = middle + 1;
        else high = middle;
    }
    offsets[cell] = low;
}

extern "C" __global__ void greatest_gap(const int* offsets, int cells, int* greatest) {
    __shared__ int of_block;
    int mine = 0;
    for (int64 cell = thread_number(); cell < cells; cell += thread_total()) {
        mine = max(mine, offsets[cell + 1] - offsets[cell]);
    }
    raise_to_greatest(greatest, of_block, mine);
}
