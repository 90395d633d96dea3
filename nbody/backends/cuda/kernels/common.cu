// What every kernel file uses. The files are joined into one module, with this one first.
//
// They are compiled with --fmad=false: the arithmetic is as written, and fused only in fmaf.
// `launch.py` reads the parameters of kernels and the fields of structs from this text, so those
// keep to the form "type name".

typedef unsigned char uint8;
typedef unsigned int uint32;
typedef long long int64;
typedef unsigned long long uint64;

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

// The result is beyond the window if the cell is a ghost's and the offset leads outwards.
__device__ inline int64 neighbour_of(int cell, int neighbour, int side) {
    int3 offset = offset_of(neighbour);
    int64 plane = wrapped(cell / (side * side) + offset.x, side);
    int row = wrapped(cell / side % side + offset.y, side);
    return (plane * side + row) * side + wrapped(cell % side + offset.z, side);
}
