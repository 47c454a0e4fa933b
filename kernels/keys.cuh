// Candidates for a frame's neighbours, and their sorting in shared memory.
#ifndef GPUKIT_KEYS_CUH
#define GPUKIT_KEYS_CUH
#include "common.cuh"

// A distance's bits above a reference's number. Distances are not negative, so keys sort by
// distance, then by number; NaN comes after every distance, and EMPTY after that.
typedef unsigned long long Key;
constexpr Key EMPTY = ~0ull;

constexpr int LIST = 2048;  // Keys that a block holds.

__device__ __forceinline__ Key make_key(float distance, unsigned reference) {
    return (Key)__float_as_uint(not_negative(distance)) << 32 | reference;
}
__device__ __forceinline__ float distance_of(Key key) { return __uint_as_float(key >> 32); }
__device__ __forceinline__ unsigned reference_of(Key key) { return (unsigned)key; }

// A bitonic sort of the first `count` keys, with a barrier at each end. It overwrites the keys
// behind them, up to the next power of two.
__device__ __forceinline__ void sort_keys(Key* list, int count) {
    int size = 1;
    while (size < count) size *= 2;
    for (int i = count + threadIdx.x; i < size; i += THREADS) list[i] = EMPTY;
    __syncthreads();
    for (int run = 2; run <= size; run *= 2) {
        for (int gap = run / 2; gap > 0; gap /= 2) {
            for (int pair = threadIdx.x; pair < size / 2; pair += THREADS) {
                const int low = 2 * pair - (pair & (gap - 1));
                const Key a = list[low], b = list[low + gap];
                if ((a > b) == ((low & run) == 0)) {
                    list[low] = b;
                    list[low + gap] = a;
                }
            }
            __syncthreads();
        }
    }
}

#endif
