// Choose the rungs that neighbours share. `nbody.backends.interface.RungRule` gives the rule.
//
// The arithmetic is in the CPU's order, so that both choose alike.

constexpr int FEWEST_STRETCHING = 9;
constexpr int PARTNERS = 3;
constexpr double LEAST_GAP = 0.05, MOST_STRETCH = 4, MOST_SHIFT = 0.7, WARM = 3;

struct RungRule {
    double limit;
    int last;
    double kick;
    int block;
    double hot;
    double orbit;
};

__device__ inline int rung_for(double steps, const RungRule& rule) {
    int chosen = 0;
    while (chosen < rule.last && steps > (double)(1 << chosen)) chosen++;
    return chosen;
}

__device__ inline float3 difference(const float* vector, float3 other) {
    return make_float3(vector[0] - other.x, vector[1] - other.y, vector[2] - other.z);
}

__device__ inline float product(float3 a, float3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

__device__ inline float3 mean_vector(const float* vectors, int size) {
    float x = 0, y = 0, z = 0;
    for (int row = 0; row < size; row++) x += vectors[3 * row], y += vectors[3 * row + 1], z += vectors[3 * row + 2];
    return make_float3(x / size, y / size, z / size);
}

// The harmonic mean of the squared differences of momentum between near rows.
__device__ inline double encounter_square(const float* momentum, int size, float floor) {
    float total = 0;
    int pairs = 0;
    for (int gap = 1; gap <= PARTNERS; gap++) {
        pairs += size - gap;
        for (int row = gap; row < size; row++) {
            const float* other = momentum + 3 * row;
            float3 apart = difference(other - 3 * gap, make_float3(other[0], other[1], other[2]));
            total += 1.0f / (product(apart, apart) + floor);
        }
    }
    return pairs / (double)total;
}

__device__ inline int look_ahead(const float* momentum, const float* force, int size, const RungRule& rule,
                                 double steps, double share, uint8* rung) {
    float3 flow = mean_vector(momentum, size), pull = mean_vector(force, size);
    float scatter = 0;
    for (int row = 0; row < size; row++) {
        float3 own = difference(momentum + 3 * row, flow);
        scatter += product(own, own);
    }
    double slope = 0.75 * share * rule.kick * size / scatter;
    int deepest = 0;
    for (int row = 0; row < size; row++) {
        double shift = slope * product(difference(momentum + 3 * row, flow), pull);
        shift = fmin(fmax(shift, -MOST_SHIFT), MOST_SHIFT);
        int chosen = rung_for(steps * (2 + shift) / (2 - shift), rule);
        rung[row] = (uint8)chosen, deepest = max(deepest, chosen);
    }
    return deepest;
}

// Sets one block's rungs, and returns the deepest.
__device__ inline int choose_rungs(
    const float* momentum, const float* force, int size, const RungRule& rule, uint8* rung) {
    double total = 0;
    for (int row = 0; row < size; row++) total += squared_length(force + 3 * row);
    bool may_be_hot = 16 * total > size * (rule.limit * rule.limit) && rule.hot <= 1.7976931348623157e308;
    double rms = sqrt(total / size), steps = sqrt(rms / rule.limit);
    if (size >= FEWEST_STRETCHING && may_be_hot) {
        double square = encounter_square(momentum, size, (float)(LEAST_GAP * rule.hot));
        if (square > rule.hot) {
            double orbital = rms * rule.kick / (rule.orbit * sqrt(square));
            double fewest = steps * fmax(1 / MOST_STRETCH, rule.hot / square);
            double share = square / (square + WARM * rule.hot);
            return look_ahead(momentum, force, size, rule, fmin(steps, fmax(fewest, orbital)), share, rung);
        }
    }
    int chosen = rung_for(steps, rule);
    for (int row = 0; row < size; row++) rung[row] = (uint8)chosen;
    return chosen;
}

// A thread takes the blocks that start in one stretch of as many rows as a block may have.
extern "C" __global__ void share_rungs(const uint32* position, const int* offsets, Window window,
                                       const float* momentum, const float* force, uint8* rung, int count,
                                       RungRule rule, int* deepest) {
    __shared__ int of_block;
    int mine = 0;
    for (int64 own = thread_number() * rule.block; own < count; own += thread_total() * rule.block) {
        for (int64 row = own; row < count && row < own + rule.block;) {
            int64 cell = cell_in(window, position + 3 * row);
            int64 start = offsets[cell], size = offsets[cell + 1] - start;
            int64 blocks = (size + rule.block - 1) / rule.block;
            int64 block = ((row - start + 1) * blocks - 1) / size;
            int64 first = start + block * size / blocks;
            row = start + (block + 1) * size / blocks;
            if (first < own) continue;
            int chosen = choose_rungs(momentum + 3 * first, force + 3 * first, (int)(row - first), rule, rung + first);
            mine = max(mine, chosen);
        }
    }
    raise_to_greatest(deepest, of_block, mine);
}
