// Choose, pack and move the rows that travel between ranks. See `Backend` for each.

constexpr int MOST_COLUMNS = 8;

// A record holds one row of each column, each padded to whole words of four bytes.
struct Columns {
    void* starts[MOST_COLUMNS];
    int row_bytes[MOST_COLUMNS];
    int column_count;
    int record_words;
};

__device__ inline void copy_bytes(void* to, const void* from, int size) {
    if (size % 4) {
#pragma unroll 1
        for (int index = 0; index < size; index++) ((uint8*)to)[index] = ((const uint8*)from)[index];
    } else {
#pragma unroll 1
        for (int index = 0; index < size / 4; index++) ((uint32*)to)[index] = ((const uint32*)from)[index];
    }
}

// Calls `work(start, bytes)` for one row of each column. Unrolled, the columns stay in registers.
template <class Work> __device__ inline void for_columns(const Columns& columns, int64 row, Work work) {
#pragma unroll
    for (int column = 0; column < MOST_COLUMNS; column++) {
        if (column == columns.column_count) break;
        int size = columns.row_bytes[column];
        work((uint8*)columns.starts[column] + row * size, size);
    }
}

extern "C" __global__ void pack_rows(Columns columns, const int* rows, int count, uint32* records) {
    if (thread_number() >= count) return;
    uint32* record = records + thread_number() * columns.record_words;
    for_columns(columns, rows[thread_number()], [&](uint8* value, int size) {
        copy_bytes(record, value, size);
        record += (size + 3) / 4;
    });
}

extern "C" __global__ void unpack_rows(Columns columns, const uint32* records, int count) {
    if (thread_number() >= count) return;
    const uint32* record = records + thread_number() * columns.record_words;
    for_columns(columns, thread_number(), [&](uint8* value, int size) {
        copy_bytes(value, record, size);
        record += (size + 3) / 4;
    });
}

// The two kernels of `Backend.remove_rows`. `kept` rows remain. `tail` has a flag for each of the
// others, set if it leaves; and then the number of holes listed, and of those filled.
extern "C" __global__ void list_holes(const int* leaving, int count, int kept, int* tail, int* holes) {
    if (thread_number() >= count) return;
    int row = leaving[thread_number()];
    if (row >= kept) tail[row - kept] = 1;
    else holes[atomicAdd(&tail[count], 1)] = row;
}

extern "C" __global__ void fill_holes(Columns columns, int count, int kept, int* tail, const int* holes) {
    if (thread_number() >= count || tail[thread_number()]) return;
    int hole = holes[atomicAdd(&tail[count + 1], 1)];
    int64 distance = kept + thread_number() - hole;
    for_columns(columns, hole, [&](uint8* value, int size) {
        copy_bytes(value, value + distance * size, size);
    });
}

// The two kernels of `Backend.rim_rows`, for the slab of planes from `first` up to `stop`. This
// gives each row its place among those of its plane, or -1. Nearly all are in the two planes at
// either face, whose places are counted in shared memory first.
extern "C" __global__ void place_in_planes(
    const uint32* position, int count, int per_side, int first, int stop, int* counts, int* places) {
    __shared__ int of_block[4];
    int64 row = thread_number();
    int plane = row < count ? interval_of(position[3 * row], per_side) : -1, place = -1, face = -1;
    if (threadIdx.x < 4) of_block[threadIdx.x] = 0;
    __syncthreads();
    if (plane >= 0 && (plane <= first || plane >= stop - 1)) {
        if (plane == first - 1 || plane == first) face = plane - first + 1;
        else if (plane == stop - 1 || plane == stop) face = plane - stop + 3;
        place = face < 0 ? atomicAdd(&counts[plane], 1) : atomicAdd(&of_block[face], 1);
    }
    __syncthreads();
    if (threadIdx.x < 4 && of_block[threadIdx.x]) {
        int own = threadIdx.x, its_plane = own < 2 ? first - 1 + own : stop - 3 + own;
        of_block[own] = atomicAdd(&counts[its_plane], of_block[own]);
    }
    __syncthreads();
    if (row < count) places[row] = face < 0 ? place : of_block[face] + place;
}

extern "C" __global__ void list_by_plane(
    const uint32* position, int count, int per_side, const int* places, const int64* starts, int* rows) {
    int64 row = thread_number();
    if (row >= count || places[row] < 0) return;
    rows[starts[interval_of(position[3 * row], per_side)] + places[row]] = (int)row;
}

// One block for each line of `width` words. See `Memory.pack_lines` and `unpack_lines`.
extern "C" __global__ void pack_lines(const float* table, const int64* places, int width, float* lines) {
    const float* from = table + places[blockIdx.x] * width;
    float* to = lines + (int64)blockIdx.x * width;
    for (int index = threadIdx.x; index < width; index += blockDim.x) to[index] = from[index];
}

extern "C" __global__ void unpack_lines(float* table, const int64* places, int width, const float* lines) {
    const float* from = lines + (int64)blockIdx.x * width;
    float* to = table + places[blockIdx.x] * width;
    for (int index = threadIdx.x; index < width; index += blockDim.x) to[index] = from[index];
}
