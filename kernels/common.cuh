// What the kernels share. Every block has THREADS threads in x. Arrays are row-major and
// contiguous, and whatever multiplies a row number is a 64-bit integer.
#ifndef GPUKIT_COMMON_CUH
#define GPUKIT_COMMON_CUH

// A float16. Two lines of PTX take the place of cuda_fp16.h, so that NVRTC needs no header.
#ifdef __CUDACC__
struct Half {
    unsigned short bits;
};

__device__ __forceinline__ Half to_half(float x) {
    Half half;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(half.bits) : "f"(x));
    return half;
}

__device__ __forceinline__ float from_half(Half half) {
    float x;
    asm("cvt.f32.f16 %0, %1;" : "=f"(x) : "h"(half.bits));
    return x;
}
#endif

// Asking for two resident blocks allows 128 registers. By default, NVRTC spills to stay at 64.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)

constexpr int THREADS = 256;
constexpr int LANES = 32;
constexpr int WARPS = THREADS / LANES;
constexpr unsigned ALL_LANES = 0xffffffffu;

// The length of a half-precision direction, whose elements then stay clear of subnormals.
constexpr float DIRECTION_LENGTH = 128.0f;

__device__ __forceinline__ int lane_index() { return threadIdx.x % LANES; }
__device__ __forceinline__ int warp_index() { return threadIdx.x / LANES; }
__device__ __forceinline__ float infinity() { return __uint_as_float(0x7f800000u); }
__device__ __forceinline__ float not_a_number() { return __uint_as_float(0x7fc00000u); }

// Unlike fmaxf, this keeps a NaN, and never gives -0.
__device__ __forceinline__ float not_negative(float x) { return x <= 0.0f ? 0.0f : x; }

// A butterfly leaves the same bits in every lane, so a warp may branch on the result.
template <typename T>
__device__ __forceinline__ T warp_sum(T x) {
    for (int reach = LANES / 2; reach > 0; reach /= 2) x += __shfl_xor_sync(ALL_LANES, x, reach);
    return x;
}

__device__ __forceinline__ float warp_min(float x) {
    for (int reach = LANES / 2; reach > 0; reach /= 2)
        x = fminf(x, __shfl_xor_sync(ALL_LANES, x, reach));
    return x;
}

__device__ __forceinline__ float warp_max(float x) { return -warp_min(-x); }

// Replaces each thread's `sums` by their totals over the block, behind one barrier.
template <typename T, int N>
__device__ __forceinline__ void block_sums(T (&sums)[N], T (&partial)[N][WARPS]) {
    for (int i = 0; i < N; ++i) {
        const T sum = warp_sum(sums[i]);
        if (lane_index() == 0) partial[i][warp_index()] = sum;
    }
    __syncthreads();
    for (int i = 0; i < N; ++i) {
        sums[i] = 0;
        for (int warp = 0; warp < WARPS; ++warp) sums[i] += partial[i][warp];
    }
}

#endif
