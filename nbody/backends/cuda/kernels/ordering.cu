// The canonical order: by cell, by Morton key in the cell, by position, by ID.
//
// A counting sort groups the particles by cell in any order. Each cell is then sorted by key and
// row, and lastly equal keys are put in order, so the result does not depend on the scheduling.
// Only two scans touch a particle whose cell is out of every target's reach.

constexpr int LEAF_SIZE = 16;
constexpr int RUN_LENGTH = 32;  // runs this short are sorted by counting who comes first
constexpr int CROWD = 1024;     // a cell with more has a large block to itself

// The particles that are being sorted: a rank's own, or else its ghosts.
struct Batch {
    Window window;
    int count;
    const uint32* position;
    const uint64* ids;      // null for ghosts
    const bool* is_target;  // likewise
    const bool* is_reached;  // by cell: it or a neighbour has a target
    int* cell_counts;        // 0 for a cell that is not reached
    const int* cell_ends;
    int* places;         // by row: its place in its cell, in no set order, or -1; later by slot: its cell
    int* busy_cells;     // those with more than a leaf; the first entry counts them
    int* crowded_cells;  // likewise those with more than a crowd, which are not among the busy
    uint64* words;       // a Morton key in the high half and a row in the low
    uint64* scratch;
};

__device__ inline int row_of(uint64 word) { return (int)(word & 0xFFFFFFFFu); }

__device__ inline uint32 key_of(uint64 word) { return (uint32)(word >> 32); }

__device__ inline int3 place_in(Window window, const uint32* point) {
    int side = window.per_side, plane = interval_of(point[0], side) - window.first_plane;
    return make_int3(plane < 0 ? plane + side : plane, interval_of(point[1], side), interval_of(point[2], side));
}

__device__ inline int cell_in(Window window, const uint32* point) {
    int3 place = place_in(window, point);
    return (place.x * window.per_side + place.y) * window.per_side + place.z;
}

__device__ inline int cell_of(const Batch& batch, int64 row) {
    return cell_in(batch.window, batch.position + 3 * row);
}

__device__ inline int sorted_count(const Batch& batch) {
    return batch.cell_ends[cell_count(batch.window) - 1];
}

// The ten leading bits of the place inside a cell, each moved to three times its place.
__device__ inline uint32 spread_bits(uint32 coordinate, int side) {
    uint32 bits = coordinate * (uint32)side >> 22;
    bits = (bits | bits << 16) & 0x030000FFu;
    bits = (bits | bits << 8) & 0x0300F00Fu;
    bits = (bits | bits << 4) & 0x030C30C3u;
    return (bits | bits << 2) & 0x09249249u;
}

extern "C" __global__ void count_targets(Batch batch, int* cell_targets) {
    int64 row = thread_number();
    if (row < batch.count && batch.is_target[row]) atomicAdd(&cell_targets[cell_of(batch, row)], 1);
}

extern "C" __global__ void mark_reached_cells(Window window, const int* cell_targets, bool* is_reached) {
    if (thread_number() >= cell_count(window)) return;
    int cell = (int)thread_number(), targets = cell_targets[cell];
    if (targets == 0) {
        int3 place = place_of(cell, window.per_side);
        for_neighbours(window, place, [&](int, int other) { targets |= cell_targets[other]; });
    }
    is_reached[cell] = targets != 0;
}

extern "C" __global__ void count_in_cells(Batch batch) {
    int64 row = thread_number();
    if (row >= batch.count) return;
    int cell = cell_of(batch, row);
    batch.places[row] = batch.is_reached[cell] ? atomicAdd(&batch.cell_counts[cell], 1) : -1;
}

// The last particle of a cell also lists it, if it is busy or crowded.
extern "C" __global__ void group_by_cell(Batch batch) {
    int64 row = thread_number();
    if (row >= batch.count || batch.places[row] < 0) return;
    int cell = cell_of(batch, row), side = batch.window.per_side, place = batch.places[row];
    const uint32* point = batch.position + 3 * row;
    uint64 key = spread_bits(point[0], side) << 2 | spread_bits(point[1], side) << 1 |
                 spread_bits(point[2], side);
    batch.scratch[batch.cell_ends[cell] - 1 - place] = key << 32 | row;
    if (place >= LEAF_SIZE && place == batch.cell_counts[cell] - 1) {
        int* list = place >= CROWD ? batch.crowded_cells : batch.busy_cells;
        list[1 + atomicAdd(list, 1)] = cell;
    }
}

extern "C" __global__ void sort_runs(Batch batch) {
    if (thread_number() >= sorted_count(batch)) return;
    int slot = (int)thread_number();
    uint64 word = batch.scratch[slot];
    int cell = batch.places[slot] = cell_of(batch, row_of(word));
    int end = batch.cell_ends[cell], start = end - batch.cell_counts[cell];
    int place = slot - ((slot - start) & (RUN_LENGTH - 1)), length = min(RUN_LENGTH, end - place);
    const uint64* run = batch.scratch + place;
#pragma unroll 8
    for (int other = 0; other < length; other++) place += run[other] < word;
    batch.words[place] = word;
}

// Writes `count` words of the merger of two sorted runs, from its `first` on. A bisection finds
// how many of each run come before those.
__device__ inline void merge_part(const uint64* left, int left_length, const uint64* right,
                                  int right_length, int first, int count, uint64* merged) {
    int low = max(0, first - right_length), high = min(first, left_length);
    while (low < high) {
        int middle = (low + high) >> 1;
        if (left[middle] < right[first - 1 - middle]) low = middle + 1;
        else high = middle;
    }
    int in_left = low, in_right = first - low;
#pragma unroll 1
    for (int place = first; place < first + count; place++) {
        uint64 one = in_left < left_length ? left[in_left] : ~0ull;
        uint64 other = in_right < right_length ? right[in_right] : ~0ull;
        merged[place] = one < other ? one : other;
        in_left += one < other, in_right += one >= other;
    }
}

// One block for each cell. Each thread merges a part, whose length divides every run's.
extern "C" __global__ void merge_runs(Batch batch, const int* list) {
    for (int entry = blockIdx.x; entry < list[0]; entry += gridDim.x) {
        int cell = list[1 + entry], count = batch.cell_counts[cell], part = 1;
        if (count <= RUN_LENGTH) continue;
        while (part < RUN_LENGTH && part * (int)blockDim.x < count) part *= 2;
        int start = batch.cell_ends[cell] - count;
        uint64 *from = batch.words + start, *to = batch.scratch + start;
        for (int length = RUN_LENGTH; length < count; length *= 2) {
            for (int first = threadIdx.x * part; first < count; first += blockDim.x * part) {
                int left = first & -(2 * length), right = min(left + length, count);
                merge_part(from + left, right - left, from + right, min(length, count - right),
                           first - left, min(part, count - first), to + left);
            }
            __syncthreads();
            uint64* merged = to;
            to = from;
            from = merged;
        }
        if (from != batch.words + start) {
#pragma unroll 1
            for (int index = threadIdx.x; index < count; index += blockDim.x) to[index] = from[index];
        }
    }
}

// Of two different rows with the same key.
__device__ inline bool precedes(const Batch& batch, int64 row, int64 other) {
    for (int axis = 0; axis < 3; axis++) {
        uint32 mine = batch.position[3 * row + axis], theirs = batch.position[3 * other + axis];
        if (mine != theirs) return mine < theirs;
    }
    if (batch.ids && batch.ids[row] != batch.ids[other]) return batch.ids[row] < batch.ids[other];
    return row < other;
}

// Where the word in a sorted slot belongs once equal keys are in order. They are rare.
__device__ inline int canonical_slot(const Batch& batch, int slot) {
    uint64 word = batch.words[slot];
    auto is_tied = [&](int other) {
        return key_of(batch.words[other]) == key_of(word) && batch.places[other] == batch.places[slot];
    };
    int place = slot, count = sorted_count(batch);
    for (int other = slot - 1; other >= 0 && is_tied(other); other--) {
        place -= precedes(batch, row_of(word), row_of(batch.words[other]));
    }
    for (int other = slot + 1; other < count && is_tied(other); other++) {
        place += precedes(batch, row_of(batch.words[other]), row_of(word));
    }
    return place;
}
