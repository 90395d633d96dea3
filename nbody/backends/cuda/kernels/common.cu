// What every kernel file uses. It comes first in each module: the stepper's, and each product's.
//
// They are compiled with --fmad=false: the arithmetic is as written, and fused only in fmaf.
// `launch.py` reads the parameters of kernels and the fields of structs from this text, so those
// keep to the form "type name".

typedef unsigned char uint8;
typedef unsigned int uint32;
typedef long long int64;
typedef unsigned long long uint64;

constexpr double PI = 3.14159265358979323846;

// See `nbody.kernels.cells.CellWindow`.
struct Window {
    int per_side;
    int first_plane;
    int plane_count;
};

__device__ inline int64 thread_number() { return (int64)blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int64 thread_total() { return (int64)gridDim.x * blockDim.x; }

__device__ inline int cell_count(Window window) {
    return window.plane_count * window.per_side * window.per_side;
}

// A grid index that is at most one box outside, brought back in.
__device__ inline int wrapped(int index, int side) {
    return index < 0 ? index + side : index >= side ? index - side : index;
}

// Which of `side` intervals a fixed-point coordinate lies in.
__device__ inline int interval_of(uint32 coordinate, int side) {
    return (int)((uint64)coordinate * side >> 32);
}

// How far through that interval it lies, from 0 to 1.
__device__ inline float fraction_of(uint32 coordinate, int side) {
    return (float)(coordinate * (uint32)side) * (1.0f / 4294967296.0f);
}

// The cells around a cell, and the cell itself, are its neighbours 0 to 26.
constexpr int NEIGHBOURS = 27;

__device__ inline int3 offset_of(int neighbour) {
    return make_int3(neighbour / 9 - 1, neighbour / 3 % 3 - 1, neighbour % 3 - 1);
}

// A cell by its plane in the window, its row and its column.
__device__ inline int3 place_of(int cell, int side) {
    int line = cell / side, plane = line / side;
    return make_int3(plane, line - plane * side, cell - line * side);
}

// Of a cell that is not a ghost's.
__device__ inline int neighbour_of(int3 place, int neighbour, int side) {
    int3 offset = offset_of(neighbour);
    int line = wrapped(place.x + offset.x, side) * side + wrapped(place.y + offset.y, side);
    return line * side + wrapped(place.z + offset.z, side);
}

// Calls `work(neighbour, cell)` for all 27. A ghost's own plane stands in for one that is beyond the
// window.
template <class Work> __device__ inline void for_neighbours(Window window, int3 place, Work work) {
    int side = window.per_side, planes[3], rows[3], columns[3];
#pragma unroll
    for (int step = 0; step < 3; step++) {
        int plane = wrapped(place.x + step - 1, side);
        planes[step] = (plane < window.plane_count ? plane : place.x) * side * side;
        rows[step] = wrapped(place.y + step - 1, side) * side;
        columns[step] = wrapped(place.z + step - 1, side);
    }
#pragma unroll
    for (int neighbour = 0; neighbour < NEIGHBOURS; neighbour++) {
        work(neighbour, planes[neighbour / 9] + rows[neighbour / 3 % 3] + columns[neighbour % 3]);
    }
}

__device__ inline uint32 rotated(uint32 word, int bits) { return word << bits | word >> (32 - bits); }

// `nbody.kernels.random.hash_of`.
__device__ inline uint32 hash_of(uint64 identity) {
    uint32 state = 0xBEEFu;
    for (int half = 0; half < 2; half++) {
        state ^= rotated((uint32)(identity >> 32 * half) * 0xCC9E2D51u, 15) * 0x1B873593u;
        state = rotated(state, 13) * 5u + 0xE6546B64u;
    }
    state ^= 8u;
    state = (state ^ state >> 16) * 0x85EBCA6Bu;
    state = (state ^ state >> 13) * 0xC2B2AE35u;
    return state ^ state >> 16;
}

__device__ inline int64 displacement(float momentum, double factor) {
    return __double2ll_rn(momentum * factor);
}

// The squared periodic distance between two fixed-point positions.
__device__ inline double squared_separation(const uint32* one, const uint32* other) {
    double x = (int)(one[0] - other[0]), y = (int)(one[1] - other[1]), z = (int)(one[2] - other[2]);
    return x * x + y * y + z * z;
}

// How many of some ascending values are less than `wanted`.
template <class T> __device__ inline int count_below(const T* values, int count, T wanted) {
    int low = 0, high = count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (values[middle] < wanted) low = middle + 1;
        else high = middle;
    }
    return low;
}

// The rest is for blocks of one warp.
constexpr int WARP = 32;

// A bit for each thread that says yes.
__device__ inline uint32 ballot(bool vote) { return __ballot_sync(0xFFFFFFFFu, vote); }

// Every thread gets the same result, from an order that is fixed.
template <class T, class Join> __device__ inline T across_warp(T value, Join join) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value = join(value, __shfl_xor_sync(0xFFFFFFFFu, value, distance));
    }
    return value;
}

template <class T> __device__ inline T warp_sum(T value) {
    return across_warp(value, [](T one, T other) { return one + other; });
}

template <class T> __device__ inline T warp_max(T value) {
    return across_warp(value, [](T one, T other) { return one > other ? one : other; });
}

__device__ inline void raise_to(uint64* greatest, uint64 mine) {
    mine = warp_max(mine);
    if (threadIdx.x == 0 && mine) atomicMax(greatest, mine);
}

// Runs of rows, such as halos, cut into tiles that have a block each. See `launch.Tiles`.
struct Tiles {
    const int* runs;
    const int* firsts;
    const int* stops;
};

template <class Work> __device__ inline void for_tile(const Tiles& tiles, Work work) {
    for (int row = tiles.firsts[blockIdx.x] + threadIdx.x; row < tiles.stops[blockIdx.x]; row += WARP) work(row);
}

// Adds up the threads' sums, as this tile's part.
template <int WIDTH> __device__ inline void store_part(const double (&sums)[WIDTH], double* parts) {
#pragma unroll
    for (int column = 0; column < WIDTH; column++) {
        double total = warp_sum(sums[column]);
        if (threadIdx.x == 0) parts[(int64)blockIdx.x * WIDTH + column] = total;
    }
}

// `starts` are each run's first tile.
extern "C" __global__ void add_parts(const double* parts, const int64* starts, int runs, int width, double* sums) {
    int64 run = thread_number() / width, column = thread_number() % width;
    if (run >= runs) return;
    double total = 0;
    for (int64 tile = starts[run]; tile < starts[run + 1]; tile++) total += parts[tile * width + column];
    sums[thread_number()] = total;
}
