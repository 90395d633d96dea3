// The distances of the particles in some spheres. `sphere_search.py` has its twin.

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
