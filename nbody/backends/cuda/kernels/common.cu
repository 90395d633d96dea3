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
