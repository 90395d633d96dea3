// A picture of the particles in a slice. `slices.py` has its twin.

extern "C" __global__ void count_slice(
    const uint32* position, int count, int64 depth, int pixels, int* picture) {
    if (thread_number() >= count) return;
    const uint32* point = position + 3 * thread_number();
    int pixel = interval_of(point[0], pixels) * pixels + interval_of(point[1], pixels);
    if (point[2] < depth) atomicAdd(&picture[pixel], 1);
}
