// Runs CUDA C on the CPU, for tests. It is put in front of the kernels' own text.
// `fibres.hpp` or `threads.hpp` follows it, and runs the threads.

#include <math.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(threads)

struct alignas(8) int2 { int x, y; };
struct int3 { int x, y, z; };
struct alignas(16) int4 { int x, y, z, w; };
struct alignas(16) float4 { float x, y, z, w; };
inline int2 make_int2(int x, int y) { return {x, y}; }
inline int3 make_int3(int x, int y, int z) { return {x, y, z}; }
inline int4 make_int4(int x, int y, int z, int w) { return {x, y, z, w}; }
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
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

namespace emulator {

template <class T> T unpack(void* bytes) {
    T value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** values, std::index_sequence<Index...>) {
    kernel(unpack<Parameters>(values[Index])...);
}

template <class... Parameters> void call(void (*kernel)(Parameters...), void** values) {
    call(kernel, values, std::index_sequence_for<Parameters...>());
}

// The kind and size of a parameter as the compiler sees it, in numpy's letters.
template <class T> std::string describe() {
    const char* kind = std::is_pointer_v<T> ? "*" : std::is_class_v<T> ? "V"
                       : std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    return kind + std::to_string(sizeof(T)) + " ";
}

template <class... Parameters> const char* describe(void (*)(Parameters...)) {
    static std::string text = (describe<Parameters>() + ...);
    return text.c_str();
}

}  // namespace emulator
