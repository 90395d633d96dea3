// Select the particle images that a light cone passes during a drift.

// From exact integers, so that the end of one drift and the start of the next give the same bits.
__device__ inline double squared_distance(const int64* point, const int64* shift) {
    double x = (double)(point[0] + shift[0]), y = (double)(point[1] + shift[1]);
    double z = (double)(point[2] + shift[2]);
    return x * x + y * y + z * z;
}

// Lists row * 2^32 + image, in no set order. All are counted, though only `capacity` are stored.
extern "C" __global__ void cone_crossings(
    const uint32* position, const float* momentum, int count, double factor, const int64* shifts,
    int images, double outer_squared, double inner_squared, int64 capacity, uint64* found,
    int64* crossings) {
    int64 row = thread_number(), start[3], end[3];
    if (row >= count) return;
    for (int axis = 0; axis < 3; axis++) {
        start[axis] = position[3 * row + axis];
        end[axis] = start[axis] + displacement(momentum[3 * row + axis], factor);
    }
    for (int image = 0; image < images; image++) {
        const int64* shift = shifts + 3 * image;
        if (squared_distance(start, shift) < outer_squared &&
            squared_distance(end, shift) >= inner_squared) {
            int64 place = (int64)atomicAdd(found, 1ull);
            if (place < capacity) crossings[place] = row << 32 | image;
        }
    }
}
