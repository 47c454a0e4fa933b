// The operands of the exact search and of the whole matrix of distances. rows.cuh has the algebra.
#include "rows.cuh"

// (m, c) for each feature, over every `step`-th reference. Grid: (n_features / 32).
KERNEL find_centre(const float* __restrict__ references, long long n, long long step,
                   int n_features, int kl, float2* __restrict__ centre) {
    __shared__ float2 partial[WARPS][LANES];
    const int feature = blockIdx.x * LANES + lane_index();
    const float weight = 1.0f / ((n + step - 1) / step);

    float2 mean = make_float2(0.0f, 0.0f);
    for (long long j = warp_index() * step; j < n && feature < n_features; j += WARPS * step) {
        const float value = references[j * n_features + feature];
        mean.x += weight * value;
        mean.y += weight * code_of(value, kl);
    }
    partial[warp_index()][lane_index()] = mean;
    __syncthreads();

    if (warp_index() > 0 || feature >= n_features) return;
    for (int warp = 1; warp < WARPS; ++warp) {
        mean.x += partial[warp][lane_index()].x;
        mean.y += partial[warp][lane_index()].y;
    }
    centre[feature] = mean;
}

// All that a product needs of each frame, or each reference, in one kernel: its `terms` (its
// term, and its centred vector's length) and any of these that is not null:
//     weights     the frame itself
//     codes
//     centred     the centred vector, for a float32 product
//     directions  the same, scaled to DIRECTION_LENGTH and rounded, for tensor cores
// Their rows are `pitch` long, and padded with zeros. Grid: (frames).
KERNEL encode(const float* __restrict__ frames, int n_features, int pitch,
              const float2* __restrict__ centre, int kl, int reference,
              float2* __restrict__ terms, float* __restrict__ weights, float* __restrict__ codes,
              float* __restrict__ centred, Half* __restrict__ directions) {
    enum { TERM, SQUARES, SUMS };
    __shared__ float partial[SUMS][WARPS];
    const float* frame = frames + (long long)blockIdx.x * n_features;
    const long long offset = (long long)blockIdx.x * pitch;

    float sums[SUMS] = {0.0f, 0.0f};
    for (int i = threadIdx.x; i < pitch; i += THREADS) {
        Encoded one = {0.0f, 0.0f, 0.0f};
        if (i < n_features) one = encode_one(frame[i], centre[i], kl, reference);
        sums[TERM] += one.term;
        sums[SQUARES] += one.centred * one.centred;
        if (weights) weights[offset + i] = i < n_features ? frame[i] : 0.0f;
        if (codes) codes[offset + i] = one.code;
        if (centred) centred[offset + i] = one.centred;
    }
    block_sums(sums, partial);

    const float length = sqrtf(sums[SQUARES]);
    if (threadIdx.x == 0) terms[blockIdx.x] = make_float2(sums[TERM], length);
    if (!directions) return;
    const float stretch = length > 0.0f ? DIRECTION_LENGTH / length : 0.0f;
    for (int i = threadIdx.x; i < pitch; i += THREADS) {
        float value = 0.0f;
        if (i < n_features) value = encode_one(frame[i], centre[i], kl, reference).centred;
        directions[offset + i] = to_half(stretch * value);
    }
}

// Turns `products` (frames, n_references) into distances, in place. Grid: (frames, any).
KERNEL finish_distances(const float2* __restrict__ frame_terms,
                        const float2* __restrict__ reference_terms, long long n_references, int kl,
                        float* __restrict__ products) {
    float* row = products + blockIdx.x * n_references;
    const float own = frame_terms[blockIdx.x].x;
    for (long long j = blockIdx.y * THREADS + threadIdx.x; j < n_references;
         j += gridDim.y * THREADS) {
        const float distance = not_negative(own + reference_terms[j].x - row[j]);
        row[j] = kl ? distance : sqrtf(distance);
    }
}
