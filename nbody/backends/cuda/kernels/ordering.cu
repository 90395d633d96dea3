// The canonical order: by cell, by Morton key in the cell, by position, by ID.
//
// A counting sort groups the particles by cell in any order. Each cell is then sorted by
// comparison, under an order with no ties, so the result does not depend on the scheduling.

constexpr int LEAF_SIZE = 16;
constexpr int RUN_LENGTH = 32;  // runs this short are sorted by counting who comes first
constexpr int CROWD = 1024;     // a cell with more is sorted by this many threads

// The particles that are being sorted: a rank's own, or else its ghosts.
struct Batch {
    Window window;
    int count;
    const uint32* position;
    const uint64* ids;      // null for ghosts
    const bool* is_target;  // likewise
    int* cell_counts;       // 0 for a cell that is out of every target's reach
    const int* cell_ends;
    int* busy_cells;     // those with more than a leaf; the first entry counts them
    int* crowded_cells;  // likewise those with more than a crowd, which are not among the busy
    uint64* words;       // a Morton key in the high half and a row in the low
    uint64* scratch;
};

__device__ inline int row_of(uint64 word) { return (int)(word & 0xFFFFFFFFu); }

__device__ inline int cell_in(Window window, const uint32* point) {
    int side = window.per_side;
    int plane = wrapped(interval_of(point[0], side) - window.first_plane, side);
    return (plane * side + interval_of(point[1], side)) * side + interval_of(point[2], side);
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

__device__ inline bool precedes(const Batch& batch, uint64 word, uint64 other) {
    if (word >> 32 != other >> 32 || word == other) return word < other;
    int64 row = row_of(word), other_row = row_of(other);
    for (int axis = 0; axis < 3; axis++) {
        uint32 mine = batch.position[3 * row + axis], theirs = batch.position[3 * other_row + axis];
        if (mine != theirs) return mine < theirs;
    }
    if (batch.ids && batch.ids[row] != batch.ids[other_row]) {
        return batch.ids[row] < batch.ids[other_row];
    }
    return row < other_row;
}

extern "C" __global__ void count_in_cells(Batch batch, int* cell_targets) {
    int64 row = thread_number();
    if (row >= batch.count) return;
    int cell = cell_of(batch, row);
    atomicAdd(&batch.cell_counts[cell], 1);
    if (batch.is_target && batch.is_target[row]) atomicAdd(&cell_targets[cell], 1);
}

extern "C" __global__ void drop_unreached_cells(Batch batch, const int* cell_targets) {
    int cells = cell_count(batch.window);
    if (thread_number() >= cells) return;
    int cell = (int)thread_number();
    if (batch.cell_counts[cell] == 0) return;
    bool reached = cell_targets[cell] > 0;
    for (int neighbour = 0; neighbour < NEIGHBOURS && !reached; neighbour++) {
        int64 other = neighbour_of(cell, neighbour, batch.window.per_side);
        reached = other < cells && cell_targets[other] > 0;
    }
    if (!reached) {
        batch.cell_counts[cell] = 0;
    } else if (batch.cell_counts[cell] > LEAF_SIZE) {
        int* list = batch.cell_counts[cell] > CROWD ? batch.crowded_cells : batch.busy_cells;
        list[1 + atomicAdd(list, 1)] = cell;
    }
}

extern "C" __global__ void group_by_cell(Batch batch, int* cursors) {
    int64 row = thread_number();
    if (row >= batch.count) return;
    int cell = cell_of(batch, row), side = batch.window.per_side;
    if (batch.cell_counts[cell] == 0) return;
    const uint32* point = batch.position + 3 * row;
    uint64 key = spread_bits(point[0], side) << 2 | spread_bits(point[1], side) << 1 |
                 spread_bits(point[2], side);
    batch.scratch[batch.cell_ends[cell] - 1 - atomicAdd(&cursors[cell], 1)] = key << 32 | row;
}

extern "C" __global__ void sort_runs(Batch batch) {
    if (thread_number() >= sorted_count(batch)) return;
    int slot = (int)thread_number();
    uint64 word = batch.scratch[slot];
    int cell = cell_of(batch, row_of(word));
    int end = batch.cell_ends[cell], start = end - batch.cell_counts[cell];
    int first = slot - (slot - start) % RUN_LENGTH, place = first;
    for (int other = first; other < min(first + RUN_LENGTH, end); other++) {
        place += precedes(batch, batch.scratch[other], word);
    }
    batch.words[place] = word;
}

// One block for each cell. A word's place in a merged run is its place in its own run, plus
// the number of words before it in the other.
extern "C" __global__ void __launch_bounds__(CROWD) merge_runs(Batch batch, const int* list) {
    for (int entry = blockIdx.x; entry < list[0]; entry += gridDim.x) {
        int cell = list[1 + entry];
        int count = batch.cell_counts[cell], start = batch.cell_ends[cell] - count;
        uint64 *from = batch.words + start, *to = batch.scratch + start;
        for (int length = RUN_LENGTH; length < count; length *= 2) {
            for (int index = threadIdx.x; index < count; index += blockDim.x) {
                int own = index & -length, other = own ^ length;
                int low = other, high = other + min(length, count - other);
                while (low < high) {
                    int middle = low + (high - low) / 2;
                    if (precedes(batch, from[middle], from[index])) low = middle + 1;
                    else high = middle;
                }
                to[min(own, other) + (index - own) + (low - other)] = from[index];
            }
            __syncthreads();
            uint64* merged = to;
            to = from;
            from = merged;
        }
        if (from != batch.words + start) {
            for (int index = threadIdx.x; index < count; index += blockDim.x) to[index] = from[index];
        }
    }
}
