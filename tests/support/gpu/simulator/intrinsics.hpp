// The emulator's exchanges within a block of one warp, made of its scheduler's barriers.

namespace emulator {

static unsigned long long offered[2][32];  // at most two blocks run at once

// Every thread offers a value, and `read` sees them all.
template <class T, class Read> auto exchange(T value, Read read) {
    if (blockDim.x != 32) abort();
    unsigned long long* lanes = offered[blockIdx.x % 2];
    memcpy(lanes + threadIdx.x, &value, sizeof value);
    __syncthreads();
    auto result = read([lanes](int lane) {
        T theirs;
        memcpy(&theirs, lanes + lane, sizeof theirs);
        return theirs;
    });
    __syncthreads();
    return result;
}

}  // namespace emulator

template <class T> T __shfl_xor_sync(unsigned, T value, int distance) {
    return emulator::exchange(value, [=](auto of_lane) { return of_lane(threadIdx.x ^ distance); });
}

inline unsigned __ballot_sync(unsigned, bool vote) {
    return emulator::exchange(vote, [](auto of_lane) {
        unsigned votes = 0;
        for (int lane = 0; lane < 32; lane++) votes |= (unsigned)of_lane(lane) << lane;
        return votes;
    });
}

template <class T> T __ldcg(const T* place) { return __atomic_load_n(place, __ATOMIC_RELAXED); }

template <class T> T atomicCAS(T* place, T expected, T value) {
    __atomic_compare_exchange_n(place, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    return expected;
}

template <class T> T atomicMin(T* place, T value) {
    T seen = __ldcg(place);
    for (T found; (found = atomicCAS(place, seen, std::min(seen, value))) != seen;) seen = found;
    return seen;
}
