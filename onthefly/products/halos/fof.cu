// Friends-of-friends by the cliques of `fof.py`, with a union-find that needs no locks; and the
// grouping of rows by their labels.

struct Cliques {
    const uint32* position;  // by cell and octant
    const int64* starts;     // of each clique in that
    const int64* keys;       // of each clique: 8 times its cell, plus its octant
    int count;
    int side;
    double square;  // of the linking length
    int* parent;    // a lower clique of the same set, or itself
    bool* is_unsettled;
};

__device__ inline int64 octant_key(const uint32* point, int side) {
    int64 cell = 0, octant = 0;
    for (int axis = 0; axis < 3; axis++) {
        int64 half = (int64)point[axis] * side >> 31;
        cell = cell * side + (half >> 1), octant = 2 * octant + (half & 1);
    }
    return 8 * cell + octant;
}

extern "C" __global__ void octant_keys(const uint32* position, int count, int side, int64* keys) {
    int64 row = thread_number();
    if (row < count) keys[row] = octant_key(position + 3 * row, side);
}

// Marks the first row of each clique, and the row after the last.
extern "C" __global__ void mark_cliques(const uint32* position, int count, int side, int has_cliques, bool* marks) {
    int64 row = thread_number();
    if (row > count) return;
    marks[row] = !has_cliques || row == 0 || row == count ||
                 octant_key(position + 3 * row, side) != octant_key(position + 3 * row - 3, side);
}

extern "C" __global__ void begin_cliques(Cliques cliques, int64* keys, int* firsts) {
    int64 clique = thread_number();
    if (clique >= cliques.count) return;
    keys[clique] = octant_key(cliques.position + 3 * cliques.starts[clique], cliques.side);
    cliques.parent[clique] = (int)clique, cliques.is_unsettled[clique] = true;
    firsts[clique] = 0x7FFFFFFF;
}

// Other threads change the parents meanwhile, but only ever to an ancestor.
__device__ inline int root_of(int* parent, int node) {
    int above = __ldcg(parent + node);
    while (above != node) {
        int next = __ldcg(parent + above);
        if (next != above) atomicMin(parent + node, next);
        node = above, above = next;
    }
    return node;
}

__device__ inline void unite(int* parent, int one, int other) {
    while (true) {
        one = root_of(parent, one), other = root_of(parent, other);
        int high = max(one, other);
        if (one == other || atomicCAS(parent + high, high, min(one, other)) == high) return;
    }
}

// Joins two cliques if they hold a pair of friends. False if the trials ran out.
__device__ inline bool settle(const Cliques& cliques, int one, int other, int64 trials) {
    if (root_of(cliques.parent, one) == root_of(cliques.parent, other)) return true;
    int64 first = cliques.starts[other], stop = cliques.starts[other + 1];
    for (int64 mine = cliques.starts[one]; mine < cliques.starts[one + 1]; mine++) {
        if (trials < 0) return false;
        for (int64 theirs = first; theirs < stop; theirs++) {
            if (squared_separation(cliques.position + 3 * mine, cliques.position + 3 * theirs) < cliques.square) {
                unite(cliques.parent, one, other);
                return true;
            }
        }
        trials -= stop - first;
    }
    return true;
}

// Whether two octants, in cells that are `shift` apart, come within a cell's side of each other.
__device__ inline bool are_near(int octant, int other, int3 shift) {
    auto gap = [&](int cells, int bit) {
        int halves = 2 * cells + (other >> bit & 1) - (octant >> bit & 1);
        return max(max(halves, -halves) - 1, 0);
    };
    int x = gap(shift.x, 2), y = gap(shift.y, 1), z = gap(shift.z, 0);
    return x * x + y * y + z * z < 4;
}

// One thread tries a clique against the later ones around it.
extern "C" __global__ void join_cliques(Cliques cliques, int64 trials) {
    if (thread_number() >= cliques.count || !cliques.is_unsettled[thread_number()]) return;
    int clique = (int)thread_number(), side = cliques.side, octant = (int)(cliques.keys[clique] & 7);
    int64 cell = cliques.keys[clique] >> 3;
    int z = (int)(cell % side), y = (int)(cell / side % side), x = (int)(cell / side / side);
    bool is_settled = true;
#pragma unroll 1
    for (int neighbour = 0; neighbour < NEIGHBOURS; neighbour++) {
        int3 shift = offset_of(neighbour);
        int64 wanted = (int64)wrapped(x + shift.x, side) * side + wrapped(y + shift.y, side);
        wanted = wanted * side + wrapped(z + shift.z, side);
        if (wanted < cell) continue;
        int other = clique + 1;
        other += count_below(cliques.keys + other, cliques.count - other, 8 * wanted);
        for (; other < cliques.count && cliques.keys[other] >> 3 == wanted; other++) {
            if (!are_near(octant, (int)(cliques.keys[other] & 7), shift)) continue;
            is_settled &= settle(cliques, clique, other, trials);
        }
    }
    cliques.is_unsettled[clique] = !is_settled;
}

// `order` has the row of each of the cliques' particles, and a clique's least comes first.
extern "C" __global__ void find_first_members(Cliques cliques, const int64* order, int* firsts) {
    if (thread_number() >= cliques.count) return;
    int row = (int)order[cliques.starts[thread_number()]];
    atomicMin(firsts + root_of(cliques.parent, (int)thread_number()), row);
}

extern "C" __global__ void label_cliques(Cliques cliques, const int64* order, const int* firsts, int* labels) {
    int64 clique = thread_number();
    if (clique >= cliques.count) return;
    int label = firsts[root_of(cliques.parent, (int)clique)];
    for (int64 slot = cliques.starts[clique]; slot < cliques.starts[clique + 1]; slot++) labels[order[slot]] = label;
}

constexpr int LABELS_AT_ONCE = 8;  // for a thread. They are mostly equal, which spares atomics

extern "C" __global__ void count_labels(const int* labels, int count, int* sizes) {
    int64 first = thread_number() * LABELS_AT_ONCE;
    int alike = 0;
    for (int64 row = first; row < first + LABELS_AT_ONCE && row < count; row++) {
        alike++;
        if (row + 1 < first + LABELS_AT_ONCE && row + 1 < count && labels[row + 1] == labels[row]) continue;
        if (labels[row] >= 0) atomicAdd(sizes + labels[row], alike);
        alike = 0;
    }
}

// Words that sort by label and row, with the rows of smaller groups last.
extern "C" __global__ void label_words(const int* labels, int count, const int* sizes, int fewest, int64* words) {
    int64 row = thread_number();
    if (row >= count) return;
    int64 label = labels[row] >= 0 && sizes[labels[row]] >= fewest ? labels[row] : 0x7FFFFFFF;
    words[row] = label << 32 | row;
}
