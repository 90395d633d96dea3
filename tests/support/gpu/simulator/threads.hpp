// The emulator's scheduler for ThreadSanitizer: every CUDA thread is a real one.
//
// Two teams take the even and the odd blocks at once. Only barriers order a team's threads, and
// nothing orders the teams during a launch. Atomics are relaxed, as CUDA's are, and order nothing.

#include <pthread.h>

#include <map>

#define __shared__ static
#define __syncthreads() pthread_barrier_wait(emulator::own_barrier)

static thread_local struct { unsigned x; } threadIdx, blockIdx;
static struct { unsigned x; } blockDim, gridDim;

template <class T> T atomicAdd(T* place, T value) {
    return __atomic_fetch_add(place, value, __ATOMIC_RELAXED);
}
template <class T> T atomicMax(T* place, T value) {
    T seen = __atomic_load_n(place, __ATOMIC_RELAXED);
    while (!__atomic_compare_exchange_n(place, &seen, std::max(seen, value), true,
                                        __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
    return seen;
}

namespace emulator {

// The threads for one size of block, which wait between launches.
struct Crew {
    pthread_barrier_t start, end, of_team[2];
};

struct Member {
    Crew* crew;
    int team, thread;
};

static thread_local pthread_barrier_t* own_barrier;
static void (*bodies[2])(const char*);
static const char* arguments;

static void* serve(void* given) {
    auto [crew, team, thread] = *(Member*)given;
    threadIdx.x = thread, own_barrier = &crew->of_team[team];
    while (true) {
        pthread_barrier_wait(&crew->start);
        for (blockIdx.x = team; blockIdx.x < gridDim.x; blockIdx.x += 2) {
            if (blockIdx.x > 1) __syncthreads();  // the block before has left the shared memory
            bodies[team](arguments);
        }
        pthread_barrier_wait(&crew->end);
    }
}

static Crew* hire(int threads) {
    Crew* crew = new Crew;
    pthread_barrier_init(&crew->start, nullptr, 2 * threads + 1);
    pthread_barrier_init(&crew->end, nullptr, 2 * threads + 1);
    for (auto& barrier : crew->of_team) pthread_barrier_init(&barrier, nullptr, threads);
    for (int member = 0; member < 2 * threads; member++) {
        pthread_t handle;
        if (pthread_create(&handle, nullptr, serve, new Member{crew, member % 2, member / 2})) abort();
        pthread_detach(handle);
    }
    return crew;
}

static void run_grid(void (*even)(const char*), void (*odd)(const char*), const Launch& launch) {
    static std::map<int, Crew*> crews;
    int threads = launch.threads;
    if (!crews[threads]) crews[threads] = hire(threads);
    bodies[0] = even, bodies[1] = odd, arguments = launch.parameters;
    gridDim.x = launch.blocks, blockDim.x = threads;
    pthread_barrier_wait(&crews[threads]->start);
    pthread_barrier_wait(&crews[threads]->end);
}

}  // namespace emulator

#define EMULATE(name)                                                              \
    Kernel kernel_##name = emulator::describe(team0::name, [](Launch& launch) {    \
        auto even = [](const char* bytes) { emulator::call(team0::name, bytes); }; \
        auto odd = [](const char* bytes) { emulator::call(team1::name, bytes); };  \
        emulator::run_grid(even, odd, launch);                                     \
    });
