// CompaSO's competition, by the rules of `compaso.py`.
//
// A group's candidates have to be taken in turn, and one warp does that. It also finds and claims
// the small spheres, through a hierarchy of boxes about the rows. A group's first sphere, and any
// wide one, is left to the tiles of the whole grid, while the group's warp waits.

// See `compaso.Rules`. Lengths are in mean spacings.
struct Rules {
    double per_cube;  // the particles that a sphere needs, over its radius cubed
    double nucleus_floor;
    double kernel_radius;
    double eligibility;
    double roche;
    double unit;
};

constexpr int BOX_LEVELS = 3;
// A group's entries of `Contest.extremes`. All only ever rise, so a least value is complemented.
constexpr int NUCLEUS = 0, INSIDE = 1, NEAREST_OUTSIDE = 2, FARTHEST_INSIDE = 3;
constexpr int EXTREMES = 4;

struct Contest {
    Rules rules;
    const uint32* position;
    const float* density;
    const int* offsets;
    const uint32* boxes[BOX_LEVELS];  // a centre and half the sides: about 32 rows, or 32 such boxes
    bool* is_ruled_out;
    double* weakness;  // the inverse of the owner's claim, if there is an owner
    int* owner;
    int* nucleus;
    float* radius;
    uint64* extremes;  // of the wide sphere that a group waits for
    int* sphere_counts;
    int* heads;  // how far each group's queue has no candidate left
};

struct Sphere {
    int nucleus;
    int count;
    double edge;  // the squared radius
};

__device__ inline double square_between(const Contest& contest, int row, int centre) {
    double square = squared_separation(contest.position + 3 * (int64)row, contest.position + 3 * (int64)centre);
    return square * (contest.rules.unit * contest.rules.unit);
}

// The fewest particles that must be known to be inside a sphere, for one at this distance to be too.
__device__ inline int fewest_before(const Rules& rules, double square) {
    if (square <= rules.kernel_radius / 2 * (rules.kernel_radius / 2)) return 0;
    return (int)fmin(ceil(rules.per_cube * square * sqrt(square)), 2e9) - 1;
}

// The squared radius that so many particles fill.
__device__ inline double square_filled(const Rules& rules, int count) {
    double radius = cbrt(count / rules.per_cube);
    return radius * radius;
}

// Squares are ordered as their bits are. `nearest` is complemented, and is 0 if there is none.
__device__ inline Sphere sphere_of(const Rules& rules, int nucleus, int inside, uint64 nearest, uint64 farthest) {
    if (nearest) return {nucleus, inside + 1, __longlong_as_double(~nearest)};
    return {nucleus, inside, fmax(__longlong_as_double(farthest), square_filled(rules, inside))};
}

// Returns whether the particle is inside.
__device__ inline bool note_distance(const Rules& rules, double square, int inside, uint64& nearest, uint64& farthest) {
    uint64 bits = __double_as_longlong(square);
    bool is_inside = fewest_before(rules, square) <= inside;
    if (is_inside && bits > farthest) farthest = bits;
    if (!is_inside && ~bits > nearest) nearest = ~bits;
    return is_inside;
}

__device__ inline void claim_particle(const Contest& contest, const Sphere& sphere, int number, int row, double square) {
    const Rules& rules = contest.rules;
    double per_square = sqrt(sphere.edge) / sphere.count;
    if (square <= rules.eligibility * rules.eligibility * sphere.edge) contest.is_ruled_out[row] = true;
    if (square > sphere.edge) return;
    if (contest.owner[row] < 0 || rules.roche * per_square * square < contest.weakness[row]) {
        contest.owner[row] = number, contest.weakness[row] = per_square * square;
    }
}

// ---- Wide spheres, by tiles.

__device__ inline int wide_nucleus(const Contest& contest, int group) {
    return (int)~contest.extremes[(int64)EXTREMES * group + NUCLEUS];
}

__device__ inline int wide_inside(const Contest& contest, int group) {
    int size = contest.offsets[group + 1] - contest.offsets[group];
    return size - (int)contest.extremes[(int64)EXTREMES * group + INSIDE];
}

__device__ inline Sphere wide_sphere(const Contest& contest, int group) {
    const uint64* found = contest.extremes + (int64)EXTREMES * group;
    return sphere_of(contest.rules, wide_nucleus(contest, group), wide_inside(contest, group),
                     found[NEAREST_OUTSIDE], found[FARTHEST_INSIDE]);
}

extern "C" __global__ void find_densest(Tiles tiles, Contest contest) {
    uint64 best = 0;
    for_tile(tiles, [&](int row) {
        uint64 word = (uint64)__float_as_int(contest.density[row]) << 32 | ~(uint32)row;
        best = word > best ? word : best;
    });
    raise_to(contest.extremes + (int64)EXTREMES * tiles.runs[blockIdx.x] + NUCLEUS, best);
}

// A group's rows of `counts` become a histogram of `fewest_before`.
extern "C" __global__ void count_by_filling(Tiles tiles, Contest contest, int* counts) {
    int group = tiles.runs[blockIdx.x], first = contest.offsets[group], nucleus = wide_nucleus(contest, group);
    for_tile(tiles, [&](int row) {
        int bin = fewest_before(contest.rules, square_between(contest, row, nucleus));
        if (bin < contest.offsets[group + 1] - first) atomicAdd(counts + first + bin, 1);
    });
}

// The sphere ends at the least count that brings in no more than itself. `sums` are those of `counts`.
extern "C" __global__ void count_inside(Tiles tiles, Contest contest, const int* sums) {
    int group = tiles.runs[blockIdx.x], first = contest.offsets[group], before = first ? sums[first - 1] : 0;
    int outside = 0;
    for_tile(tiles, [&](int row) {
        if (sums[row] - before <= row - first) outside = max(outside, contest.offsets[group + 1] - row);
    });
    raise_to(contest.extremes + (int64)EXTREMES * group + INSIDE, outside);
}

extern "C" __global__ void find_edges(Tiles tiles, Contest contest) {
    int group = tiles.runs[blockIdx.x], nucleus = wide_nucleus(contest, group), inside = wide_inside(contest, group);
    uint64 nearest = 0, farthest = 0;
    for_tile(tiles, [&](int row) {
        note_distance(contest.rules, square_between(contest, row, nucleus), inside, nearest, farthest);
    });
    raise_to(contest.extremes + (int64)EXTREMES * group + NEAREST_OUTSIDE, nearest);
    raise_to(contest.extremes + (int64)EXTREMES * group + FARTHEST_INSIDE, farthest);
}

extern "C" __global__ void claim_spheres(Tiles tiles, Contest contest) {
    int group = tiles.runs[blockIdx.x], number = contest.offsets[group] + contest.sphere_counts[group];
    Sphere sphere = wide_sphere(contest, group);
    for_tile(tiles, [&](int row) {
        double square = square_between(contest, row, sphere.nucleus);
        if (square <= contest.rules.kernel_radius * contest.rules.kernel_radius) contest.is_ruled_out[row] = true;
        claim_particle(contest, sphere, number, row, square);
    });
}

// ---- The queue of candidates, and the boxes.

extern "C" __global__ void mark_candidates(Contest contest, int count, bool* marks) {
    int64 row = thread_number();
    if (row < count) marks[row] = !contest.is_ruled_out[row] && contest.density[row] >= contest.rules.nucleus_floor;
}

// Keys that sort some rows by their run, and then from the densest down. Null stands for all rows.
extern "C" __global__ void density_keys(
    const float* density, const int64* rows, int count, const int* offsets, int runs, int64* keys) {
    if (thread_number() >= count) return;
    int row = (int)(rows ? rows[thread_number()] : thread_number());
    int64 run = count_below(offsets, runs, row + 1) - 1;
    keys[thread_number()] = run << 32 | (0x7FFFFFFF - __float_as_int(density[row]));
}

// The box about each 32 points, whose `width` is 3, or about each 32 boxes, whose width is 6.
extern "C" __global__ void bound_rows(const uint32* parts, int count, int width, uint32* boxes) {
    int64 first = thread_number() * WARP;
    if (first >= count) return;
    for (int axis = 0; axis < 3; axis++) {
        uint32 origin = parts[first * width + axis];
        int64 low = 0, high = 0;
        for (int64 part = first; part < first + WARP && part < count; part++) {
            int64 along = (int)(parts[part * width + axis] - origin);
            int64 half = width > 3 ? parts[part * width + 3 + axis] : 0;
            low = along - half < low ? along - half : low, high = along + half > high ? along + half : high;
        }
        int64 half = (high - low) / 2 + 1;
        boxes[6 * thread_number() + axis] = origin + (uint32)((low + high) >> 1);
        boxes[6 * thread_number() + 3 + axis] = (uint32)(half < 1ll << 31 ? half : 1ll << 31);
    }
}

// ---- One warp for each group.

struct Search {
    int first;  // the group's rows
    int stop;
    int centre;
    double reach;  // squared
};

__device__ inline bool touches(const Contest& contest, const Search& search, const uint32* box) {
    double square = 0;
    for (int axis = 0; axis < 3; axis++) {
        double along = (int)(contest.position[3 * (int64)search.centre + axis] - box[axis]);
        double gap = fmax(fabs(along) - box[3 + axis], 0.0);
        square += gap * gap;
    }
    return square * (contest.rules.unit * contest.rules.unit) <= search.reach;
}

// The threads take the 32 boxes of a level from `base` on. Level 0 is that of the rows.
template <int LEVEL, class Work>
__device__ inline void visit_level(const Contest& contest, const Search& search, int base, Work& work) {
    int node = base + threadIdx.x;
    bool is_own = node >= search.first >> 5 * LEVEL && node <= (search.stop - 1) >> 5 * LEVEL;
    if constexpr (LEVEL == 0) {
        if (!is_own) return;
        double square = square_between(contest, node, search.centre);
        if (square <= search.reach) work(node, square);
    } else {
        uint32 near = ballot(is_own && touches(contest, search, contest.boxes[LEVEL - 1] + 6 * (int64)node));
        while (near) {
            int lane = 31 - __clz(near);
            near ^= 1u << lane;
            visit_level<LEVEL - 1>(contest, search, (base + lane) * WARP, work);
        }
    }
}

// Calls `work(row, square)` on some thread for each of the group's particles within reach.
template <class Work> __device__ inline void visit(const Contest& contest, const Search& search, Work work) {
    __syncthreads();
    for (int base = search.first >> 5 * BOX_LEVELS; base <= (search.stop - 1) >> 5 * BOX_LEVELS; base += WARP) {
        visit_level<BOX_LEVELS>(contest, search, base, work);
    }
    __syncthreads();
}

// Whether no neighbour is denser. Those that are not denser stop being eligible either way.
__device__ inline bool is_peak(const Contest& contest, const Search& search) {
    bool has_denser = false;
    visit(contest, search, [&](int row, double) {
        if (contest.density[row] > contest.density[search.centre]) has_denser = true;
        else contest.is_ruled_out[row] = true;
    });
    return !ballot(has_denser);
}

// False if the sphere has more than `widest` particles.
__device__ inline bool find_sphere(const Contest& contest, Search search, int widest, Sphere& sphere) {
    for (int inside = 0; inside <= widest;) {
        search.reach = fmax(search.reach, 1.1 * square_filled(contest.rules, inside + 1));
        int counted = 0;
        uint64 nearest = 0, farthest = 0;
        visit(contest, search, [&](int, double square) {
            counted += note_distance(contest.rules, square, inside, nearest, farthest);
        });
        counted = warp_sum(counted);
        if (counted > inside) {
            inside = counted;
        } else if (ballot(nearest) || inside == search.stop - search.first) {
            sphere = sphere_of(contest.rules, search.centre, inside, warp_max(nearest), warp_max(farthest));
            return true;
        } else {
            search.reach *= 2;
        }
    }
    return false;
}

// The first eligible row of the queue that is outside the last sphere, or -1. It advances `head`.
__device__ inline int next_candidate(const Contest& contest, const int64* queue, int& head, int end, const Sphere& last) {
    for (int place = head; place < end; place += WARP) {
        int row = place + (int)threadIdx.x < end ? (int)queue[place + threadIdx.x] : -1;
        bool is_eligible = row >= 0 && !contest.is_ruled_out[row];
        uint32 eligible = ballot(is_eligible);
        uint32 outside = ballot(is_eligible && square_between(contest, row, last.nucleus) > last.edge);
        if (head == place) head += eligible ? 31 - __clz(eligible & (0u - eligible)) : WARP;
        if (outside) return (int)queue[place + 31 - __clz(outside & (0u - outside))];
    }
    return -1;
}

// Each of `groups` has just had a wide sphere. It goes on until it ends, or `waits` for another.
extern "C" __global__ void __launch_bounds__(WARP)
take_candidates(Contest contest, const int* groups, const int64* queue, int queued, int widest, bool* waits) {
    int group = groups[blockIdx.x], first = contest.offsets[group], stop = contest.offsets[group + 1];
    int number = first + contest.sphere_counts[group], end = count_below(queue, queued, (int64)stop);
    int head = max(contest.heads[group], count_below(queue, queued, (int64)first)), candidate;
    Sphere last = wide_sphere(contest, group);
    while (true) {
        if (last.edge >= 0) {
            if (threadIdx.x == 0) contest.nucleus[number] = last.nucleus, contest.radius[number] = (float)sqrt(last.edge);
            number++;
        }
        candidate = next_candidate(contest, queue, head, end, last);
        if (candidate < 0) break;
        Search search = {first, stop, candidate, contest.rules.kernel_radius * contest.rules.kernel_radius};
        last.edge = -1;
        if (!is_peak(contest, search)) continue;
        if (!find_sphere(contest, search, widest, last)) break;
        search.reach = last.edge;
        visit(contest, search, [&](int row, double square) { claim_particle(contest, last, number, row, square); });
    }
    __syncthreads();
    if (threadIdx.x) return;
    waits[blockIdx.x] = candidate >= 0;
    contest.sphere_counts[group] = number - first, contest.heads[group] = head;
    uint64* extremes = contest.extremes + (int64)EXTREMES * group;
    extremes[NUCLEUS] = ~(uint32)candidate;
    extremes[INSIDE] = extremes[NEAREST_OUTSIDE] = extremes[FARTHEST_INSIDE] = 0;
}

// ---- Tracers.

// `order` is by `keys`. This puts equal keys in the order of their IDs, and marks the leading rows.
extern "C" __global__ void rank_members(const int64* keys, const int64* order, const uint64* ids, int count,
                                        const int* offsets, int leading, int* ranked, bool* is_leading) {
    if (thread_number() >= count) return;
    int slot = (int)thread_number(), place = slot;
    int64 row = order[slot], key = keys[row];
    for (int other = slot - 1; other >= 0 && keys[order[other]] == key; other--) place -= ids[order[other]] > ids[row];
    for (int other = slot + 1; other < count && keys[order[other]] == key; other++) place += ids[order[other]] < ids[row];
    ranked[place] = (int)row;
    is_leading[slot] = slot - offsets[key >> 32] < leading;
}
