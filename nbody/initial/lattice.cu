// The lattice's eigenmode that is nearest to each wave. `lattice.py` has the twin, which is made of
// `lattice_response.response` and `eigen.diagonalise`.

// The table has `knots` cubed matrices, from 0 to pi along each axis.
__device__ inline void lattice_response(const double* table, int knots, const double* wave, double (&matrix)[3][3]) {
    double places[3], square = wave[0] * wave[0] + wave[1] * wave[1] + wave[2] * wave[2] + 1e-300;
    int lows[3];
    for (int axis = 0; axis < 3; axis++) {
        places[axis] = wave[axis] * (knots - 1) / PI;
        lows[axis] = min((int)places[axis], knots - 2);
    }
    for (int corner = 0; corner < 8; corner++) {
        double weight = 1;
        int knot = 0;
        for (int axis = 0; axis < 3; axis++) {
            int step = corner >> (2 - axis) & 1;
            weight *= fabs(1 - step - (places[axis] - lows[axis]));
            knot = knot * knots + lows[axis] + step;
        }
        for (int entry = 0; entry < 9; entry++) matrix[entry / 3][entry % 3] += weight * table[9 * knot + entry];
    }
    for (int entry = 0; entry < 9; entry++) matrix[entry / 3][entry % 3] += wave[entry / 3] * wave[entry % 3] / square;
}

// By Jacobi's rotations, from the lower triangle. The axes are rows, in no order.
__device__ inline void diagonalise(const double (&matrix)[3][3], double (&values)[3], double (&axes)[3][3]) {
    double across[3] = {matrix[2][1], matrix[2][0], matrix[1][0]};  // by the axis that is left out
    for (int axis = 0; axis < 3; axis++) values[axis] = matrix[axis][axis], axes[axis][axis] = 1;
    double scale = values[0] + values[1] + values[2];
    for (int sweep = 0; sweep < 20; sweep++) {
#pragma unroll
        for (int turn = 0; turn < 3; turn++) {
            if (fabs(across[0]) + fabs(across[1]) + fabs(across[2]) <= 1e-11 * scale) return;
            int p = (turn + 1) % 3, q = (turn + 2) % 3;
            double half = (values[q] - values[p]) / 2, element = across[0];
            double tangent = element / (half + copysign(sqrt(half * half + element * element) + 1e-300, half));
            double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
            values[p] -= tangent * element, values[q] += tangent * element;
            across[0] = sine * across[2] + cosine * across[1];
            across[1] = cosine * across[2] - sine * across[1];
            across[2] = 0;
            for (int axis = 0; axis < 3; axis++) {
                double one = axes[p][axis], other = axes[q][axis];
                axes[p][axis] = cosine * one - sine * other, axes[q][axis] = sine * one + cosine * other;
            }
        }
    }
}

extern "C" __global__ void nearest_modes(
    const double* table, int knots, const double* waves, int count, double* vectors, double* strengths) {
    int64 row = thread_number();
    if (row >= count) return;
    const double* wave = waves + 3 * row;
    double matrix[3][3] = {}, values[3], axes[3][3] = {}, best = 0;
    lattice_response(table, knots, wave, matrix);
    diagonalise(matrix, values, axes);
    double square = wave[0] * wave[0] + wave[1] * wave[1] + wave[2] * wave[2];
    vectors[3 * row] = vectors[3 * row + 1] = vectors[3 * row + 2] = 0, strengths[row] = 1;
#pragma unroll
    for (int mode = 0; mode < 3; mode++) {
        double along = axes[mode][0] * wave[0] + axes[mode][1] * wave[1] + axes[mode][2] * wave[2];
        if (fabs(along) <= best) continue;
        best = fabs(along), strengths[row] = fmax(values[mode], 0.0);
        for (int axis = 0; axis < 3; axis++) vectors[3 * row + axis] = axes[mode][axis] * square / along;
    }
}
