// What the driver knows of a kernel, on either engine.
#pragma once

struct Launch {
    const char* name;
    const char* parameters;  // packed as `Kernel.offsets` says
    unsigned blocks, threads;
    unsigned long long memory_start, memory_size;               // of the device
    unsigned long long warp_instructions, thread_instructions;  // an engine may count them
};

struct Kernel {
    void (*run)(Launch&);
    int most_threads, parameter_count, offsets[64], sizes[64];
};

extern "C" int dprintf(int, const char*, ...);

[[noreturn]] __attribute__((noinline)) static void fault(
    const Launch& launch, const char* what, unsigned long long detail) {
    dprintf(2, "simulated GPU: in %s, %s %llu\n", launch.name, what, detail);
    __builtin_abort();
}
