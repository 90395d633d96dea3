// What is asked of all a rank's particles, so that only the answers leave. See `Backend` for each.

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
    int low = 0, high = wanted_count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (wanted[middle] < ids[row]) low = middle + 1;
        else high = middle;
    }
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

// One block for each sphere. Each distance advances its sphere's cursor, and is stored there if
// that is below `capacity`. So a first launch with none counts them.
extern "C" __global__ void list_radii(
    const uint32* position, const int* cells, Window window, const uint32* centres,
    const double* reaches, int spheres, uint64* cursors, int64 capacity, float* radii) {
    int side = window.per_side;
    for (int64 sphere = blockIdx.x; sphere < spheres; sphere += gridDim.x) {
        const uint32* centre = centres + 3 * sphere;
        double reach = reaches[sphere], scale = side / 4294967296.0;
        int lows[3], spans[3];
        for (int axis = 0; axis < 3; axis++) {
            lows[axis] = (int)floor((centre[axis] - reach - 2) * scale);
            spans[axis] = min((int)floor((centre[axis] + reach + 2) * scale) + 1 - lows[axis], side);
        }
        for (int64 place = 0; place < (int64)spans[0] * spans[1] * spans[2]; place++) {
            int plane = wrapped(lows[0] + (int)(place / spans[2] / spans[1]), side);
            plane -= window.first_plane;
            if (plane < 0 || plane >= window.plane_count) continue;
            int line = plane * side + wrapped(lows[1] + (int)(place / spans[2] % spans[1]), side);
            int cell = line * side + wrapped(lows[2] + (int)(place % spans[2]), side);
            for (int64 row = cells[cell] + threadIdx.x; row < cells[cell + 1]; row += blockDim.x) {
                const uint32* point = position + 3 * row;
                double x = (int)(point[0] - centre[0]), y = (int)(point[1] - centre[1]);
                double z = (int)(point[2] - centre[2]), radius = sqrt(x * x + y * y + z * z);
                if (radius > reach) continue;
                int64 slot = (int64)atomicAdd(&cursors[sphere], 1ull);
                if (slot < capacity) radii[slot] = (float)radius;
            }
        }
    }
}

extern "C" __global__ void count_slice(
    const uint32* position, int count, int64 depth, int pixels, int* picture) {
    if (thread_number() >= count) return;
    const uint32* point = position + 3 * thread_number();
    int pixel = interval_of(point[0], pixels) * pixels + interval_of(point[1], pixels);
    if (point[2] < depth) atomicAdd(&picture[pixel], 1);
}
