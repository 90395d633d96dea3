// Between particles and the mesh, and the influence function. `cpu/assignment.py` gives the layout.

constexpr int MESH_MARGIN = 4;

// The cubic B-spline's weights on nodes -1 to 2, at a distance t from node 0.
__device__ inline void spline_weights(float t, float* weights) {
    const float sixth = 1.0f / 6;
    weights[0] = ((-sixth * t + 0.5f) * t - 0.5f) * t + sixth;
    weights[1] = (0.5f * t - 1.0f) * t * t + 2.0f / 3;
    weights[2] = ((-0.5f * t + 0.5f) * t + 0.5f) * t + sixth;
    weights[3] = sixth * t * t * t;
}

// Integer masses add up the same in any order.
extern "C" __global__ void deposit(
    const uint32* position, int count, int first_plane, int side, float scale, int* mesh) {
    if (thread_number() >= count) return;
    const uint32* point = position + 3 * thread_number();
    int nodes[3];
    float weights[3][4];
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        nodes[axis] = interval_of(point[axis], side) - 1;
        spline_weights(fraction_of(point[axis], side), weights[axis]);
    }
#pragma unroll
    for (int line = 0; line < 16; line++) {
        int i = line / 4, j = line % 4;
        int64 row = (int64)(nodes[0] + i - first_plane) * side + wrapped(nodes[1] + j, side);
        int* start = mesh + row * (side + 2 * MESH_MARGIN) + nodes[2] + MESH_MARGIN;
#pragma unroll
        for (int k = 0; k < 4; k++) {
            float mass = weights[2][k] * scale * weights[1][j] * weights[0][i];
            atomicAdd(start + k, (int)(mass + 0.5f));
        }
    }
}

// The spline on nodes -3 to 4, and the same convolved with the four-point difference.
__device__ inline void stencil(float t, float* values, float* slopes) {
    float padded[12] = {};
    spline_weights(t, padded + 4);
#pragma unroll
    for (int node = 0; node < 8; node++) {
        values[node] = padded[node + 2];
        float inner = padded[node + 1] - padded[node + 3], outer = padded[node] - padded[node + 4];
        slopes[node] = inner * (2.0f / 3) - outer * (1.0f / 12);
    }
}

extern "C" __global__ void interpolate_gradient(
    const uint32* position, int count, int first_plane, int side, const float* mesh, float* out) {
    int64 particle = thread_number();
    if (particle >= count) return;
    int nodes[3];
    float values[3][8], slopes[3][8], gradient[3] = {};
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        nodes[axis] = interval_of(position[3 * particle + axis], side);
        stencil(fraction_of(position[3 * particle + axis], side), values[axis], slopes[axis]);
    }
    int64 width = side + 2 * MESH_MARGIN, plane = side * width;
    const float* column = mesh + (nodes[0] - first_plane) * plane + nodes[2] + MESH_MARGIN;
    // The slopes sum to zero only to rounding, so the potential's level is taken out first.
    float level = column[nodes[1] * width];
#pragma unroll
    for (int line = 0; line < 64; line++) {
        int i = line / 8, j = line % 8;
        bool inner_x = i >= 2 && i < 6, inner_y = j >= 2 && j < 6;
        if (!inner_x && !inner_y) continue;
        const float* start = column + (i - 3) * plane + wrapped(nodes[1] + j - 3, side) * width - 3;
        float smoothed = 0, differenced = 0;
#pragma unroll
        for (int k = 0; k < 8; k++) {
            if (k >= 2 && k < 6) smoothed = fmaf(start[k] - level, values[2][k], smoothed);
            if (inner_x && inner_y) differenced = fmaf(start[k] - level, slopes[2][k], differenced);
        }
        if (inner_y) gradient[0] = fmaf(smoothed, slopes[0][i] * values[1][j], gradient[0]);
        if (inner_x) gradient[1] = fmaf(smoothed, values[0][i] * slopes[1][j], gradient[1]);
        if (inner_x && inner_y) {
            gradient[2] = fmaf(differenced, values[0][i] * values[1][j], gradient[2]);
        }
    }
#pragma unroll
    for (int axis = 0; axis < 3; axis++) out[3 * particle + axis] = gradient[axis];
}

__device__ inline double squared_window(double wave) {
    double sinc = wave == 0 ? 1.0 : sin(wave / 2) / (wave / 2);
    sinc *= sinc, sinc *= sinc;
    return sinc * sinc;
}

// How many pairs x >= z there are with x under this.
__device__ inline int triangle(int x) { return x * (x + 1) / 2; }

// `ForceSplit.influence` at one wave vector. `cloud` is the transform of the split's cloud, at
// wavenumbers `step` apart.
__device__ inline double influence_at(
    const double* cloud, int length, double step, int side, const int* indices) {
    double waves[3][2], windows[3][2], differences[3], windows_summed = 1, norm = 0, projected = 0;
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        double wave = indices[axis] * (2 * PI / side), sum = 0;
        waves[axis][0] = wave, waves[axis][1] = wave - 2 * PI;
        windows[axis][0] = squared_window(wave), windows[axis][1] = squared_window(wave - 2 * PI);
        differences[axis] = (8 * sin(wave) - sin(2 * wave)) / 6;
        for (int order = -3; order < 3; order++) sum += squared_window(wave + 2 * PI * order);
        windows_summed *= sum;
        norm += differences[axis] * differences[axis];
    }
#pragma unroll
    for (int alias = 0; alias < 8; alias++) {
        double square = 1e-300, along = 0, window = 1;
#pragma unroll
        for (int axis = 0; axis < 3; axis++) {
            double wave = waves[axis][alias >> axis & 1];
            square += wave * wave, along += wave * differences[axis];
            window *= windows[axis][alias >> axis & 1];
        }
        double place = fmin(sqrt(square) / step, length - 1.0);
        int knot = min((int)place, length - 2);
        double transform = cloud[knot] + (place - knot) * (cloud[knot + 1] - cloud[knot]);
        projected += along * window / square * transform;
    }
    norm *= windows_summed * windows_summed;
    return norm > 1e-20 ? 4 * PI * projected / norm : 0.0;
}

// One block for each |ky|, from `least_y` on, and kx. See `MeshTransform.influence`.
extern "C" __global__ void tabulate_influence(
    const double* cloud, int length, double step, int side, int least_y, double unit, float* out) {
    int width = side / 2 + 1, row = blockIdx.x / width, x = blockIdx.x % width;
    out += (int64)row * triangle(width) + triangle(x);
    for (int z = threadIdx.x; z <= x; z += blockDim.x) {
        int indices[3] = {x, least_y + row, z};
        out[z] = (float)(unit * influence_at(cloud, length, step, side, indices));
    }
}
