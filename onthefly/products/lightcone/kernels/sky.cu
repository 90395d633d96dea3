// Follow the images of particles onto a light cone, and count them by pixel.
//
// The arithmetic is that of `onthefly.products.lightcone.kernels.sky`, which explains it, and gives the same bits.

constexpr int CONE_THREADS = 128;

struct ShellBins {
    double per_length;
    double low;
    double top;
    double first_pixel;
    double pixels;
};

struct Cone {
    double factor;
    double outer;
    double inner;
    double fractions[6];
    double farthest;
    double nearest;
    double direction[3];
    double cap[2];
    double ra[2];
    double dec[2];
    int nside;
    int64 sampled_below;
    ShellBins bins;
};

// Where the pixels go: into a map if there is one, and else into a list, in no set order.
struct Tally {
    uint32* counts;
    int64 capacity;  // all are counted in `found`, though only so many are listed
    uint64* found;
    int64* pixels;
};

struct Point {
    double x, y, z;
};

__device__ inline double squared(Point p) { return p.x * p.x + p.y * p.y + p.z * p.z; }

__device__ inline Point along(Point start, double share, Point move) {
    return {start.x + share * move.x, start.y + share * move.y, start.z + share * move.z};
}

__device__ inline Point meet(const Cone& cone, Point start, Point move) {
    double constant = squared(start), quadratic = squared(move), fraction = 0.5;
    double linear = 2 * (start.x * move.x + start.y * move.y + start.z * move.z);
    double limit = 0.005 * (cone.outer - cone.inner);
    const double* terms = cone.fractions;
    for (int turn = 0; turn < (quadratic > limit * limit ? 5 : 2); turn++) {
        double distance = sqrt(fabs(constant + fraction * (linear + fraction * quadratic)));
        double x = fmin(fmax((cone.outer - distance) * (1 / (cone.outer - cone.inner)), 0.0), 1.0);
        double high = (terms[2] + x * terms[3]) + x * x * (terms[4] + x * terms[5]);
        fraction = (terms[0] + x * terms[1]) + x * x * high;
    }
    return along(start, fraction, move);
}

__device__ inline double arctangent_term(int term) {
    return (term % 2 ? -1.0 : 1.0) / (2 * term + 1) * (2 / PI);
}

__device__ inline double quarter_turns(double x, double y) {
    double low = fmin(fabs(x), fabs(y)), high = fmax(fmax(fabs(x), fabs(y)), 1e-300), series = 0;
    bool is_far = low > 0.41421356237309503 * high;
    double tangent = is_far ? (low - high) / (low + high) : low / high;
    double square = tangent * tangent, fourth = square * square;
#pragma unroll
    for (int term = 12; term >= 0; term -= 4) {
        double upper = arctangent_term(term + 2) + square * arctangent_term(term + 3);
        double lower = arctangent_term(term) + square * arctangent_term(term + 1);
        series = (lower + fourth * upper) + series * (fourth * fourth);
    }
    double angle = series * tangent + (is_far ? 0.5 : 0.0);
    if (fabs(y) > fabs(x)) angle = 1 - angle;
    if (x < 0) angle = 2 - angle;
    if (y < 0) angle = 4 - angle;
    return angle < 4 ? angle : 0.0;
}

__device__ inline bool is_seen(const Cone& cone, Point p, double distance, double quarters) {
    double a = cone.direction[0], b = cone.direction[1], c = cone.direction[2];
    double across = squared({p.y * c - p.z * b, p.z * a - p.x * c, p.x * b - p.y * a});
    double ahead = (p.x * a + p.y * b + p.z * c) * cone.cap[0], turned = quarters - cone.ra[0];
    return ahead * fabs(ahead) >= across * (cone.cap[1] * fabs(cone.cap[1])) &&
           (turned < 0 ? turned + 4 : turned) <= cone.ra[1] && p.z >= cone.dec[0] * distance &&
           p.z <= cone.dec[1] * distance && distance < cone.farthest && distance >= cone.nearest;
}

__device__ inline double ring_pixel(double nside, Point p, double distance, double quarters) {
    double height = p.z / distance;
    if (fabs(height) <= 2.0 / 3) {
        double middle = nside * (quarters + 0.5), slope = nside * height * 0.75;
        double rising = floor(middle - slope), falling = floor(middle + slope);
        double ring = nside + rising - falling;
        double place = floor((rising + falling - nside + 1 + (ring - 2 * floor(ring * 0.5))) * 0.5);
        return 2 * nside * (nside - 1) + 4 * nside * ring + (place < 4 * nside ? place : 0.0);
    }
    double flat = 3 * (p.x * p.x + p.y * p.y), share = quarters - floor(quarters);
    double from_pole = nside * sqrt(flat / fmax(distance * (distance + fabs(p.z)), 1e-300));
    double ring = floor(share * from_pole) + floor((1 - share) * from_pole) + 1;
    double first = p.z >= 0 ? 2 * ring * (ring - 1) : 12 * nside * nside - 2 * ring * (ring + 1);
    return first + fmin(floor(quarters * ring), 4 * ring - 1);
}

// Counts an image if the cone sees it, and says whether it does.
__device__ inline bool count_image(const Cone& cone, Point start, Point move, const Tally& tally) {
    double outer = fmax(cone.outer, 0.0), inner = fmax(cone.inner, 0.0);
    if (squared(start) >= outer * outer || squared(along(start, 1, move)) < inner * inner) return false;
    Point point = meet(cone, start, move);
    double distance = sqrt(squared(point)), quarters = quarter_turns(point.x, point.y);
    if (!is_seen(cone, point, distance, quarters)) return false;
    const ShellBins& bins = cone.bins;
    double row = bins.top - fmin(fmax(floor(distance * bins.per_length), bins.low), bins.top);
    double along_row = ring_pixel(cone.nside, point, distance, quarters) - bins.first_pixel;
    int64 pixel = (int64)(row * bins.pixels + fmin(fmax(along_row, 0.0), bins.pixels - 1));
    if (tally.counts) {
        atomicAdd(&tally.counts[pixel], 1u);
    } else {
        int64 place = (int64)atomicAdd(tally.found, 1ull);
        if (place < tally.capacity) tally.pixels[place] = pixel;
    }
    return true;
}

__device__ inline Point point_at(const uint32* position, int64 row) {
    return {(double)position[3 * row], (double)position[3 * row + 1], (double)position[3 * row + 2]};
}

// Rows that are near in memory are near in space, so a block first rules out most images at once.
extern "C" __global__ void __launch_bounds__(CONE_THREADS) count_on_cone(
    const uint32* position, const float* momentum, const uint64* ids, int count,
    const double* shifts, int images, Cone cone, Tally tally, bool* marks) {
    __shared__ int radius_bits, listed;
    __shared__ Point near[CONE_THREADS];
    if (threadIdx.x == 0) radius_bits = 0;
    __syncthreads();
    for (int64 first = (int64)blockIdx.x * blockDim.x; first < count; first += thread_total()) {
        int64 row = first + threadIdx.x;
        Point centre = point_at(position, first), start = centre, move = {0, 0, 0};
        if (row < count) {
            start = point_at(position, row);
            move.x = (double)displacement(momentum[3 * row], cone.factor);
            move.y = (double)displacement(momentum[3 * row + 1], cone.factor);
            move.z = (double)displacement(momentum[3 * row + 2], cone.factor);
        }
        double mine = sqrt(squared(along(start, -1, centre))) + sqrt(squared(move));
        atomicMax(&radius_bits, __float_as_int((float)(1.001 * mine + 1024)));
        __syncthreads();
        double radius = __int_as_float(radius_bits);
        bool is_met = false;
        for (int base = 0; base < images; base += CONE_THREADS) {
            if (threadIdx.x == 0) listed = 0;
            __syncthreads();
            if (base + (int)threadIdx.x < images) {
                const double* values = shifts + 3 * (int64)(base + threadIdx.x);
                Point shift = {values[0], values[1], values[2]};
                double distance = sqrt(squared(along(centre, 1, shift)));
                if (distance - radius <= fmin(cone.outer, cone.farthest) &&
                    distance + radius >= fmax(cone.inner, cone.nearest)) {
                    near[atomicAdd(&listed, 1)] = shift;
                }
            }
            if (threadIdx.x == 0) radius_bits = 0;
            __syncthreads();
            for (int index = 0; index < listed && row < count; index++) {
                is_met |= count_image(cone, along(start, 1, near[index]), move, tally);
            }
            __syncthreads();
        }
        if (row < count) marks[row] = is_met && (int64)hash_of(ids[row]) < cone.sampled_below;
    }
}
