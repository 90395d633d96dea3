// Stands in for CUDA's runtime (sim_cuda...), driver (cu...), CUB, Thrust and cuFFT, as far as CuPy uses them.
//
// Each stream has a queue. Work stays there until the host, or work on another stream, waits for
// it, unless the stream is eager. The device's memory is this process's own.

#include <cuda_runtime_api.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <numeric>
#include <string>
#include <vector>

#include "kernel.hpp"

typedef unsigned long long Count;

namespace {

// ---- What Python sets.

Count (*load_module)(const char* ptx);
Kernel* (*find_kernel)(Count module, const char* name);
void (*run_fft)(int kind, int rank, int* lengths, int batch, void* in, void* out);
char* (*pool_malloc)(void* manager, size_t size);
void (*pool_free)(void* manager, char* start);
std::vector<int> cards;  // the visible ones
Count capacity;
bool is_dry, is_sanitized;
enum { NONE, MAIN, OTHERS } eager;
int current_card;

// ---- The ledger.

std::map<std::string, Count> ledger;
std::string history, answer;
bool keeps_history;

void count(const std::string& what, Count amount = 1) {
    if (gettid() != getpid()) fault({"the driver"}, "a call came from another thread:", gettid());
    ledger[what] += amount;
}

void remember(const std::string& what) {
    if (keeps_history) history += what + "\n";
}

// ---- Streams and events.

struct Stream {
    std::deque<std::function<void()>> queue;
    Count queued = 0, done = 0;

    void run_until(Count position) {
        while (done < position) {
            auto work = std::move(queue.front());
            queue.pop_front();
            work();
            done++;
        }
    }
};

Stream main_stream;
std::vector<Stream*> streams = {&main_stream};

struct Event {
    Stream* stream = &main_stream;
    Count position = 0;
    std::shared_ptr<double> milliseconds = std::make_shared<double>();

    bool is_done() const { return stream->done >= position; }
    void wait() const { stream->run_until(position); }
};

// The handles 1 and 2 are CUDA's other names for a default stream.
Stream& stream_of(void* handle) { return (Count)handle > 2 ? *(Stream*)handle : main_stream; }

void enqueue(void* handle, std::function<void()> work) {
    if (is_dry) return;
    Stream& stream = stream_of(handle);
    stream.queue.push_back(std::move(work));
    stream.queued++;
    if (eager == (&stream == &main_stream ? MAIN : OTHERS)) stream.run_until(stream.queued);
}

void run_all() {
    for (Stream* stream : streams) stream->run_until(stream->queued);
}

void count_sync() { count("syncs"), remember("sync"); }

// ---- Memory. A page with no access follows each block, and freed addresses are never used again.

constexpr Count ARENA_BYTES = 1ull << 44, PAGE = 4096, ALIGNMENT = 256;
char* arena;
Count arena_used, live_bytes, peak_bytes;
typedef std::map<const char*, Count> Blocks;
Blocks device_blocks, pinned_blocks;

bool holds(const Blocks& blocks, const void* address, Count size = 1) {
    auto after = blocks.upper_bound((const char*)address);
    if (after == blocks.begin()) return false;
    --after;
    return (const char*)address + size <= after->first + after->second;
}

Count whole_pages(Count size) { return (size + PAGE - 1) / PAGE * PAGE; }

char* allocate(Blocks& blocks, Count size) {
    char* start;
    if (is_sanitized) {  // a sanitizer guards the heap to the byte
        if (posix_memalign((void**)&start, ALIGNMENT, size)) abort();
    } else {
        Count whole = whole_pages(size);
        if (!is_dry || &blocks == &pinned_blocks) mprotect(arena + arena_used, whole, PROT_READ | PROT_WRITE);
        start = arena + arena_used + (whole - size) / ALIGNMENT * ALIGNMENT;
        arena_used += whole + PAGE;
    }
    if (!is_dry) memset(start, 0xFF, size);
    blocks[start] = size;
    return start;
}

Count release(Blocks& blocks, void* start) {
    run_all();  // as CUDA does
    Count size = blocks.extract((char*)start).mapped();
    int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    if (is_sanitized) free(start);
    else mmap((void*)((Count)start / PAGE * PAGE), whole_pages(size), PROT_NONE, flags, -1, 0);
    return size;
}

int copy(void* to, const void* from, Count size, void* stream, bool is_async) {
    bool is_up = !holds(device_blocks, from, size), is_down = !holds(device_blocks, to, size);
    if (is_up && is_down) return cudaErrorInvalidValue;
    bool is_pinned = holds(pinned_blocks, is_up ? from : to, size);
    bool blocks = (is_up || is_down) && !(is_pinned && is_async);
    std::string kind = is_up ? "up" : is_down ? "down" : "within";
    if (is_up || is_down) kind += is_pinned ? " pinned" : " pageable";
    count("copies " + kind), count("bytes " + kind, size);
    remember("copy " + kind + (&stream_of(stream) == &main_stream ? "" : " aside"));
    if (blocks && !is_async) count_sync();  // CuPy follows the other downloads with a sync of its own
    if (is_dry && is_down && !is_pinned) memset(to, 0, size);
    if (is_dry) return 0;
    if (blocks && is_up) {  // the host's bytes are taken at once
        std::string held((const char*)from, size);
        enqueue(stream, [=] { memcpy(to, held.data(), size); });
    } else {
        enqueue(stream, [=] { memmove(to, from, size); });
        if (blocks) stream_of(stream).run_until(stream_of(stream).queued);
    }
    return 0;
}

// ---- Kernels, CUB and cuFFT.

struct Function {
    std::string name;
    Count module;
    Kernel* kernel;  // made at its first launch
};

enum { CUB_SUM = 0, CUB_MIN = 1, CUB_MAX = 2, CUB_CUMSUM = 5 };  // CuPy's numbers
enum { CUB_INT32 = 4, CUB_INT64 = 6, CUB_FLOAT64 = 10 };

template <class T> void reduce(const T* values, T* out, int length, int operation) {
    T total = *out = values[0];
    for (int index = 1; index < length; index++) {
        if (operation == CUB_MAX) total = std::max(total, values[index]);
        else if (operation == CUB_MIN) total = std::min(total, values[index]);
        else total += values[index];
        out[operation == CUB_CUMSUM ? index : 0] = total;
    }
}

// Thrust's radix sort takes a second copy of what it sorts from CuPy's pool, and waits for its stream.
void sort(int type, long long* keys, long long* order, const std::vector<ptrdiff_t>& shape, void* stream, void* pool) {
    if (type != CUB_INT64 || shape.size() != 1) fault({"Thrust"}, "no such sort, of type:", type);
    size_t length = shape[0];
    count("launches"), count("launches of Thrust"), count("keys sorted", length), remember("launch Thrust");
    char* spare = pool_malloc(pool, length * (order ? 16 : 8));
    enqueue(stream, [=] {
        if (order) {
            std::iota(order, order + length, 0);
            std::stable_sort(order, order + length, [=](long long a, long long b) { return keys[a] < keys[b]; });
        }
        std::sort(keys, keys + length);
    });
    count_sync(), stream_of(stream).run_until(stream_of(stream).queued);
    pool_free(pool, spare);
}

struct Plan {
    int rank, lengths[3], batch;
    void* stream;
};
std::vector<Plan> plans(1);
enum { REAL_TO_COMPLEX = 2, COMPLEX_TO_REAL = 3 };  // -1 and 1 are forward and inverse
constexpr int CUFFT_INVALID_VALUE = 4;

// cuFFT's scratch space is taken to be one copy of the data, as it is for lengths with small factors.
int make_plan(int handle, int rank, const int* lengths, int type, int batch, size_t* work) {
    Plan& plan = plans[handle] = {rank, {}, batch};
    *work = (type == 0x29 ? 8ull : 4ull) * batch;  // CUFFT_C2C
    for (int axis = 0; axis < rank; axis++) *work *= plan.lengths[axis] = lengths[axis];
    return 0;
}

int transform(int handle, int kind, void* in, void* out) {
    count("transforms"), remember("transform");
    if ((Count)in % 8 || (Count)out % 8) return CUFFT_INVALID_VALUE;
    Plan plan = plans[handle];
    enqueue(plan.stream, [=]() mutable { run_fft(kind, plan.rank, plan.lengths, plan.batch, in, out); });
    return 0;
}

}  // namespace

extern "C" {

// ---- For Python.

void start(void* loader, void* finder, void* fft, Count bytes, int sanitized) {
    load_module = (decltype(load_module))loader;
    find_kernel = (decltype(find_kernel))finder;
    run_fft = (decltype(run_fft))fft;
    capacity = bytes, is_sanitized = sanitized;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    if (!is_sanitized) arena = (char*)mmap(nullptr, ARENA_BYTES, PROT_NONE, flags, -1, 0);
}

void plug_in(int length, const int* numbers) { cards.assign(numbers, numbers + length); }
void set_eager(int choice) { eager = (decltype(eager))choice; }
void set_dry(int dry) { run_all(), is_dry = dry; }

const char* take_ledger() {
    run_all();
    answer = "peak bytes\t" + std::to_string(peak_bytes) + "\n";
    for (auto& [name, amount] : ledger) answer += name + "\t" + std::to_string(amount) + "\n";
    ledger.clear(), peak_bytes = live_bytes;
    return answer.c_str();
}

const char* take_history() {
    answer = std::move(history), history.clear(), keeps_history = true;
    return answer.c_str();
}

// Overwrites the start of a function with "mov rax, target; jmp rax".
void redirect(unsigned char* function, void* target) {
    mprotect((void*)((Count)function / PAGE * PAGE), 2 * PAGE, PROT_READ | PROT_WRITE | PROT_EXEC);
    function[0] = 0x48, function[1] = 0xB8, function[10] = 0xFF, function[11] = 0xE0;
    memcpy(function + 2, &target, 8);
}

// ---- The runtime: devices.

int sim_cudaGetLastError() { return 0; }
int sim_cudaDriverGetVersion(int* version) { return *version = 13000, 0; }
int sim_cudaGetDevice(int* card) { return *card = current_card, 0; }

int sim_cudaGetDeviceCount(int* length) {
    *length = cards.size();
    return cards.empty() ? cudaErrorNoDevice : 0;
}

int sim_cudaSetDevice(int card) {
    if (card >= (int)cards.size()) return cudaErrorInvalidDevice;
    return current_card = card, 0;
}

int sim_cudaDeviceGetPCIBusId(char* text, int length, int card) {
    return snprintf(text, length, "0000:%02d:00.0", cards[card]), 0;
}

int sim_cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
    *properties = {};
    strcpy(properties->name, "Simulator");
    properties->totalGlobalMem = capacity, properties->multiProcessorCount = 1;
    properties->major = 9, properties->warpSize = 32;
    return 0;
}

int sim_cudaDeviceGetAttribute(int* value, int attribute, int) {
    static const std::map<int, int> known = {
        {cudaDevAttrComputeCapabilityMajor, 9}, {cudaDevAttrMultiProcessorCount, 1},
        {cudaDevAttrWarpSize, 32},              {cudaDevAttrMaxThreadsPerBlock, 1024},
        {cudaDevAttrMaxBlockDimX, 1024},        {cudaDevAttrMaxSharedMemoryPerBlock, 49152},
    };
    return *value = known.count(attribute) ? known.at(attribute) : 0, 0;
}

// ---- The runtime: memory.

int sim_cudaMemGetInfo(size_t* available, size_t* total) {
    return *available = capacity - live_bytes, *total = capacity, 0;
}

int sim_cudaMalloc(void** start, size_t size) {
    if (live_bytes + size > capacity) return cudaErrorMemoryAllocation;
    count("allocations");
    *start = allocate(device_blocks, size);
    peak_bytes = std::max(peak_bytes, live_bytes += size);
    return 0;
}

int sim_cudaFree(void* start) {
    if (start) live_bytes -= release(device_blocks, start);
    return 0;
}

int sim_cudaHostAlloc(void** start, size_t size, unsigned) {
    count("pinned allocations"), count("pinned bytes allocated", size);
    return *start = allocate(pinned_blocks, size), 0;
}

int sim_cudaFreeHost(void* start) { return release(pinned_blocks, start), 0; }

int sim_cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* address) {
    *attributes = {};
    attributes->device = current_card;
    if (holds(device_blocks, address)) attributes->type = cudaMemoryTypeDevice;
    if (holds(pinned_blocks, address)) attributes->type = cudaMemoryTypeHost;
    return 0;
}

int sim_cudaMemcpy(void* to, void* from, size_t size, int) { return copy(to, from, size, nullptr, false); }

int sim_cudaMemcpyAsync(void* to, void* from, size_t size, int, void* stream) {
    return copy(to, from, size, stream, true);
}

int sim_cudaMemsetAsync(void* start, int value, size_t size, void* stream) {
    count("memsets"), count("bytes set", size);
    return enqueue(stream, [=] { memset(start, value, size); }), 0;
}

int sim_cudaMemset(void* start, int value, size_t size) {
    return sim_cudaMemsetAsync(start, value, size, nullptr);
}

// ---- The runtime: streams and events.

int sim_cudaStreamCreateWithFlags(Stream** stream, unsigned flags) {
    if (flags != cudaStreamNonBlocking) return cudaErrorNotSupported;  // it would wait unseen
    return streams.push_back(*stream = new Stream), 0;
}

int sim_cudaStreamCreateWithPriority(Stream** stream, unsigned flags, int) {
    return sim_cudaStreamCreateWithFlags(stream, flags);
}

int sim_cudaStreamDestroy(void*) { return 0; }  // its work still runs
int sim_cudaStreamIsCapturing(void*, int* status) { return *status = 0, 0; }
int sim_cudaDeviceSynchronize() { return count_sync(), run_all(), 0; }

int sim_cudaStreamSynchronize(void* handle) {
    count_sync();
    return stream_of(handle).run_until(stream_of(handle).queued), 0;
}

// It waits for the event as last recorded, whatever is recorded later.
int sim_cudaStreamWaitEvent(void* stream, Event* event, unsigned) {
    return enqueue(stream, [awaited = *event] { awaited.wait(); }), 0;
}

int sim_cudaEventCreateWithFlags(Event** event, unsigned) { return *event = new Event, 0; }
int sim_cudaEventDestroy(Event* event) { return delete event, 0; }
int sim_cudaEventQuery(Event* event) { return event->is_done() ? 0 : cudaErrorNotReady; }
int sim_cudaEventSynchronize(Event* event) { return count_sync(), event->wait(), 0; }

int sim_cudaEventRecord(Event* event, void* stream) {
    enqueue(stream, [moment = event->milliseconds] {
        auto now = std::chrono::steady_clock::now().time_since_epoch();
        *moment = std::chrono::duration<double, std::milli>(now).count();
    });
    event->stream = &stream_of(stream), event->position = event->stream->queued;
    return 0;
}

int sim_cudaEventElapsedTime(float* milliseconds, Event* first, Event* second) {
    *milliseconds = *second->milliseconds - *first->milliseconds;
    return first->is_done() && second->is_done() ? 0 : cudaErrorNotReady;
}

// ---- The driver.

int cuCtxGetCurrent(void** context) { return *context = (void*)1, 0; }
int cuCtxSetCurrent(void*) { return 0; }
int cuCtxGetDevice(int* card) { return sim_cudaGetDevice(card); }
int cuGetErrorName(int, const char** text) { return *text = "SIMULATOR_ERROR", 0; }
int cuGetErrorString(int, const char** text) { return *text = "an invalid launch", 0; }
int cuModuleLoadData(Count* module, const char* ptx) { return *module = load_module(ptx), 0; }
int cuModuleUnload(Count) { return 0; }

int cuModuleGetFunction(Function** function, Count module, const char* name) {
    return *function = new Function{name, module, nullptr}, 0;
}

// Grids and blocks have one dimension here.
int cuLaunchKernel(Function* function, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned, void* stream,
                   void** arguments, void*) {
    const std::string& name = function->name;
    count("launches"), count("launches of " + name), remember("launch " + name);
    bool is_flat = grid_y * grid_z * block_y * block_z == 1;
    if (!is_flat || !blocks || blocks >> 31 || !threads || threads > 1024) return cudaErrorInvalidValue;
    if (is_dry) return 0;
    if (!function->kernel) function->kernel = find_kernel(function->module, name.c_str());
    const Kernel* kernel = function->kernel;
    if (!kernel) return cudaErrorInvalidKernelImage;
    if ((int)threads > kernel->most_threads) return cudaErrorLaunchOutOfResources;
    std::string packed(4096, 0);
    for (int index = 0; index < kernel->parameter_count; index++) {
        memcpy(&packed[kernel->offsets[index]], arguments[index], kernel->sizes[index]);
    }
    enqueue(stream, [=] {
        Launch launch = {name.c_str(), packed.data(), blocks, threads, (Count)arena, arena ? ARENA_BYTES : ~0ull};
        kernel->run(launch);
        count("warp instructions of " + name, launch.warp_instructions);
        count("thread instructions of " + name, launch.thread_instructions);
    });
    return 0;
}

// ---- CuPy's wrappers of CUB's scans and reductions.

size_t cub_workspace() { return 512; }

void cub_run(void*, size_t&, void* in, void* out, int length, void* stream, int operation, int type) {
    count("launches"), count("launches of CUB"), remember("launch CUB");
    enqueue(stream, [=] {
        if (type == CUB_INT32) reduce((int*)in, (int*)out, length, operation);
        else if (type == CUB_INT64) reduce((long long*)in, (long long*)out, length, operation);
        else if (type == CUB_FLOAT64) reduce((double*)in, (double*)out, length, operation);
        else fault({"CUB"}, "no such type:", type);
    });
}

// ---- CuPy's wrappers of Thrust's sorts.

void set_pool(void* allocator, void* freer) {
    pool_malloc = (decltype(pool_malloc))allocator, pool_free = (decltype(pool_free))freer;
}

void thrust_sort(int type, long long* keys, void*, const std::vector<ptrdiff_t>& shape, void* stream, void* pool) {
    sort(type, keys, nullptr, shape, stream, pool);
}

void thrust_argsort(int type, long long* order, long long* keys, void*, const std::vector<ptrdiff_t>& shape,
                    void* stream, void* pool) {
    sort(type, keys, order, shape, stream, pool);
}

// ---- cuFFT, for contiguous batches in single precision.

int cufftGetVersion(int* version) { return *version = 12000, 0; }
int cufftCreate(int* handle) { return count("plans"), *handle = plans.size(), plans.emplace_back(), 0; }
int cufftSetStream(int handle, void* stream) { return plans[handle].stream = stream, 0; }
int cufftExecC2C(int handle, void* in, void* out, int sign) { return transform(handle, sign, in, out); }
int cufftExecR2C(int handle, void* in, void* out) { return transform(handle, REAL_TO_COMPLEX, in, out); }
int cufftExecC2R(int handle, void* in, void* out) { return transform(handle, COMPLEX_TO_REAL, in, out); }

int cufftMakePlan1d(int handle, int length, int type, int batch, size_t* work) {
    return make_plan(handle, 1, &length, type, batch, work);
}

int cufftMakePlanMany(int handle, int rank, int* lengths, int*, int in_stride, int, int*,
                      int out_stride, int, int type, int batch, size_t* work) {
    if (in_stride != 1 || out_stride != 1) return CUFFT_INVALID_VALUE;
    return make_plan(handle, rank, lengths, type, batch, work);
}

#define IGNORED(name) int cufft##name() { return 0; }
#define REFUSED(name) int cufft##name() { return CUFFT_INVALID_VALUE; }
IGNORED(Destroy) IGNORED(SetAutoAllocation) IGNORED(SetWorkArea)
REFUSED(ExecD2Z) REFUSED(ExecZ2D) REFUSED(ExecZ2Z) REFUSED(XtExec) REFUSED(XtExecDescriptorC2C)
REFUSED(XtExecDescriptorZ2Z) REFUSED(XtMakePlanMany) REFUSED(XtMemcpy) REFUSED(XtSetGPUs)
REFUSED(XtSetWorkArea)

}  // extern "C"
