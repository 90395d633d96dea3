// The pair force and the kernel density: one block for each group of targets.
//
// The block walks the trees of 27 cells, one node to a thread, and loads the sources that it
// finds into a tile of shared memory. Each target has as many threads as the block can spare,
// which take turns along the tile. Every order follows from prefix sums, never from scheduling.

constexpr int WALKERS = 64;  // threads in a block
constexpr int TILE_LENGTH = 256;
constexpr int FEWEST_SUMMARISED = 6;
// A level's entries on the stack all come from one round of the walk.
constexpr int STACK_LENGTH = 2 * WALKERS * TREE_LEVELS;

// See `nbody.backends.interface.ShortRange`. Lengths are in cell sides.
struct Law {
    float reach_squared;
    float spline_squared;
    float spline[3];     // a polynomial in r, lowest power first
    float mesh_part[5];  // a polynomial in r^2
    float node_tolerance;
    float point_reach;
    float unit;
};

struct Workspace {
    float4 tile[TILE_LENGTH];
    float4 targets[GROUP_TARGETS];
    int rows[GROUP_TARGETS];
    // For each thread's node: its sources, the neighbour that holds it, and the sources before.
    const float4* sources[WALKERS];
    int neighbours[WALKERS];
    int starts[WALKERS];
    float pulls[NEIGHBOURS];
    int addends[WALKERS];
    int subtotals[WALKERS / 8];
    int group;
    int members;
};

// The sum of `value` over the threads before this one, and in `total` over all.
__device__ inline int sum_before(Workspace& shared, int value, int& total) {
    int thread = threadIdx.x, before = 0;
    shared.addends[thread] = value;
    __syncthreads();
    for (int other = thread & -8; other < thread; other++) before += shared.addends[other];
    if (thread % 8 == 7) shared.subtotals[thread / 8] = before + value;
    __syncthreads();
    total = 0;
    for (int part = 0; part < WALKERS / 8; part++) {
        total += shared.subtotals[part];
        if (part < thread / 8) before += shared.subtotals[part];
    }
    return before;
}

template <bool DENSITY>
__device__ inline void add_source(float4& sum, float4 target, float4 source, const Law& law) {
    float x = source.x - target.x, y = source.y - target.y, z = source.z - target.z;
    // The tiny term keeps a target's distance from itself invertible.
    float square = fmaf(x, x, fmaf(y, y, fmaf(z, z, 1e-24f)));
    if (DENSITY) {
        sum.x += fmaxf(0.0f, fmaf(square, -1.0f / law.reach_squared, 1.0f));
        return;
    }
    float inverse = rsqrtf(square), distance = square * inverse, mesh = law.mesh_part[4];
#pragma unroll
    for (int power = 3; power >= 0; power--) mesh = fmaf(mesh, square, law.mesh_part[power]);
    float spline = fmaf(fmaf(law.spline[2], distance, law.spline[1]), distance, law.spline[0]);
    float whole = square < law.spline_squared ? spline : inverse * inverse * inverse;
    float strength = square < 1.0f ? (whole - mesh) * source.w : 0.0f;
    sum.x = fmaf(strength, x, sum.x);
    sum.y = fmaf(strength, y, sum.y);
    sum.z = fmaf(strength, z, sum.z);
}

template <bool DENSITY>
__device__ inline void add_tile(
    float4& sum, const Workspace& shared, int length, int members, const Law& law) {
    int lanes = WALKERS / members, lane = threadIdx.x / members;
    __syncthreads();  // the tile is whole
    if (lane < lanes) {
        float4 target = shared.targets[threadIdx.x % members];
#pragma unroll 4
        for (int index = lane; index < length; index += lanes) {
            add_source<DENSITY>(sum, target, shared.tile[index], law);
        }
    }
    __syncthreads();  // the tile is free
}

// The greatest pull that one dense cell around has on all of a box. Errors are set against it.
__device__ inline float typical_force(
    const Tree& tree, const Law& law, Workspace& shared, int cell, float4 low, float4 high) {
    int thread = threadIdx.x;
    if (thread < NEIGHBOURS) {
        int64 root = neighbour_of(cell, thread, tree.window.per_side);
        shared.pulls[thread] = 0;
        if (tree.links[root].y > SPARSE_CELL) {
            int3 shift = offset_of(thread);
            float4 centre = tree.centres[root];
            float x = centre.x + shift.x, y = centre.y + shift.y, z = centre.z + shift.z;
            x = fmaxf(x - low.x, high.x - x), y = fmaxf(y - low.y, high.y - y);
            z = fmaxf(z - low.z, high.z - z);
            float spread = tree.lows[root].w * tree.lows[root].w;
            float square = spread * spread / centre.w + law.spline_squared + x * x + y * y + z * z;
            shared.pulls[thread] = centre.w / square;
        }
    }
    __syncthreads();
    float force = 0;
    for (int other = 0; other < NEIGHBOURS; other++) force = fmaxf(force, shared.pulls[other]);
    return force;
}

// What a node gives to the targets in a box: 256 times its sources, plus its children to visit.
__device__ inline int judge_node(const Tree& tree, const Law& law, float safe_reach, int2 entry,
                                 float4 low, float4 high, const float4*& sources, int& child) {
    int4 link = tree.links[entry.x];
    if (link.y == 0) return 0;
    int3 shift = offset_of(entry.y);
    float4 lows = tree.lows[entry.x], highs = tree.highs[entry.x];
    float x = fmaxf(0.0f, fmaxf(lows.x - (high.x - shift.x), (low.x - shift.x) - highs.x));
    float y = fmaxf(0.0f, fmaxf(lows.y - (high.y - shift.y), (low.y - shift.y) - highs.y));
    float z = fmaxf(0.0f, fmaxf(lows.z - (high.z - shift.z), (low.z - shift.z) - highs.z));
    float gap = x * x + y * y + z * z, spread = lows.w * safe_reach;
    float safe = spread + highs.w, safest = spread * law.point_reach;
    if (gap >= law.reach_squared) return 0;
    if (gap > safest * safest && gap >= law.spline_squared) {
        sources = tree.centres + entry.x;
        return 1 << 8;
    }
    if (gap > safe * safe && link.y >= FEWEST_SUMMARISED) {
        sources = tree.pseudo_points + 4 * (int64)entry.x;
        return 4 << 8;
    }
    sources = tree.points + link.x, child = link.z;
    return child ? 2 : min(link.y, LEAF_SIZE) << 8;  // a leaf is larger only if the pool ran out
}

// Source number `index` of this round, seen from the targets' cell.
__device__ inline float4 load_source(const Workspace& shared, int index) {
    int holder = 0;
    for (int step = WALKERS / 2; step > 0; step /= 2) {
        if (shared.starts[holder + step] <= index) holder += step;
    }
    float4 source = shared.sources[holder][index - shared.starts[holder]];
    int3 shift = offset_of(shared.neighbours[holder]);
    return make_float4(source.x + shift.x, source.y + shift.y, source.z + shift.z, source.w);
}

// This thread's share of its target's sum. Counts the group's sources in `source_count`.
template <bool DENSITY>
__device__ inline float4 walk(const Tree& tree, const Law& law, Workspace& shared, int2* stack,
                              int cell, int members, int& source_count) {
    int thread = threadIdx.x, height = NEIGHBOURS, filled = 0;
    if (thread < NEIGHBOURS) {
        stack[thread] = make_int2((int)neighbour_of(cell, thread, tree.window.per_side), thread);
    }
    float4 low = shared.targets[0], high = low, sum = make_float4(0, 0, 0, 0);
    for (int member = 1; member < members; member++) {
        widen(low, high, shared.targets[member], shared.targets[member]);
    }
    float bound = law.node_tolerance * typical_force(tree, law, shared, cell, low, high);
    float safe_reach = bound > 0 ? 1.0f / sqrtf(sqrtf(bound)) : 1e9f;
    while (height > 0) {
        int taken = min(height, WALKERS), found = 0, child = 0, total;
        const float4* sources = nullptr;
        int2 entry = make_int2(0, 0);
        height -= taken;
        if (thread < taken) {
            entry = stack[height + thread];
            found = judge_node(tree, law, safe_reach, entry, low, high, sources, child);
        }
        int before = sum_before(shared, found, total);
        if (child) {
            stack[height + (before & 255)] = make_int2(child, entry.y);
            stack[height + (before & 255) + 1] = make_int2(child + 1, entry.y);
        }
        shared.sources[thread] = sources;
        shared.neighbours[thread] = entry.y;
        shared.starts[thread] = before >> 8;
        __syncthreads();
        height += total & 255;
        source_count += total >> 8;
        for (int done = 0; done < total >> 8;) {
            int length = min((total >> 8) - done, TILE_LENGTH - filled);
            for (int index = thread; index < length; index += WALKERS) {
                shared.tile[filled + index] = load_source(shared, done + index);
            }
            filled += length, done += length;
            if (filled == TILE_LENGTH) add_tile<DENSITY>(sum, shared, filled, members, law), filled = 0;
        }
    }
    add_tile<DENSITY>(sum, shared, filled, members, law);
    if (!DENSITY && bound == 0) {  // see `Backend.pair_force`
        source_count = 0;
        for (int other = 0; other < NEIGHBOURS; other++) {
            source_count += tree.links[neighbour_of(cell, other, tree.window.per_side)].y;
        }
    }
    return sum;
}

// Blocks take groups from one of the two lists until it is empty.
template <bool DENSITY>
__device__ inline void sum_groups(
    const Tree& tree, const Law& law, Workspace& shared, int is_outer, int2* stacks, float* out) {
    int thread = threadIdx.x;
    while (true) {
        if (thread == 0) {
            shared.group = atomicAdd(&tree.counters[GROUPS_TAKEN + is_outer], 1);
            shared.members = 0;
        }
        __syncthreads();
        if (shared.group >= tree.counters[GROUPS_LISTED + is_outer]) return;
        int2 group = group_at(tree, is_outer, shared.group);
        int4 link = tree.links[group.y];
        // A target's sum does not depend on its number in the group.
        for (int slot = link.x + thread; slot < link.x + link.y; slot += WALKERS) {
            if (!tree.is_target[tree.rows[slot]]) continue;
            int member = atomicAdd(&shared.members, 1);
            shared.targets[member] = tree.points[slot], shared.rows[member] = tree.rows[slot];
        }
        __syncthreads();
        int members = link.w, source_count = 0;
        int2* stack = stacks + (int64)blockIdx.x * STACK_LENGTH;
        float4 sum = walk<DENSITY>(tree, law, shared, stack, group.x, members, source_count);
        shared.tile[thread] = sum;
        __syncthreads();
        if (thread < members) {
            for (int lane = 1; lane < WALKERS / members; lane++) {
                float4 share = shared.tile[thread + lane * members];
                sum.x += share.x, sum.y += share.y, sum.z += share.z;
            }
            int64 row = shared.rows[thread];
            if (DENSITY) {
                out[row] = sum.x - 1.0f;  // the target met itself
            } else {
                out[3 * row] = sum.x * law.unit;
                out[3 * row + 1] = sum.y * law.unit;
                out[3 * row + 2] = sum.z * law.unit;
            }
        }
        if (thread == 0) {
            uint64* work = tree.work + group.x / (tree.window.per_side * tree.window.per_side);
            atomicAdd(work + PAIRS_SUMMED * tree.window.plane_count, (uint64)members * source_count);
            atomicAdd(work + TARGETS * tree.window.plane_count, (uint64)members);
        }
    }
}

extern "C" __global__ void __launch_bounds__(WALKERS)
sum_forces(Tree tree, Law law, int is_outer, int2* stacks, float* out) {
    __shared__ Workspace shared;
    sum_groups<false>(tree, law, shared, is_outer, stacks, out);
}

extern "C" __global__ void __launch_bounds__(WALKERS)
sum_densities(Tree tree, Law law, int is_outer, int2* stacks, float* out) {
    __shared__ Workspace shared;
    sum_groups<true>(tree, law, shared, is_outer, stacks, out);
}
