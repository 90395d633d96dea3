// A binary tree inside each cell, with the nodes and groups of `cpu/tree.py` and `cpu/walk.py`.
//
// Node c is the root of cell c. The others come from a pool in no set order, which changes where
// they are stored and nothing else. Coordinates are in cell sides from the cell's corner.

constexpr int SPARSE_CELL = 64;
constexpr int GROUP_TARGETS = 64;
constexpr int GROUP_SPAN = 160;
constexpr int TREE_LEVELS = 58;  // 30 key bits, then halving among 2^30 equal keys

// Entries of `Tree.counters`. Groups in the slab's outer planes are kept apart, to wait for ghosts.
constexpr int POOL_USED = 0, GROUPS_LISTED = 1, GROUPS_TAKEN = 3;
// Rows of `Tree.work`.
constexpr int PAIRS_SUMMED = 0, TARGETS = 1, PARTICLES_SORTED = 2;

struct Tree {
    Window window;
    int inner_first;  // the planes of the window that touch no ghost
    int inner_stop;
    int pool_size;
    int group_capacity;
    const bool* is_target;
    int* rows;
    float4* points;         // x, y, z, mass
    int4* links;            // first point, points, first of two children (or 0), targets
    float4* lows;           // a corner of the box; the spread of `cpu/tree.py`
    float4* highs;          // the other corner; how far the pseudo-particles overshoot the box
    float4* centres;        // x, y, z, mass
    float4* pseudo_points;  // four to a node
    int2* groups;           // cell, node: inner ones from the front, outer ones from the back
    int* counters;
    uint64* work;
    int* overflowed;
};

// The mean position and second moments of some points.
struct Moments {
    double x, y, z, xx, xy, xz, yy, yz, zz;
};

__device__ inline void add_point(Moments& sums, double weight, float4 point) {
    double x = weight * point.x, y = weight * point.y, z = weight * point.z;
    sums.x += x, sums.y += y, sums.z += z;
    sums.xx += x * point.x, sums.xy += x * point.y, sums.xz += x * point.z;
    sums.yy += y * point.y, sums.yz += y * point.z, sums.zz += z * point.z;
}

__device__ inline void widen(float4& low, float4& high, float4 other_low, float4 other_high) {
    low.x = fminf(low.x, other_low.x), high.x = fmaxf(high.x, other_high.x);
    low.y = fminf(low.y, other_low.y), high.y = fmaxf(high.y, other_high.y);
    low.z = fminf(low.z, other_low.z), high.z = fmaxf(high.z, other_high.z);
}

// Stretches a regular tetrahedron by the Cholesky factor of the covariance.
__device__ inline void place_pseudo_points(
    const Moments& m, int count, float4* points, float4& low, float4& high) {
    const double floor = 1e-14;
    double variance_x = fmax(m.xx - m.x * m.x, floor), variance_y = fmax(m.yy - m.y * m.y, floor);
    double variance_z = fmax(m.zz - m.z * m.z, floor);
    double xx = sqrt(variance_x), yx = (m.xy - m.x * m.y) / xx, zx = (m.xz - m.x * m.z) / xx;
    double yy = sqrt(fmax(variance_y - yx * yx, floor)), zy = (m.yz - m.y * m.z - yx * zx) / yy;
    double zz = sqrt(fmax(variance_z - zx * zx - zy * zy, 0.0)) * (1 - 2 * (count & 1));
    high.w = 0;
    for (int corner = 0; corner < 4; corner++) {
        int a = 1 - 2 * (corner & 1), b = 1 - (corner & 2);
        float4 point = make_float4((float)(m.x + a * xx), (float)(m.y + a * yx + b * yy),
                                   (float)(m.z + a * zx + b * zy + a * b * zz), 0.25f * count);
        points[corner] = point;
        high.w = fmaxf(high.w, fmaxf(low.x - point.x, point.x - high.x));
        high.w = fmaxf(high.w, fmaxf(low.y - point.y, point.y - high.y));
        high.w = fmaxf(high.w, fmaxf(low.z - point.z, point.z - high.z));
    }
    low.w = sqrtf(sqrtf((float)(count * (variance_x + variance_y + variance_z))));
}

// Sets a node's box, targets and stand-ins, from its points or else from its children.
__device__ inline void describe_node(const Tree& tree, const Batch& batch, int node, bool sparse) {
    int4 link = tree.links[node];
    float4 low = tree.points[link.x], high = low, centre = make_float4(0, 0, 0, link.y);
    Moments moments = {};
    int targets = 0;
    if (link.z) {
        float4 one = tree.centres[link.z], other = tree.centres[link.z + 1];
        float share = other.w / centre.w;
        centre.x = one.x + (other.x - one.x) * share, centre.y = one.y + (other.y - one.y) * share;
        centre.z = one.z + (other.z - one.z) * share;
        for (int child = link.z; child < link.z + 2; child++) {
            widen(low, high, tree.lows[child], tree.highs[child]);
            targets += tree.links[child].w;
            double weight = 0.25 * tree.links[child].y / link.y;
            for (int corner = 0; corner < 4 && !sparse; corner++) {
                add_point(moments, weight, tree.pseudo_points[4 * (int64)child + corner]);
            }
        }
    } else {
        double weight = 1.0 / link.y;
        for (int slot = link.x; slot < link.x + link.y; slot++) {
            float4 point = tree.points[slot];
            widen(low, high, point, point);
            centre.x += point.x, centre.y += point.y, centre.z += point.z;
            targets += batch.is_target && batch.is_target[tree.rows[slot]];
            if (!sparse) add_point(moments, weight, point);
        }
        float share = 1.0f / centre.w;
        centre.x *= share, centre.y *= share, centre.z *= share;
    }
    float x = high.x - low.x, y = high.y - low.y, z = high.z - low.z;
    low.w = sqrtf(sqrtf(0.125f * centre.w * (x * x + y * y + z * z)));
    high.w = 1e18f;  // a sparse cell's nodes have no pseudo-particles
    if (!sparse) place_pseudo_points(moments, link.y, tree.pseudo_points + 4 * (int64)node, low, high);
    low.w = fmaxf(low.w, 1e-6f), tree.centres[node] = centre;
    tree.lows[node] = low, tree.highs[node] = high, tree.links[node].w = targets;
}

__device__ inline bool is_small_enough(int4 link) {
    return link.y <= GROUP_SPAN && link.w <= GROUP_TARGETS;
}

__device__ inline int2& group_at(const Tree& tree, int is_outer, int index) {
    return tree.groups[is_outer ? tree.group_capacity - 1 - index : index];
}

__device__ inline void list_if_group(const Tree& tree, int cell, int node) {
    if (!is_small_enough(tree.links[node]) || tree.links[node].w == 0) return;
    int plane = cell / (tree.window.per_side * tree.window.per_side);
    int is_outer = plane < tree.inner_first || plane >= tree.inner_stop;
    int index = atomicAdd(&tree.counters[GROUPS_LISTED + is_outer], 1);
    group_at(tree, is_outer, index) = make_int2(cell, node);
}

// How many of some sorted words come before the highest key bit that differs changes.
__device__ inline int left_length(const uint64* words, int count) {
    uint32 differing = (uint32)((words[0] ^ words[count - 1]) >> 32);
    if (differing == 0) return count / 2;
    uint64 bit = 1ull << (63 - __clz((int)differing));
    int low = 1, high = count - 1;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (words[middle] & bit) high = middle;
        else low = middle + 1;
    }
    return low;
}

// A batch's points are stored from `first_slot` on.
extern "C" __global__ void copy_points(Tree tree, Batch batch, int first_slot) {
    int64 index = thread_number();
    if (index >= sorted_count(batch)) return;
    int row = row_of(batch.words[index]), side = tree.window.per_side;
    const uint32* point = batch.position + 3 * (int64)row;
    tree.rows[first_slot + index] = row;
    tree.points[first_slot + index] = make_float4(
        fraction_of(point[0], side), fraction_of(point[1], side), fraction_of(point[2], side), 1);
}

extern "C" __global__ void plant_roots(Tree tree, Batch batch, int first_slot) {
    if (thread_number() >= cell_count(tree.window)) return;
    int cell = (int)thread_number(), per_plane = tree.window.per_side * tree.window.per_side;
    int count = batch.cell_counts[cell], end = batch.cell_ends[cell];
    if ((cell + 1) % per_plane == 0) {
        int before = cell < per_plane ? 0 : batch.cell_ends[cell - per_plane];
        tree.work[PARTICLES_SORTED * tree.window.plane_count + cell / per_plane] += end - before;
    }
    if (count == 0) return;  // the cell may hold the other batch's tree
    tree.links[cell] = make_int4(first_slot + end - count, count, 0, 0);
    if (count <= LEAF_SIZE) {
        describe_node(tree, batch, cell, true);
        list_if_group(tree, cell, cell);
    }
}

// One block for each cell: it splits the nodes level by level, and describes them going back up.
extern "C" __global__ void grow_trees(Tree tree, Batch batch, int first_slot, const int* list) {
    __shared__ int level_first[TREE_LEVELS + 1], level_size[TREE_LEVELS + 1], splitting, placed;
    for (int entry = blockIdx.x; entry < list[0]; entry += gridDim.x) {
        int cell = list[1 + entry], levels = 0;
        if (threadIdx.x == 0) level_first[0] = cell, level_size[0] = 1, splitting = 0;
        __syncthreads();
        for (; level_size[levels] > 0; levels++) {
            int first = level_first[levels], stop = first + level_size[levels];
            for (int node = first + threadIdx.x; node < stop; node += blockDim.x) {
                if (tree.links[node].y > LEAF_SIZE) atomicAdd(&splitting, 1);
            }
            __syncthreads();
            if (threadIdx.x == 0) {
                int size = 2 * splitting, used = size ? atomicAdd(&tree.counters[POOL_USED], size) : 0;
                if (used + size > tree.pool_size) *tree.overflowed = 1, size = 0;
                level_first[levels + 1] = cell_count(tree.window) + used;
                level_size[levels + 1] = size;
                splitting = placed = 0;
            }
            __syncthreads();
            for (int node = first + threadIdx.x; node < stop; node += blockDim.x) {
                int4 link = tree.links[node];
                if (link.y <= LEAF_SIZE || level_size[levels + 1] == 0) continue;
                int left = left_length(batch.words + (link.x - first_slot), link.y);
                int child = level_first[levels + 1] + atomicAdd(&placed, 2);
                tree.links[node].z = child;
                tree.links[child] = make_int4(link.x, left, 0, 0);
                tree.links[child + 1] = make_int4(link.x + left, link.y - left, 0, 0);
            }
            __syncthreads();
        }
        bool sparse = batch.cell_counts[cell] <= SPARSE_CELL;
        for (int level = levels - 1; level >= 0; level--) {
            int first = level_first[level], stop = first + level_size[level];
            for (int node = first + threadIdx.x; node < stop; node += blockDim.x) {
                describe_node(tree, batch, node, sparse);
                int4 link = tree.links[node];
                if (level == 0) list_if_group(tree, cell, node);
                if (link.z && !is_small_enough(link)) {
                    list_if_group(tree, cell, link.z);
                    list_if_group(tree, cell, link.z + 1);
                }
            }
            __syncthreads();
        }
    }
}
