// The emulator's usual scheduler.
//
// Each thread of a block is a fibre with its own stack, and runs until a barrier or its end.
// Blocks, and the threads between any two barriers, run in a shuffled order, so that a missing
// barrier or a reliance on the order of atomics shows. Shared memory starts each block as garbage.

#include <ucontext.h>

#define __syncthreads() emulator::pause(__LINE__)
#ifdef __SANITIZE_ADDRESS__
#define __shared__ static  // the sanitizer guards no variable in a named section
#else
#define __shared__ static __attribute__((section("shared_memory")))
extern "C" char __start_shared_memory[], __stop_shared_memory[];
#endif

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

template <class T> T atomicAdd(T* place, T value) { return std::exchange(*place, *place + value); }
template <class T> T atomicMax(T* place, T value) {
    return std::exchange(*place, std::max(*place, value));
}

namespace emulator {

constexpr int ENDED = 0, MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

struct Fibre {
    void* resume[5];
    int waits_at;  // the line of a barrier, or ENDED
};

static Fibre scheduler, fibres[MOST_THREADS];
static int fibre_count;
static void (*body)(const char*);
static const char* arguments;

// swapcontext would make two system calls for each switch.
#define SWITCHES __attribute__((noipa, no_sanitize_address)) static
SWITCHES void jump(Fibre& to) { __builtin_longjmp(to.resume, 1); }
SWITCHES void switch_to(Fibre& from, Fibre& to) {
    if (!__builtin_setjmp(from.resume)) jump(to);
}

static void pause(int line) {
    fibres[threadIdx.x].waits_at = line;
    switch_to(fibres[threadIdx.x], scheduler);
}

static void serve() {
    while (true) {
        pause(ENDED);
        body(arguments);
    }
}

SWITCHES void add_fibre() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(STACK_BYTES);
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, serve, 0);
    threadIdx.x = fibre_count++;
    if (!__builtin_setjmp(scheduler.resume)) setcontext(&context);
}

static void run_grid(void (*kernel)(const char*), const Launch& launch) {
    static std::minstd_rand random;
    int blocks = launch.blocks, threads = launch.threads;
    while (fibre_count < threads) add_fibre();
    body = kernel, arguments = launch.parameters, gridDim.x = blocks, blockDim.x = threads;
    std::vector<int> block_order(blocks), thread_order(threads);
    std::iota(block_order.begin(), block_order.end(), 0);
    std::iota(thread_order.begin(), thread_order.end(), 0);
    std::shuffle(block_order.begin(), block_order.end(), random);
    std::shuffle(thread_order.begin(), thread_order.end(), random);
    for (int block : block_order) {
        blockIdx.x = block;
#ifndef __SANITIZE_ADDRESS__
        memset(__start_shared_memory, 0x7F, __stop_shared_memory - __start_shared_memory);
#endif
        do {
            std::rotate(thread_order.begin(), thread_order.begin() + random() % threads,
                        thread_order.end());
            if (random() & 256) std::reverse(thread_order.begin(), thread_order.end());
            for (int thread : thread_order) switch_to(scheduler, fibres[threadIdx.x = thread]);
            for (int thread = 1; thread < threads; thread++) {
                int line = max(fibres[thread].waits_at, fibres[0].waits_at);
                if (fibres[thread].waits_at == fibres[0].waits_at) continue;
                fault(launch, "only some threads reached the barrier at line", line);
            }
        } while (fibres[0].waits_at != ENDED);
    }
}

}  // namespace emulator

#define EMULATE(name)                                                                       \
    Kernel kernel_##name = emulator::describe(name, [](Launch& launch) {                    \
        emulator::run_grid([](const char* bytes) { emulator::call(name, bytes); }, launch); \
    });
