// Kicks, drifts, and the scans over particles that go with them. See `Backend` for each.
//
// The scans run on a fixed grid, and pass through shared memory to spare global atomics.

constexpr int RUNGS = 17;

// By rung. Passed by value, so that a sub-step copies nothing to the device.
struct Kicks {
    double closing[RUNGS];
    double opening[RUNGS];
    double limits[RUNGS];
    int shallowest;
    int last;
};

__device__ inline float squared_length(const float* vector) {
    return vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
}

__device__ inline void raise_to_greatest(int* result, int& of_block, int mine) {
    if (threadIdx.x == 0) of_block = 0;
    __syncthreads();
    atomicMax(&of_block, mine);
    __syncthreads();
    if (threadIdx.x == 0) atomicMax(result, of_block);
}

extern "C" __global__ void drift(uint32* position, const float* momentum, int64 size, double factor) {
    int64 index = thread_number();
    if (index < size) position[index] += (uint32)displacement(momentum[index], factor);
}

extern "C" __global__ void kick(float* momentum, const float* force, int64 size, float factor) {
    int64 index = thread_number();
    if (index < size) momentum[index] += factor * force[index];
}

extern "C" __global__ void kick_rungs(
    float* momentum, const float* force, uint8* rung, int count, Kicks kicks, int* deepest) {
    __shared__ int of_block;
    int mine = 0;
    for (int64 row = thread_number(); row < count; row += thread_total()) {
        int chosen = rung[row];
        if (chosen >= kicks.shallowest) {
            double square = squared_length(force + 3 * row), closing = kicks.closing[chosen];
            chosen = kicks.shallowest;
            while (chosen < kicks.last && square > kicks.limits[chosen] * kicks.limits[chosen]) chosen++;
            float factor = (float)(closing + kicks.opening[chosen]);
            for (int64 index = 3 * row; index < 3 * row + 3; index++) {
                momentum[index] += factor * force[index];
            }
            rung[row] = (uint8)chosen;
        }
        mine = max(mine, chosen);
    }
    raise_to_greatest(deepest, of_block, mine);
}

extern "C" __global__ void kick_by_rung(
    float* momentum, const float* force, const uint8* rung, int count, Kicks kicks) {
    int64 row = thread_number();
    if (row >= count || rung[row] < kicks.shallowest) return;
    float factor = (float)kicks.closing[rung[row]];
    for (int64 index = 3 * row; index < 3 * row + 3; index++) momentum[index] += factor * force[index];
}

// `sums` is the sum, and then the number of values that are not finite.
extern "C" __global__ void sum_of_squares(
    const float* values, int64 size, double inverse_unit, uint64* sums) {
    __shared__ uint64 of_block;
    uint64 mine = 0;
    for (int64 index = thread_number(); index < size; index += thread_total()) {
        double scaled = values[index] * inverse_unit, square = scaled * scaled;
        if (!(square <= 1.7976931348623157e308)) atomicAdd(&sums[1], 1ull);
        mine += square < 4294967296.0 ? (uint64)square : 1ull << 32;
    }
    if (threadIdx.x == 0) of_block = 0;
    __syncthreads();
    atomicAdd(&of_block, mine);
    __syncthreads();
    if (threadIdx.x == 0) atomicAdd(&sums[0], of_block);
}

// Floats that are not negative are ordered as their bits are.
extern "C" __global__ void greatest_square(const float* vectors, int count, int* bits) {
    __shared__ int of_block;
    float mine = 0;
    for (int64 row = thread_number(); row < count; row += thread_total()) {
        mine = fmaxf(mine, squared_length(vectors + 3 * row));
    }
    raise_to_greatest(bits, of_block, __float_as_int(mine));
}
