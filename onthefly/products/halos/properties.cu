// The sums over halos' members from which their columns follow. `properties.py` and `kinematics.py`
// have the twins. Radii are compared in single precision here.

constexpr int CENTRE_SUMS = 7;    // the offset from the first member, the velocity, and the weight
constexpr int MOMENT_SUMS = 24;   // two counts, the four of `Sums.speeds`, and three triangles
constexpr int MOTION_SUMS = 3;

struct Members {
    const uint32* position;
    const float* velocity;
    const int* offsets;
    const double* centres;  // `CENTRE_SUMS` for each halo
    int64* words;           // the halo, and the bits of a radius
};

// See `properties.Sums`.
struct Sums {
    double* centre;
    float* frame;
    float* radii;
    float* peak;
    float* speeds;
    float* tensors;
};

// A member's position and velocity about its halo's centre. Returns its radius.
__device__ inline double about_centre(const Members& members, int halo, int64 row, double* x, double* v) {
    const double* sums = members.centres + (int64)CENTRE_SUMS * halo;
    const uint32* origin = members.position + 3 * (int64)members.offsets[halo];
    for (int axis = 0; axis < 3; axis++) {
        x[axis] = (int)(members.position[3 * row + axis] - origin[axis]) - sums[axis] / sums[6];
        v[axis] = members.velocity[3 * row + axis] - sums[3 + axis] / sums[6];
    }
    return sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
}

// Once the words are sorted: of the member that has so many inside it.
__device__ inline float radius_beyond(const Members& members, int halo, int64 inside) {
    return __int_as_float((int)members.words[members.offsets[halo] + inside]);
}

extern "C" __global__ void sum_centres(Tiles tiles, Members members, const bool* defines_centre, double* parts) {
    const uint32* origin = members.position + 3 * (int64)members.offsets[tiles.runs[blockIdx.x]];
    double sums[CENTRE_SUMS] = {};
    for_tile(tiles, [&](int64 row) {
        if (!defines_centre[row]) return;
        for (int axis = 0; axis < 3; axis++) {
            sums[axis] += (int)(members.position[3 * row + axis] - origin[axis]);
            sums[3 + axis] += members.velocity[3 * row + axis];
        }
        sums[6] += 1;
    });
    store_part(sums, parts);
}

extern "C" __global__ void member_words(Tiles tiles, Members members) {
    int halo = tiles.runs[blockIdx.x];
    for_tile(tiles, [&](int row) {
        double x[3], v[3];
        members.words[row] = (int64)halo << 32 | __float_as_int((float)about_centre(members, halo, row, x, v));
    });
}

// The bits of the greatest count over radius, and below them the complement of that count.
extern "C" __global__ void find_peaks(Tiles tiles, Members members, int most_skipped, uint64* peaks) {
    int halo = tiles.runs[blockIdx.x], first = members.offsets[halo];
    int skipped = min((members.offsets[halo + 1] - first) / 10, most_skipped);
    uint64 best = 0;
    for_tile(tiles, [&](int row) {
        int inside = row - first;
        float radius = radius_beyond(members, halo, inside);
        if (inside < max(skipped, 1) || radius == 0) return;
        uint64 word = (uint64)__float_as_int((float)((double)inside / radius)) << 32 | ~(uint32)inside;
        best = word > best ? word : best;
    });
    raise_to(peaks + halo, best);
}

__device__ inline void add_outer(double* sums, const double* x, double weight) {
    sums[0] += x[0] * x[0] * weight, sums[1] += x[1] * x[0] * weight, sums[2] += x[1] * x[1] * weight;
    sums[3] += x[2] * x[0] * weight, sums[4] += x[2] * x[1] * weight, sums[5] += x[2] * x[2] * weight;
}

extern "C" __global__ void sum_inner_moments(Tiles tiles, Members members, double* parts) {
    int halo = tiles.runs[blockIdx.x];
    int64 count = members.offsets[halo + 1] - members.offsets[halo];
    float outer = radius_beyond(members, halo, 9 * count / 10), half = radius_beyond(members, halo, count / 2);
    double sums[MOMENT_SUMS] = {};
    for_tile(tiles, [&](int row) {
        double x[3], v[3], radius = about_centre(members, halo, row, x, v);
        if ((float)radius >= outer) return;
        double inverse_square = radius > 0 ? 1 / (radius * radius) : 0, in_half = (float)radius < half;
        double square = v[0] * v[0] + v[1] * v[1] + v[2] * v[2], radial = x[0] * v[0] + x[1] * v[1] + x[2] * v[2];
        sums[0] += 1, sums[1] += in_half;
        sums[2] += sqrt(square), sums[3] += radial * radial * inverse_square;
        sums[4] += sqrt(square) * in_half, sums[5] += square * in_half;
        add_outer(sums + 6, x, 1), add_outer(sums + 12, x, inverse_square), add_outer(sums + 18, v, 1);
    });
    store_part(sums, parts);
}

// One thread for each halo. `fractions` has a numerator and a denominator for each percentile.
extern "C" __global__ void finish_sums(Members members, int halos, const double* moments, const uint64* peaks,
                                       const int64* fractions, int percentiles, Sums sums) {
    int64 halo = thread_number();
    if (halo >= halos) return;
    int64 count = members.offsets[halo + 1] - members.offsets[halo];
    const double *centre = members.centres + CENTRE_SUMS * halo, *own = moments + MOMENT_SUMS * halo;
    for (int axis = 0; axis < 3; axis++) {
        sums.centre[3 * halo + axis] = centre[axis] / centre[6];
        sums.frame[3 * halo + axis] = (float)(centre[3 + axis] / centre[6]);
    }
    for (int index = 0; index <= percentiles; index++) {
        int64 inside = index < percentiles ? count * fractions[2 * index] / fractions[2 * index + 1] : count - 1;
        sums.radii[(percentiles + 1) * halo + index] = radius_beyond(members, (int)halo, inside);
    }
    sums.peak[2 * halo] = __int_as_float((int)(peaks[halo] >> 32));
    sums.peak[2 * halo + 1] = peaks[halo] ? radius_beyond(members, (int)halo, (int)~peaks[halo]) : 0;
    for (int index = 0; index < 4; index++) sums.speeds[4 * halo + index] = (float)(own[2 + index] / fmax(own[index / 2], 1.0));
    for (int index = 0; index < 27; index++) {
        int i = index / 3 % 3, j = index % 3;
        double sum = j <= i ? own[6 + index / 9 * 6 + i * (i + 1) / 2 + j] : 0;
        sums.tensors[27 * halo + index] = (float)(sum / fmax(own[0], 1.0));
    }
}

extern "C" __global__ void sum_angular_momenta(Tiles tiles, const uint32* position, const float* velocity,
                                               const uint32* centres, const float* frames, double* parts) {
    int64 halo = tiles.runs[blockIdx.x];
    double sums[MOTION_SUMS] = {};
    for_tile(tiles, [&](int64 row) {
        double x[3], v[3];
        for (int axis = 0; axis < 3; axis++) {
            x[axis] = (int)(position[3 * row + axis] - centres[3 * halo + axis]);
            v[axis] = velocity[3 * row + axis] - frames[3 * halo + axis];
        }
        sums[0] += x[1] * v[2] - x[2] * v[1], sums[1] += x[2] * v[0] - x[0] * v[2];
        sums[2] += x[0] * v[1] - x[1] * v[0];
    });
    store_part(sums, parts);
}
