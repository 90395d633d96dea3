// Runs PTX that `ptx.py` has turned into C++, one function for each basic block.
//
// A warp's lanes that are farthest behind go first, so they reconverge as on a GPU. The text that
// includes this defines REGISTERS, LOCAL_BYTES and SHARED_BYTES.

#include "kernel.hpp"

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;

#define INLINE static inline __attribute__((always_inline))

struct Thread {
    u64 r[REGISTERS];
    alignas(16) char local[LOCAL_BYTES];
    u32 number, carry;
};

struct Block {
    const Launch& launch;
    u64 shared;
    u32 number;
    u64 lanes[32];  // what a warp's lanes offer to a shuffle
};

// `run` returns the next basic block's place; with WAITS added at a barrier; or END.
struct BasicBlock {
    int (*run)(Thread&, Block&);
    int instructions;
};
enum { WAITS = 1 << 29, END = 1 << 30 };

INLINE float f32(u64 bits) { return __builtin_bit_cast(float, (u32)bits); }
INLINE double f64(u64 bits) { return __builtin_bit_cast(double, bits); }
INLINE u64 bits(float value) { return __builtin_bit_cast(u32, value); }
INLINE u64 bits(double value) { return __builtin_bit_cast(u64, value); }

// Subnormal numbers become zero.
INLINE float flushed(float x) { return bits(x) & 0x7f800000 ? x : f32(bits(x) & 0x80000000); }

// As wrong as the hardware's approximations may be: by two units in the last place.
INLINE float rough(float x) { return f32(bits(x) + (bits(x) * 2654435761u >> 20) % 5 - 2); }

INLINE u32 permuted_bytes(u32 low, u32 high, u32 choices) {
    u64 both = (u64)high << 32 | low;
    u32 result = 0;
    for (int place = 0; place < 4; place++, choices >>= 4) {
        u32 byte = both >> 8 * (choices & 7) & 255, sign = byte >> 7 ? 255 : 0;
        result |= (choices & 8 ? sign : byte) << 8 * place;
    }
    return result;
}

// Each checks an access of `size` bytes, and returns its address in this process.
INLINE u64 in_any(Block& block, u64 address, int size) {
    if (address % size) fault(block.launch, "a misaligned address:", address);
    return address;
}

INLINE u64 in_global(Block& block, u64 address, int size) {
    const Launch& launch = block.launch;
    if (address - launch.memory_start >= launch.memory_size) fault(launch, "a host address:", address);
    return in_any(block, address, size);
}

INLINE u64 in_shared(Block& block, u32 address, int size) {
    if (address + size > SHARED_BYTES) fault(block.launch, "beyond shared memory:", address);
    return block.shared + in_any(block, address, size);
}

// Until each of its lanes waits at a barrier or has ended.
static void run_warp(Launch& launch, Block& block, const BasicBlock* code, Thread* lanes, int* places) {
    while (true) {
        int least = END;
        for (int lane = 0; lane < 32; lane++) least = places[lane] < least ? places[lane] : least;
        if (least >= WAITS) return;
        launch.warp_instructions += code[least].instructions;
        for (int lane = 31; lane >= 0; lane--) {
            if (places[lane] != least) continue;
            places[lane] = code[least].run(lanes[lane], block);
            launch.thread_instructions += code[least].instructions;
        }
    }
}

// Lets the threads pass their barrier. Returns whether any is left.
static bool pass_barrier(const Launch& launch, int* places) {
    int barrier = END;
    for (u32 thread = 0; thread < launch.threads; thread++) {
        if (places[thread] == END) continue;
        if (barrier != END && places[thread] != barrier) {
            fault(launch, "another barrier was reached by thread", thread);
        }
        barrier = places[thread];
        places[thread] -= WAITS;
    }
    return barrier != END;
}

// One block at a time, the last first. Shared memory starts each as garbage.
static void run_grid(Launch& launch, const BasicBlock* code) {
    static Thread threads[1024];
    alignas(16) static char shared[SHARED_BYTES + 16];
    int places[1024];
    for (u32 number = launch.blocks; number-- > 0;) {
        Block block = {launch, (u64)shared, number};
        __builtin_memset(shared, 0xFF, SHARED_BYTES);
        for (u32 thread = 0; thread < (launch.threads + 31) / 32 * 32; thread++) {
            threads[thread].number = thread;
            places[thread] = thread < launch.threads ? 0 : END;
        }
        do {
            for (u32 first = 0; first < launch.threads; first += 32) {
                run_warp(launch, block, code, threads + first, places + first);
            }
        } while (pass_barrier(launch, places));
    }
}
