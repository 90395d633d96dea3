// The pair force and the kernel density, by one of two methods.
//
// Where 27 cells are all sparse, a target has one thread, which goes through their particles.
//
// Elsewhere a group of targets has a block of one warp. It walks the trees of the 27 cells, one node
// to a thread, and loads the sources that it finds into a tile of shared memory. Each target's sum
// is cut into shares, which take turns along the tile, so that few threads are idle whatever the
// size of the group. Every order follows from prefix sums, never from scheduling.

constexpr int WALKERS = 32;  // threads in a block
constexpr int TILE_LENGTH = 160;
constexpr int MOST_SHARES = 4 * WALKERS;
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
    float smoothing;
    float unit;
};

// Adds to `sum` what a source at this separation gives.
template <bool DENSITY>
__device__ inline void add_source(float3& sum, float x, float y, float z, float mass, const Law& law) {
    // The tiny term keeps a target's distance from itself invertible.
    float square = fmaf(x, x, fmaf(y, y, fmaf(z, z, 1e-24f)));
    if (DENSITY) {
        sum.x += fmaxf(0.0f, fmaf(square, -1.0f / law.reach_squared, 1.0f));
        return;
    }
    // The constant of the mesh's part goes in with the direct force, which saves an operation.
    float inverse = rsqrtf(square), distance = square * inverse, constant = -law.mesh_part[0];
    float spline = fmaf(fmaf(law.spline[2], distance, law.spline[1]), distance, law.spline[0] + constant);
    // The two cross at the spline's radius and nowhere else.
    float direct = fminf(spline, fmaf(inverse * inverse, inverse, constant)), mesh = -law.mesh_part[4];
#pragma unroll
    for (int power = 3; power > 0; power--) mesh = fmaf(mesh, square, -law.mesh_part[power]);
    float strength = square < 1.0f ? fmaf(mesh, square, direct) * mass : 0.0f;
    sum.x = fmaf(strength, x, sum.x);
    sum.y = fmaf(strength, y, sum.y);
    sum.z = fmaf(strength, z, sum.z);
}

template <bool DENSITY> __device__ inline void store_sum(float* out, int64 row, float3 sum, const Law& law) {
    if (DENSITY) {
        out[row] = sum.x - 1.0f;  // the target met itself
    } else {
        out[3 * row] = sum.x * law.unit;
        out[3 * row + 1] = sum.y * law.unit;
        out[3 * row + 2] = sum.z * law.unit;
    }
}

// The squared distance between the box of some targets and that of a node in a neighbouring cell.
__device__ inline float squared_gap(float4 low, float4 high, float4 lows, float4 highs, int3 shift) {
    float x = fmaxf(0.0f, fmaxf(lows.x - (high.x - shift.x), (low.x - shift.x) - highs.x));
    float y = fmaxf(0.0f, fmaxf(lows.y - (high.y - shift.y), (low.y - shift.y) - highs.y));
    float z = fmaxf(0.0f, fmaxf(lows.z - (high.z - shift.z), (low.z - shift.z) - highs.z));
    return x * x + y * y + z * z;
}

__device__ inline uint64* work_of(const Tree& tree, int kind, int plane) {
    return tree.work + kind * tree.window.plane_count + plane;
}

// Picks the method for each cell with targets in the inner or the outer planes, and counts the work
// in the sparse ones. A block's cells are nearly all in one plane, whose counts it adds up first.
extern "C" __global__ void choose_methods(Tree tree, int is_outer) {
    __shared__ int of_block[2];
    int side = tree.window.per_side, usual_plane = (int)((int64)blockIdx.x * blockDim.x / (side * side));
    if (threadIdx.x < 2) of_block[threadIdx.x] = 0;
    __syncthreads();
    int cell = (int)thread_number(), targets = cell < cell_count(tree.window) ? tree.cell_targets[cell] : 0;
    int3 place = place_of(cell, side);
    if (targets && is_outer_plane(tree, place.x) == is_outer) {
        int fullest = 0, held = 0;
        for_neighbours(tree.window, place, [&](int, int other) {
            fullest = max(fullest, tree.links[other].y), held += tree.links[other].y;
        });
        tree.is_sparse[cell] = fullest <= SPARSE_CELL;
        if (fullest > SPARSE_CELL) {
            list_if_group(tree, cell, cell);
        } else if (place.x == usual_plane) {
            atomicAdd(&of_block[PAIRS_SUMMED], targets * held), atomicAdd(&of_block[TARGETS], targets);
        } else {
            atomicAdd(work_of(tree, PAIRS_SUMMED, place.x), (uint64)(targets * held));
            atomicAdd(work_of(tree, TARGETS, place.x), (uint64)targets);
        }
    }
    __syncthreads();
    if (threadIdx.x < 2 && of_block[threadIdx.x]) {
        atomicAdd(work_of(tree, threadIdx.x, usual_plane), (uint64)of_block[threadIdx.x]);
    }
}

// One thread for each of a rank's own slots, of which `*count` are filled.
template <bool DENSITY>
__device__ inline void sum_sparse(const Tree& tree, const Law& law, int is_outer, const int* count, float* out) {
    if (thread_number() >= *count) return;
    int64 row = tree.rows[thread_number()];
    if (!tree.is_target[row]) return;
    int side = tree.window.per_side;
    int3 place = place_in(tree.window, tree.position + 3 * row);
    if (is_outer_plane(tree, place.x) != is_outer) return;
    if (!tree.is_sparse[(place.x * side + place.y) * side + place.z]) return;
    float4 target = tree.points[thread_number()];
    float3 sum = make_float3(0, 0, 0);
    // The threads of one cell go through its neighbours together, and so share their loads.
#pragma unroll 1
    for (int line = 0; line < 9; line++) {
        int3 shift = offset_of(3 * line);
        int first_cell = (wrapped(place.x + shift.x, side) * side + wrapped(place.y + shift.y, side)) * side;
#pragma unroll
        for (shift.z = -1; shift.z <= 1; shift.z++) {
            int cell = first_cell + wrapped(place.z + shift.z, side);
            int4 link = tree.links[cell];
            if (link.y == 0) continue;
            float gap = squared_gap(target, target, tree.lows[cell], tree.highs[cell], shift);
            if (gap >= law.reach_squared) continue;
            float x = target.x - shift.x, y = target.y - shift.y, z = target.z - shift.z;
            const float4 *point = tree.points + link.x, *end = point + link.y;
#pragma unroll 1
            do {
                float4 source = *point;
                add_source<DENSITY>(sum, source.x - x, source.y - y, source.z - z, 1.0f, law);
            } while (++point != end);
        }
    }
    store_sum<DENSITY>(out, row, sum, law);
}

extern "C" __global__ void sum_sparse_forces(Tree tree, Law law, int is_outer, const int* count, float* out) {
    sum_sparse<false>(tree, law, is_outer, count, out);
}

extern "C" __global__ void sum_sparse_densities(Tree tree, Law law, int is_outer, const int* count, float* out) {
    sum_sparse<true>(tree, law, is_outer, count, out);
}

struct Workspace {
    float4 tile[TILE_LENGTH];
    float4 targets[GROUP_TARGETS];  // the last of the four holds the bits of its row
    float3 shares[MOST_SHARES];     // by turn and then by target
    // For each thread's node: its sources, the shift of the cell that holds it, and the sources before.
    const float4* sources[WALKERS];
    float3 shifts[WALKERS];
    int starts[WALKERS];
    float pulls[NEIGHBOURS];
    int addends[WALKERS];
    int subtotals[WALKERS / 4];
    int group;
    int members;
};

// Into how many shares each target's sum is cut.
__device__ inline int turns_for(int members) {
    return min((members + 7) / 8 * WALKERS, MOST_SHARES) / members;
}

// The sum of `value` over the threads before this one, and in `total` over all.
__device__ inline int sum_before(Workspace& shared, int value, int& total) {
    int thread = threadIdx.x, before = 0;
    shared.addends[thread] = value;
    __syncthreads();
#pragma unroll
    for (int other = 0; other < 3; other++) {
        if (other < thread % 4) before += shared.addends[(thread & -4) + other];
    }
    if (thread % 4 == 3) shared.subtotals[thread / 4] = before + value;
    __syncthreads();
    total = 0;
#pragma unroll
    for (int part = 0; part < WALKERS / 4; part++) {
        total += shared.subtotals[part];
        if (part < thread / 4) before += shared.subtotals[part];
    }
    return before;
}

template <bool DENSITY>
__device__ inline void add_tile(Workspace& shared, int length, int members, const Law& law) {
    int turns = turns_for(members);
    __syncthreads();  // the tile is whole
#pragma unroll 1
    for (int share = threadIdx.x; share < members * turns; share += WALKERS) {
        int turn = share / members;
        float4 target = shared.targets[share - turn * members];
        float3 sum = shared.shares[share];
        auto add = [&](int index) {
            float4 source = shared.tile[index];
            add_source<DENSITY>(sum, source.x - target.x, source.y - target.y, source.z - target.z, source.w, law);
        };
        int index = turn;
#pragma unroll 1
        for (; index + turns < length; index += 2 * turns) add(index), add(index + turns);
        if (index < length) add(index);
        shared.shares[share] = sum;
    }
    __syncthreads();  // the tile is free
}

// The greatest pull that one dense cell around has on all of a box. Errors are set against it.
// `root` is that of the neighbour with this thread's number.
__device__ inline float typical_force(
    const Tree& tree, const Law& law, Workspace& shared, int root, float4 low, float4 high) {
    int thread = threadIdx.x;
    if (thread < NEIGHBOURS) {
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
    float4 lows = tree.lows[entry.x], highs = tree.highs[entry.x];
    float gap = squared_gap(low, high, lows, highs, offset_of(entry.y)), spread = lows.w * safe_reach;
    float safe = spread + highs.w, safest = spread * law.point_reach;
    if (gap >= law.reach_squared) return 0;
    if (gap > safest * safest && gap >= law.spline_squared) {
        sources = tree.centres + entry.x;
        return 1 << 8;
    }
    if (gap + law.smoothing > safe * safe && link.y >= FEWEST_SUMMARISED) {
        sources = pseudo_points_of(tree, entry.x, link.x);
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
    float3 shift = shared.shifts[holder];
    return make_float4(source.x + shift.x, source.y + shift.y, source.z + shift.z, source.w);
}

// Adds the sources of a group in this cell to its shares, and returns how many there were.
template <bool DENSITY>
__device__ inline int walk(
    const Tree& tree, const Law& law, Workspace& shared, int2* stack, int3 place, int members) {
    int thread = threadIdx.x, height = NEIGHBOURS, filled = 0, source_count = 0;
    int root = neighbour_of(place, min(thread, NEIGHBOURS - 1), tree.window.per_side);
    stack[thread] = make_int2(root, thread);
    float4 low = shared.targets[0], high = low;
#pragma unroll 2
    for (int member = 1; member < members; member++) {
        widen(low, high, shared.targets[member], shared.targets[member]);
    }
    float bound = law.node_tolerance * typical_force(tree, law, shared, root, low, high);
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
        int3 shift = offset_of(entry.y);
        shared.sources[thread] = sources;
        shared.shifts[thread] = make_float3(shift.x, shift.y, shift.z);
        shared.starts[thread] = before >> 8;
        __syncthreads();
        height += total & 255;
        source_count += total >> 8;
        for (int done = 0; done < total >> 8;) {
            int length = min((total >> 8) - done, TILE_LENGTH - filled);
#pragma unroll 1
            for (int index = thread; index < length; index += WALKERS) {
                shared.tile[filled + index] = load_source(shared, done + index);
            }
            filled += length, done += length;
            if (filled == TILE_LENGTH) add_tile<DENSITY>(shared, filled, members, law), filled = 0;
        }
    }
    add_tile<DENSITY>(shared, filled, members, law);
    return source_count;
}

// Blocks take groups from one of the two lists until it is empty.
template <bool DENSITY>
__device__ inline void sum_groups(
    const Tree& tree, const Law& law, Workspace& shared, int is_outer, int2* stacks, float* out) {
    int thread = threadIdx.x;
    int2* stack = stacks + (int64)blockIdx.x * STACK_LENGTH;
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
#pragma unroll 1
        for (int slot = link.x + thread; slot < link.x + link.y; slot += WALKERS) {
            int row = tree.rows[slot];
            if (!tree.is_target[row]) continue;
            float4 point = tree.points[slot];
            point.w = __int_as_float(row);
            shared.targets[atomicAdd(&shared.members, 1)] = point;
        }
        for (int share = thread; share < MOST_SHARES; share += WALKERS) shared.shares[share] = make_float3(0, 0, 0);
        __syncthreads();
        int members = link.w, shares = members * turns_for(members);
        int3 place = place_of(group.x, tree.window.per_side);
        int source_count = walk<DENSITY>(tree, law, shared, stack, place, members);
#pragma unroll 1
        for (int member = thread; member < members; member += WALKERS) {
            float3 sum = shared.shares[member];
#pragma unroll 1
            for (int share = member + members; share < shares; share += members) {
                sum.x += shared.shares[share].x, sum.y += shared.shares[share].y, sum.z += shared.shares[share].z;
            }
            store_sum<DENSITY>(out, __float_as_int(shared.targets[member].w), sum, law);
        }
        if (thread == 0) {
            atomicAdd(work_of(tree, PAIRS_SUMMED, place.x), (uint64)members * source_count);
            atomicAdd(work_of(tree, TARGETS, place.x), (uint64)members);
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
