// Runs CUDA C on the CPU. It is put in front of the kernels' own text.
// `fibres.hpp` or `threads.hpp` follows it, and runs the threads.

#include <math.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <tuple>
#include <utility>
#include <vector>

#include "kernel.hpp"

#define __global__
#define __device__
#define __launch_bounds__(threads)

struct alignas(8) int2 { int x, y; };
struct int3 { int x, y, z; };
struct alignas(16) int4 { int x, y, z, w; };
struct alignas(8) float2 { float x, y; };
struct float3 { float x, y, z; };
struct alignas(16) float4 { float x, y, z, w; };
inline int2 make_int2(int x, int y) { return {x, y}; }
inline int3 make_int3(int x, int y, int z) { return {x, y, z}; }
inline int4 make_int4(int x, int y, int z, int w) { return {x, y, z, w}; }
inline float2 make_float2(float x, float y) { return {x, y}; }
inline float3 make_float3(float x, float y, float z) { return {x, y, z}; }
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline long long __double2ll_rn(double x) { return llrint(x); }
inline int __float_as_int(float x) {
    int bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}
inline float __int_as_float(int bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

namespace emulator {

template <class T> T unpack(const char*& bytes) {
    T value;
    memcpy(&value, bytes, sizeof value);
    bytes += sizeof value;
    return value;
}

// The parameters lie one after another. Inside braces, they are unpacked in order.
template <class... Parameters> void call(void (*kernel)(Parameters...), const char* bytes) {
    std::apply(kernel, std::tuple<Parameters...>{unpack<Parameters>(bytes)...});
}

template <class... Parameters> Kernel describe(void (*)(Parameters...), void (*run)(Launch&)) {
    Kernel kernel = {run, 1024, sizeof...(Parameters), {}, {sizeof(Parameters)...}};
    std::partial_sum(kernel.sizes, kernel.sizes + kernel.parameter_count, kernel.offsets + 1);
    return kernel;
}

}  // namespace emulator
