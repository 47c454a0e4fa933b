// From amplitudes to levels and their means, and on to the robust preset's frames.
#include "common.cuh"

// Row i of `means` (n, width) is the mean of the `count` groups of `values` that row i of `groups`
// names, by row i of `weights`. A group is `each` consecutive rows. A NaN carries no weight, and a
// mean of nothing is NaN. If `least` is positive, the mean is floored there and its logarithm is
// kept. Neighbouring blocks read nearly the same rows, from the cache. Grid: (n, any).
KERNEL mean_rows(const float* __restrict__ values, int width, int each,
                 const int* __restrict__ groups, const float* __restrict__ weights, int count,
                 float least, float* __restrict__ means) {
    const long long i = blockIdx.x;
    for (int f = blockIdx.y * THREADS + threadIdx.x; f < width; f += gridDim.y * THREADS) {
        float sum = 0.0f, total = 0.0f;
        for (long long j = i * count; j < (i + 1) * count; ++j) {
            const float weight = weights[j];
            if (weight <= 0.0f) continue;
            const float* column = values + (long long)groups[j] * each * width + f;
            for (long long row = 0; row < each; ++row) {
                const float value = column[row * width];
                if (value != value) continue;
                sum += weight * value;
                total += weight;
            }
        }
        const float mean = total > 0.0f ? sum / total : not_a_number();
        means[i * width + f] = least > 0.0f ? logf(mean < least ? least : mean) : mean;
    }
}

// `coordinates` (n, k + 1) of `levels` (n, width), as whitener.py defines them. `axes` (k, width)
// is transposed, and k is under THREADS. A warp takes one axis at a time, and the squared length
// counts as axis k. Grid: (n).
KERNEL whiten_rows(const float* __restrict__ levels, int width, const float* __restrict__ centre,
                   const float* __restrict__ noise, const float* __restrict__ axes,
                   const float* __restrict__ mixing, int k, float limit, float unit,
                   float* __restrict__ coordinates) {
    __shared__ float scores[THREADS];
    levels += (long long)blockIdx.x * width;
    for (int axis = warp_index(); axis <= k; axis += WARPS) {
        float sum = 0.0f;
        for (int f = lane_index(); f < width; f += LANES) {
            const float standard = (levels[f] - centre[f]) / noise[f];
            if (standard != standard) continue;
            sum += standard * (axis < k ? axes[(long long)axis * width + f] : standard);
        }
        sum = warp_sum(sum);
        if (lane_index() == 0) scores[axis] = sum;
    }
    __syncthreads();

    const int j = threadIdx.x;
    if (j > k) return;
    float sum = 0.0f;
    for (int axis = 0; axis < k; ++axis)
        sum += scores[axis] * (j < k ? mixing[axis * k + j] : scores[axis]);
    coordinates[(long long)blockIdx.x * (k + 1) + j] =
        j < k ? sum : sqrtf(not_negative(scores[k] - sum - limit) / unit);
}

// Row i of `medians` (n, width) is each column's median over the `count` rows of `values` that row
// i of `rows` names. With an odd count, that is the greatest value with at most half below it.
// Counting needs no array in local memory, as sorting would. Grid: (n * width / THREADS).
KERNEL median_rows(const float* __restrict__ values, int width, const int* __restrict__ rows,
                   int count, long long n, float* __restrict__ medians) {
    const long long at = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (at >= n * width) return;
    values += at % width;
    rows += at / width * count;
    float median = -infinity();
    for (int a = 0; a < count; ++a) {
        const float value = values[(long long)rows[a] * width];
        if (value <= median) continue;
        int below = 0;
        for (int b = 0; b < count; ++b) below += values[(long long)rows[b] * width] < value;
        if (below <= count / 2) median = value;
    }
    medians[at] = median;
}
