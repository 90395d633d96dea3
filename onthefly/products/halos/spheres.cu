// The distances of the particles in some spheres, and what follows from them. `sphere_search.py` and
// `nfw.py` have the twins.

struct Spheres {
    const uint32* position;
    const int* cells;
    Window window;
    const uint32* centres;
    const double* reaches;
    const int* lows;
    const int* spans;
};

// A tile has some of the lines of cells along z that a sphere spans, from its `lows` on. `visit` gets
// the sphere, and each of their rows with its squared distance.
template <typename Visit>
__device__ inline void for_rows_about(const Tiles& tiles, const Spheres& spheres, Visit visit) {
    int64 sphere = tiles.runs[blockIdx.x];
    int side = spheres.window.per_side;
    const int *low = spheres.lows + 3 * sphere, *span = spheres.spans + 3 * sphere;
    for (int place = tiles.firsts[blockIdx.x]; place < tiles.stops[blockIdx.x]; place++) {
        int plane = wrapped(low[0] + place / span[1], side) - spheres.window.first_plane;
        if (plane < 0 || plane >= spheres.window.plane_count) continue;
        int line = plane * side + wrapped(low[1] + place % span[1], side);
        for (int along = 0; along < span[2]; along++) {
            int cell = line * side + wrapped(low[2] + along, side);
            for (int64 row = spheres.cells[cell] + threadIdx.x; row < spheres.cells[cell + 1]; row += WARP) {
                visit(sphere, row, squared_separation(spheres.position + 3 * row, spheres.centres + 3 * sphere));
            }
        }
    }
}

// Each distance advances its sphere's cursor, and is stored there if that is below `capacity`. So a
// first launch with no capacity counts them.
extern "C" __global__ void list_radii(Tiles tiles, Spheres spheres, uint64* cursors, int64 capacity, float* radii) {
    for_rows_about(tiles, spheres, [&](int64 sphere, int64 row, double square) {
        double radius = sqrt(square);
        if (radius > spheres.reaches[sphere]) return;
        int64 slot = (int64)atomicAdd(&cursors[sphere], 1ull);
        if (slot < capacity) radii[slot] = (float)radius;
    });
}

// The same for words that sort by sphere and row.
extern "C" __global__ void list_rows(Tiles tiles, Spheres spheres, uint64* cursors, int64 capacity, int64* words) {
    for_rows_about(tiles, spheres, [&](int64 sphere, int64 row, double square) {
        if (square > spheres.reaches[sphere] * spheres.reaches[sphere]) return;
        int64 slot = (int64)atomicAdd(&cursors[sphere], 1ull);
        if (slot < capacity) words[slot] = sphere << 32 | row;
    });
}

extern "C" __global__ void separate(Tiles tiles, const uint32* position, const uint32* centres, double unit, double* out) {
    const uint32* centre = centres + 3 * (int64)tiles.runs[blockIdx.x];
    for_tile(tiles, [&](int row) {
        for (int64 index = 3 * (int64)row, axis = 0; axis < 3; axis++) {
            out[index + axis] = (int)(position[index + axis] - centre[axis]) * unit;
        }
    });
}

// The tiles are of the words. Each run of them comes from `radii`, so many rows farther on.
extern "C" __global__ void sphere_words(
    Tiles tiles, const float* radii, const int64* shifts, const int64* spheres, int64* words) {
    int run = tiles.runs[blockIdx.x];
    for_tile(tiles, [&](int row) { words[row] = spheres[run] << 32 | __float_as_int(radii[row + shifts[run]]); });
}

extern "C" __global__ void find_enclosed(Tiles tiles, const float* radii, const int64* starts, double need, uint64* counts) {
    int run = tiles.runs[blockIdx.x], most = 0;
    for_tile(tiles, [&](int row) {
        int count = row - (int)starts[run] + 1;
        double radius = radii[row];
        if (count >= need * (radius * radius * radius)) most = count;
    });
    raise_to(counts + run, most);
}

extern "C" __global__ void sum_nfw_terms(Tiles tiles, const float* radii, const double* inverse_scales, double* parts) {
    double sums[2] = {};
    for_tile(tiles, [&](int row) {
        double outer = 1 / (1 + inverse_scales[tiles.runs[blockIdx.x]] * radii[row]);
        sums[0] += outer, sums[1] += outer * (1 - outer);
    });
    store_part(sums, parts);
}
