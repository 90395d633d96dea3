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
    const uint32* position;
    const bool* is_target;
    const int* cell_targets;
    bool* is_sparse;  // by cell with targets: none of its neighbours is dense
    int* rows;
    float4* points;         // x, y, z, mass; until its leaf is described, a point has its key for a mass
    int4* links;            // first point, points, first of two children (or 0), targets; see `grow_trees`
    float4* lows;           // a corner of the box; the spread of `cpu/tree.py`
    float4* highs;          // the other corner; how far the pseudo-particles overshoot the box
    float4* centres;        // x, y, z, mass
    float4* pseudo_points;  // see `pseudo_points_of`; null in a tree that is not for forces
    int2* groups;           // cell, node: inner ones from the front, outer ones from the back
    int* counters;
    uint64* work;
    int* overflowed;
};

// Four for each node of the pool, and then for each dense cell's root. No two of those roots start
// within `SPARSE_CELL` points of each other.
__device__ inline float4* pseudo_points_of(const Tree& tree, int node, int first_point) {
    int in_pool = node - cell_count(tree.window);
    return tree.pseudo_points + 4 * (int64)(in_pool < 0 ? tree.pool_size + first_point / SPARSE_CELL : in_pool);
}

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
                add_point(moments, weight, tree.pseudo_points[4 * (int64)(child - cell_count(tree.window)) + corner]);
            }
        }
    } else {
        double weight = 1.0 / link.y;
#pragma unroll 1
        for (int slot = link.x; slot < link.x + link.y; slot++) {
            float4 point = tree.points[slot];
            tree.points[slot].w = 1;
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
    if (!sparse) place_pseudo_points(moments, link.y, pseudo_points_of(tree, node, link.x), low, high);
    low.w = fmaxf(low.w, 1e-6f), tree.centres[node] = centre;
    tree.lows[node] = low, tree.highs[node] = high, tree.links[node].w = targets;
}

__device__ inline bool is_small_enough(int4 link) {
    return link.y <= GROUP_SPAN && link.w <= GROUP_TARGETS;
}

__device__ inline int2& group_at(const Tree& tree, int is_outer, int index) {
    return tree.groups[is_outer ? tree.group_capacity - 1 - index : index];
}

__device__ inline int is_outer_plane(const Tree& tree, int plane) {
    return plane < tree.inner_first || plane >= tree.inner_stop;
}

__device__ inline void list_if_group(const Tree& tree, int cell, int node) {
    if (!is_small_enough(tree.links[node]) || tree.links[node].w == 0) return;
    int is_outer = is_outer_plane(tree, cell / (tree.window.per_side * tree.window.per_side));
    int index = atomicAdd(&tree.counters[GROUPS_LISTED + is_outer], 1);
    group_at(tree, is_outer, index) = make_int2(cell, node);
}

// How many of some sorted points come before the highest key bit that differs changes.
__device__ inline int left_length(const float4* points, int count) {
    int differing = __float_as_int(points[0].w) ^ __float_as_int(points[count - 1].w);
    if (differing == 0) return count / 2;
    int bit = 1 << (31 - __clz(differing));
    int low = 1, high = count - 1;
    while (low < high) {
        int middle = low + (high - low) / 2;
        if (__float_as_int(points[middle].w) & bit) high = middle;
        else low = middle + 1;
    }
    return low;
}

// A batch's points are stored from `first_slot` on.
extern "C" __global__ void copy_points(Tree tree, Batch batch, int first_slot) {
    if (thread_number() >= sorted_count(batch)) return;
    uint64 word = batch.words[thread_number()];
    int row = row_of(word), side = tree.window.per_side;
    int slot = first_slot + canonical_slot(batch, (int)thread_number());
    const uint32* point = batch.position + 3 * (int64)row;
    tree.rows[slot] = row;
    tree.points[slot] = make_float4(fraction_of(point[0], side), fraction_of(point[1], side),
                                    fraction_of(point[2], side), __int_as_float(key_of(word)));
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
    tree.links[cell] = make_int4(first_slot + end - count, count, 0, cell);
    if (count <= LEAF_SIZE) describe_node(tree, batch, cell, true);
}

// The nodes of some cells' trees, level by level. Below the roots, a level is a range of the pool.
struct Forest {
    int firsts[TREE_LEVELS + 1];
    int sizes[TREE_LEVELS + 1];
    int splitting;
    int placed;
};

// Calls `work(node)` for one level, shared among the block's threads.
template <class Work>
__device__ inline void for_level(const Forest& forest, const int* roots, int level, Work work) {
    for (int index = threadIdx.x; index < forest.sizes[level]; index += blockDim.x) {
        work(level ? forest.firsts[level] + index : roots[index]);
    }
}

// Splits the nodes until all are leaves. Returns the number of levels.
__device__ inline int split_nodes(const Tree& tree, Forest& forest, const int* roots) {
    int level = 0;
    for (; forest.sizes[level] > 0; level++) {
        for_level(forest, roots, level, [&](int node) {
            if (tree.links[node].y > LEAF_SIZE) atomicAdd(&forest.splitting, 1);
        });
        __syncthreads();
        if (threadIdx.x == 0) {
            int size = 2 * forest.splitting, used = size ? atomicAdd(&tree.counters[POOL_USED], size) : 0;
            if (used + size > tree.pool_size) atomicMax(tree.overflowed, 1), size = 0;
            forest.firsts[level + 1] = cell_count(tree.window) + used;
            forest.sizes[level + 1] = size;
            forest.splitting = forest.placed = 0;
        }
        __syncthreads();
        for_level(forest, roots, level, [&](int node) {
            int4 link = tree.links[node];
            if (link.y <= LEAF_SIZE || forest.sizes[level + 1] == 0) return;
            int left = left_length(tree.points + link.x, link.y);
            int child = forest.firsts[level + 1] + atomicAdd(&forest.placed, 2);
            tree.links[node].z = child;
            tree.links[child] = make_int4(link.x, left, 0, link.w);
            tree.links[child + 1] = make_int4(link.x + left, link.y - left, 0, link.w);
        });
        __syncthreads();
    }
    return level;
}

// A block takes so many `cells` of the list at once that its levels keep its threads busy. It splits
// the nodes going down, and describes them going back up. Until then a link ends with its cell.
extern "C" __global__ void grow_trees(Tree tree, Batch batch, const int* list, int cells) {
    __shared__ Forest forest;
    for (int first = blockIdx.x * cells; first < list[0]; first += gridDim.x * cells) {
        const int* roots = list + 1 + first;
        if (threadIdx.x == 0) forest.sizes[0] = min(cells, list[0] - first), forest.splitting = 0;
        __syncthreads();
        int levels = split_nodes(tree, forest, roots);
        auto describe = [&](int node, int cell) {
            describe_node(tree, batch, node, batch.cell_counts[cell] <= SPARSE_CELL || !tree.pseudo_points);
        };
        // A leaf waits for no other node, so those of all levels go together.
        for (int index = threadIdx.x, level = 0;; index += blockDim.x) {
            while (level < levels && index >= forest.sizes[level]) index -= forest.sizes[level++];
            if (level == levels) break;
            int node = level ? forest.firsts[level] + index : roots[index];
            if (!tree.links[node].z) describe(node, tree.links[node].w);
        }
        for (int level = levels - 1; level-- > 0;) {
            __syncthreads();
            for_level(forest, roots, level, [&](int node) {
                int child = tree.links[node].z;
                if (!child) return;
                int cell = tree.links[node].w;
                describe(node, cell);
                if (is_small_enough(tree.links[node])) return;
                list_if_group(tree, cell, child);
                list_if_group(tree, cell, child + 1);
            });
        }
        __syncthreads();
    }
}
