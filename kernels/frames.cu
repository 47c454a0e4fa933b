// Frames from features.
#include "rows.cuh"

// Each row of `features` as normalise_row leaves it. Grid: (frames).
KERNEL normalise(const float* __restrict__ features, int n_features,
                 const float* __restrict__ fill, float least, float* __restrict__ frames) {
    const long long offset = (long long)blockIdx.x * n_features;
    normalise_row(features + offset, n_features, fill, least, frames + offset);
}
