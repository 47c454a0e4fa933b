// CUDA's device language for g++, and the kernels' two conversions that are written in PTX. This
// goes ahead of their source, which is built unchanged. fibers.cpp runs the threads.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include "fibers.h"

#define __global__
#define __device__
#define __forceinline__ static
#define __launch_bounds__(threads, blocks)
// One block runs at a time. A section of its own lets the scheduler spoil it between blocks.
#define __shared__ static __attribute__((section("shared_memory")))

using std::isfinite;
using std::min;
using std::sqrt;

struct alignas(8) float2 { float x, y; };
struct float3 { float x, y, z; };
struct alignas(16) float4 { float x, y, z, w; };
struct Half { _Float16 value; };

inline float2 make_float2(float x, float y) { return {x, y}; }
inline float3 make_float3(float x, float y, float z) { return {x, y, z}; }
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
inline Half to_half(float x) { return {(_Float16)x}; }
inline float from_half(Half x) { return (float)x.value; }
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline float __fdividef(float x, float y) { return x / y; }

template <typename T>
T __ldcg(const T* address) { return *address; }

template <typename T>
T atomicAdd(T* address, T value) { return __atomic_fetch_add(address, value, __ATOMIC_RELAXED); }

inline int __syncthreads_or(int flag) { return meet_block(flag != 0); }
inline void __syncthreads() { meet_block(false); }
inline void __syncwarp(unsigned mask = ~0u) { meet_warp(mask, 0, true); }

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int reach) {
    Word word = 0;
    std::memcpy(&word, &value, sizeof value);
    word = word_of_lane(meet_warp(mask, word, false), (threadIdx.x % 32) ^ reach);
    std::memcpy(&value, &word, sizeof value);
    return value;
}

// As cuLaunchKernel does, this reads each argument's bytes as the type that the kernel declares.
template <typename... Types, std::size_t... I>
void unpack(void (*kernel)(Types...), Word* words, std::index_sequence<I...>) {
    auto as = [](Word word, auto value) { return std::memcpy(&value, &word, sizeof value), value; };
    kernel(as(words[I], Types())...);
}

template <typename... Types>
void call(void (*kernel)(Types...), Word* words) {
    unpack(kernel, words, std::index_sequence_for<Types...>());
}
