// The passes of `binding.bind`, for many objects at once. `device.py` takes them in turn.
//
// An object's points keep their rows. `order` has those that are still alive first, in their first
// order, and then the others, those that were removed last first. Tiles are of its slots.

constexpr int MOST_SOURCES = 1000;
constexpr int REFINED = 128;

// The sample of an object that stands for all its points.
struct Sample {
    const int* starts;  // of each object's rows of `points`
    const int* counts;
    const double* weights;
    const double* softenings;
    const int* wanted;  // the sources to add have this `removed_in`: 0 for a new sample
    int* points;
};

struct Objects {
    double gravity;
    double hubble;
    const int* offsets;
    const int* alive;
    const double* frames;  // the sums of the six coordinates, and their count
    float* points;         // position and velocity
    int* order;
    int* removed_in;  // the number of the pass; 0 if it is alive
    bool* is_source;
    float* binding;
    float* energy;
};

extern "C" __global__ void lay_out_points(
    Tiles tiles, Objects objects, const int* rows, const uint32* position, const float* velocity, double unit) {
    const uint32* origin = position + 3 * (int64)rows[objects.offsets[tiles.runs[blockIdx.x]]];
    for_tile(tiles, [&](int64 point) {
        for (int axis = 0; axis < 3; axis++) {
            int64 index = 3 * (int64)rows[point] + axis;
            objects.points[6 * point + axis] = (float)((int)(position[index] - origin[axis]) * unit);
            objects.points[6 * point + 3 + axis] = velocity[index];
        }
        objects.order[point] = (int)point, objects.removed_in[point] = 0;
    });
}

extern "C" __global__ void sum_frames(Tiles tiles, Objects objects, double* parts) {
    double sums[7] = {};
    for_tile(tiles, [&](int slot) {
        for (int row = 0; row < 6; row++) sums[row] += objects.points[6 * (int64)objects.order[slot] + row];
        sums[6] += 1;
    });
    store_part(sums, parts);
}

// Source s of S is in slot (2 s + 1) n / 2 S of n.
extern "C" __global__ void draw_sample(Tiles tiles, Objects objects, Sample sample) {
    int object = tiles.runs[blockIdx.x];
    int64 alive = objects.alive[object], sources = sample.counts[object];
    for_tile(tiles, [&](int slot) {
        int point = objects.order[slot];
        int64 place = slot - objects.offsets[object], source = (2 * place + 1) * sources / (2 * alive);
        bool is_source = (2 * source + 1) * alive / (2 * sources) == place;
        objects.binding[point] = 0, objects.is_source[point] = is_source;
        if (is_source) sample.points[sample.starts[object] + source] = point;
    });
}

__device__ inline float3 position_of_point(const Objects& objects, int64 point) {
    return make_float3(objects.points[6 * point], objects.points[6 * point + 1], objects.points[6 * point + 2]);
}

__device__ inline float depth_of(float3 target, const float3* sources, int count, float floor) {
    float depth = 0;
    for (int source = 0; source < count; source++) {
        float x = target.x - sources[source].x, y = target.y - sources[source].y, z = target.z - sources[source].z;
        depth += rsqrtf(fmaf(z, z, fmaf(y, y, fmaf(x, x, floor))));
    }
    return depth;
}

__device__ inline float energy_of(const Objects& objects, int64 object, int64 point, double binding) {
    const double* frame = objects.frames + 7 * object;
    const float* own = objects.points + 6 * point;
    double square = 0;
    for (int axis = 0; axis < 3; axis++) {
        double flow = objects.hubble * (own[axis] - frame[axis] / frame[6]);
        double speed = own[3 + axis] - frame[3 + axis] / frame[6] + flow;
        square += speed * speed;
    }
    return (float)(square / 2 - objects.gravity * binding);
}

// Adds the pull of a new sample, or takes off that of the sources that have just left.
extern "C" __global__ void __launch_bounds__(WARP)
find_energies(Tiles tiles, Objects objects, Sample sample, int* is_kept) {
    __shared__ float3 sources[MOST_SOURCES];
    int object = tiles.runs[blockIdx.x], count = 0;
    for (int first = 0; first < sample.counts[object]; first += WARP) {
        int source = first + threadIdx.x;
        int point = source < sample.counts[object] ? sample.points[sample.starts[object] + source] : -1;
        bool is_wanted = point >= 0 && objects.removed_in[point] == sample.wanted[object];
        uint32 wanted = ballot(is_wanted);
        if (is_wanted) sources[count + __popc(wanted & ((1u << threadIdx.x) - 1))] = position_of_point(objects, point);
        count += __popc(wanted);
    }
    __syncthreads();
    double weight = sample.weights[object], softening = sample.softenings[object];
    for_tile(tiles, [&](int slot) {
        int point = objects.order[slot];
        float depth = depth_of(position_of_point(objects, point), sources, count, (float)(softening * softening));
        float binding = objects.binding[point] += (float)(sample.wanted[object] ? -weight : weight) * depth;
        objects.energy[point] = energy_of(objects, object, point, binding - objects.is_source[point] * weight / softening);
        is_kept[slot] = objects.energy[point] < 0;
    });
}

// `kept` are the running sums of `is_kept`. The new order of the tiles' slots goes to `order`.
extern "C" __global__ void remove_unbound(Tiles tiles, Objects objects, const int* kept, int pass, int* order, int* sizes) {
    int object = tiles.runs[blockIdx.x], first = objects.offsets[object], alive = objects.alive[object];
    int before = first ? kept[first - 1] : 0;
    for_tile(tiles, [&](int slot) {
        int point = objects.order[slot], so_far = kept[slot] - before;
        bool stays = objects.energy[point] < 0;
        order[first + (stays ? so_far - 1 : alive - 1 - (slot - first) + so_far)] = point;
        if (!stays) objects.removed_in[point] = pass;
        if (slot == first + alive - 1) sizes[object] = so_far;
    });
}

// Keys that sort each object's first `counts` slots by energy, and leave the others as they are.
extern "C" __global__ void energy_keys(Tiles tiles, Objects objects, const int* counts, int64* keys) {
    int object = tiles.runs[blockIdx.x];
    for_tile(tiles, [&](int slot) {
        int64 low = 0xFFFFFFFFll;
        if (slot - objects.offsets[object] < counts[object]) {
            low = 0x7FFFFFFF - (__float_as_int(fmaxf(-objects.energy[objects.order[slot]], 0.0f)) & 0x7FFFFFFF);
        }
        keys[slot] = (int64)object << 32 | low;
    });
}

// A tile's part of the pull on its object's first `REFINED` points. It has at most `MOST_SOURCES` slots.
extern "C" __global__ void __launch_bounds__(WARP)
sum_core_depths(Tiles tiles, Objects objects, float floor, double* parts) {
    __shared__ float3 sources[MOST_SOURCES];
    int first = tiles.firsts[blockIdx.x], core = objects.offsets[tiles.runs[blockIdx.x]];
    for_tile(tiles, [&](int slot) { sources[slot - first] = position_of_point(objects, objects.order[slot]); });
    __syncthreads();
    for (int place = threadIdx.x; place < REFINED; place += WARP) {
        float3 target = position_of_point(objects, objects.order[core + place]);
        parts[(int64)blockIdx.x * REFINED + place] = depth_of(target, sources, tiles.stops[blockIdx.x] - first, floor);
    }
}

extern "C" __global__ void refine_energies(
    Objects objects, const int* refined, int count, const double* depths, double softening) {
    if (thread_number() >= (int64)count * REFINED) return;
    int object = refined[thread_number() / REFINED];
    int point = objects.order[objects.offsets[object] + thread_number() % REFINED];
    objects.energy[point] = energy_of(objects, object, point, depths[thread_number()] - 1 / softening);
}
