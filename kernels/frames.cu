// Step S3.
#include "common.cuh"

// Each row of `features` times `scale`, over its sum, and no less than `least`. A NaN takes its
// value in `fill`, and the rest share what is left. `scale` and `fill` may be null.
// Sums are doubles, so that no finite row overflows. Grid: (frames).
KERNEL normalise(const float* __restrict__ features, int n_features,
                 const float* __restrict__ scale, const float* __restrict__ fill, float least,
                 float* __restrict__ frames) {
    enum { TOTAL, PRESENT, FILLED, SUMS };
    __shared__ double partial[SUMS][WARPS];
    const long long offset = (long long)blockIdx.x * n_features;

    double total = 0.0;
    float filled = 0.0f;
    int present = 0;
    for (int i = threadIdx.x; i < n_features; i += THREADS) {
        const float value = features[offset + i] * (scale ? scale[i] : 1.0f);
        if (value == value) {
            total += value;
            ++present;
        } else if (fill) {
            filled += fill[i];
        }
    }
    double sums[SUMS] = {total, (double)present, filled};
    block_sums(sums, partial);

    const bool silent = sums[TOTAL] == 0.0;
    const double share = (1.0 - sums[FILLED]) / (silent ? sums[PRESENT] : sums[TOTAL]);
    for (int i = threadIdx.x; i < n_features; i += THREADS) {
        float value = features[offset + i] * (scale ? scale[i] : 1.0f);
        if (value == value) value = (float)(share * (silent ? 1.0f : value));
        else if (fill) value = fill[i];
        frames[offset + i] = value < least ? least : value;
    }
}
