// Move batches of mesh planes into and out of cuFFT's layout, and work on their modes.
//
// A mesh row holds `side` values between two margins, or else side/2 + 1 complex modes. Each place
// in a batch has a row of `copies`: where in the mesh its plane is held, and then -1. A place with
// no plane is filled with zeros. Unless they say otherwise, the kernels have a block for each row.

struct Planes {
    int side;
    int most_copies;
    const int* copies;
    float* mesh;
};

__device__ inline int copy_of(const Planes& planes, int copy) {
    if (copy == planes.most_copies) return -1;
    return planes.copies[blockIdx.x / planes.side * planes.most_copies + copy];
}

__device__ inline float* row_in(const Planes& planes, int copy) {
    int64 row = (int64)copy_of(planes, copy) * planes.side + blockIdx.x % planes.side;
    return planes.mesh + row * (planes.side + 2 * MESH_MARGIN);
}

// Adds up the copies' integer counts, with each margin at the row's other end.
extern "C" __global__ void load_counts(Planes planes, float* values) {
    int side = planes.side;
    for (int z = threadIdx.x; z < side; z += blockDim.x) {
        int sum = 0;
        for (int copy = 0; copy_of(planes, copy) >= 0; copy++) {
            const int* counts = (const int*)row_in(planes, copy) + MESH_MARGIN;
            sum += counts[z];
            if (z < MESH_MARGIN) sum += counts[z + side];
            if (z >= side - MESH_MARGIN) sum += counts[z - side];
        }
        values[(int64)blockIdx.x * side + z] = (float)sum;
    }
}

extern "C" __global__ void store_modes(Planes planes, const float2* modes) {
    if (copy_of(planes, 0) < 0) return;
    int width = planes.side / 2 + 1;
    float2* row = (float2*)row_in(planes, 0);
    for (int z = threadIdx.x; z < width; z += blockDim.x) row[z] = modes[(int64)blockIdx.x * width + z];
}

extern "C" __global__ void load_modes(Planes planes, float2* modes) {
    int width = planes.side / 2 + 1;
    const float2* row = copy_of(planes, 0) < 0 ? nullptr : (const float2*)row_in(planes, 0);
    for (int z = threadIdx.x; z < width; z += blockDim.x) {
        modes[(int64)blockIdx.x * width + z] = row ? row[z] : make_float2(0, 0);
    }
}

// Into every copy, with its margins.
extern "C" __global__ void store_values(Planes planes, const float* values) {
    int side = planes.side;
    for (int copy = 0; copy_of(planes, copy) >= 0; copy++) {
        float* row = row_in(planes, copy);
        for (int z = threadIdx.x; z < side + 2 * MESH_MARGIN; z += blockDim.x) {
            row[z] = values[(int64)blockIdx.x * side + wrapped(z - MESH_MARGIN, side)];
        }
    }
}

// A batch of Fourier planes, each of one ky. In the mesh each is a row of kz for every x. In the
// batch it is transposed, since cuFFT wants each transform's values side by side.
struct FourierPlanes {
    int side;
    int first_y;        // that of the batch's first place
    int own_first;      // the range of those that this rank holds
    int own_stop;
    const int64* rows;  // of the mesh, by own plane and x
    float* mesh;
};

constexpr int SQUARE = 32;  // a block transposes so many modes by so many, through shared memory
constexpr int SQUARE_THREADS = 256;

__device__ inline bool is_own(const FourierPlanes& planes, int place) {
    return planes.first_y + place >= planes.own_first && planes.first_y + place < planes.own_stop;
}

__device__ inline int folded(int wave, int side) { return min(wave, side - wave); }

template <bool TO_BATCH> __device__ inline void transpose_square(
    const FourierPlanes& planes, float2* batch, float2 (*square)[SQUARE + 1]) {
    int side = planes.side, width = side / 2 + 1;
    int along_x = (side + SQUARE - 1) / SQUARE, along_z = (width + SQUARE - 1) / SQUARE;
    int place = blockIdx.x / (along_x * along_z), fast = threadIdx.x % SQUARE;
    int first_x = blockIdx.x / along_z % along_x * SQUARE, first_z = blockIdx.x % along_z * SQUARE;
    bool is_held = is_own(planes, place);
    auto with_mesh = [&](int slow) {
        int x = first_x + slow, z = first_z + fast;
        if (x >= side || z >= width || !is_held) return;
        int64 row = planes.rows[(int64)(planes.first_y + place - planes.own_first) * side + x];
        float2& mode = ((float2*)(planes.mesh + row * (side + 2 * MESH_MARGIN)))[z];
        if (TO_BATCH) square[slow][fast] = mode;
        else mode = square[slow][fast];
    };
    auto with_batch = [&](int slow) {
        int x = first_x + fast, z = first_z + slow;
        if (x >= side || z >= width) return;
        float2& mode = batch[((int64)place * width + z) * side + x];
        if (TO_BATCH) mode = is_held ? square[fast][slow] : make_float2(0, 0);
        else square[fast][slow] = mode;
    };
    for (int slow = threadIdx.x / SQUARE; slow < SQUARE; slow += SQUARE_THREADS / SQUARE) {
        TO_BATCH ? with_mesh(slow) : with_batch(slow);
    }
    __syncthreads();
    for (int slow = threadIdx.x / SQUARE; slow < SQUARE; slow += SQUARE_THREADS / SQUARE) {
        TO_BATCH ? with_batch(slow) : with_mesh(slow);
    }
}

extern "C" __global__ void load_transposed(FourierPlanes planes, float2* batch) {
    __shared__ float2 square[SQUARE][SQUARE + 1];  // the spare column spreads them over the banks
    transpose_square<true>(planes, batch, square);
}

extern "C" __global__ void store_transposed(FourierPlanes planes, float2* batch) {
    __shared__ float2 square[SQUARE][SQUARE + 1];
    transpose_square<false>(planes, batch, square);
}

// `influence` is that of `MeshTransform.influence`, whose first row has |ky| = `least_y`.
extern "C" __global__ void apply_influence(
    FourierPlanes planes, const float* influence, int least_y, float scale, float2* batch) {
    int side = planes.side, width = side / 2 + 1, place = blockIdx.x / width, z = blockIdx.x % width;
    if (!is_own(planes, place)) return;
    influence += (int64)(folded(planes.first_y + place, side) - least_y) * triangle(width);
    float2* modes = batch + (int64)blockIdx.x * side;
    for (int wave = threadIdx.x; wave < side; wave += blockDim.x) {
        int x = folded(wave, side);
        float factor = influence[triangle(max(x, z)) + min(x, z)] * scale;
        modes[wave] = make_float2(modes[wave].x * factor, modes[wave].y * factor);
    }
}

// See `nbody.backends.interface.PowerBins`.
struct Bins {
    const int* of_square;
    const double* weights;
    int squares;  // the lengths of those two
    int lines;
    int bin_count;
};

// The two kernels of `MeshTransform.bin_power`. Each sum has one thread, and so one order. Here a
// thread takes the line of one place and kz.
extern "C" __global__ void bin_lines(
    FourierPlanes planes, int places, const float2* batch, Bins bins, double* sums) {
    int side = planes.side, place = (int)thread_number() / bins.lines, z = (int)thread_number() % bins.lines;
    if (place >= places || !is_own(planes, place)) return;
    int y = folded(planes.first_y + place, side);
    const float2* modes = batch + ((int64)place * (side / 2 + 1) + z) * side;
    for (int x = 0; x < bins.lines && x * x + y * y + z * z < bins.squares; x++) {
        int bin = bins.of_square[x * x + y * y + z * z];
        if (bin < 0) continue;
        double power = 0;
        for (int sign = 0; sign < 1 + (x > 0 && 2 * x < side); sign++) {
            float2 mode = modes[sign ? side - x : x];
            power += (double)mode.x * mode.x + (double)mode.y * mode.y;
        }
        power *= 1 + (z > 0 && 2 * z < side);
        sums[thread_number() * bins.bin_count + bin] += power * (bins.weights[x] * bins.weights[y] * bins.weights[z]);
    }
}

// A thread for each place and bin. `out` is by own plane and bin.
extern "C" __global__ void add_lines(
    FourierPlanes planes, int places, Bins bins, const double* sums, double* out) {
    int place = (int)thread_number() / bins.bin_count, bin = (int)thread_number() % bins.bin_count;
    if (place >= places || !is_own(planes, place)) return;
    double total = 0;
    for (int z = 0; z < bins.lines; z++) total += sums[((int64)place * bins.lines + z) * bins.bin_count + bin];
    out[(int64)(planes.first_y + place - planes.own_first) * bins.bin_count + bin] = total;
}
