// Gaussian weights of each frame's neighbours, at a given perplexity.
#include "common.cuh"

// Bisection narrows log(beta) from -20..60 to float32's resolution. The number of steps is fixed,
// because tied distances have no solution.
constexpr int HALVINGS = 26;

// `affinities` (n, k) of `distances` (n, k), with an entropy of `log_perplexity`. One warp takes
// a frame, and each lane keeps its scaled squares in its own part of the output, which stays in
// cache. Grid: (n / WARPS).
KERNEL find_affinities(const float* __restrict__ distances, long long n, int k,
                       float log_perplexity, float* __restrict__ affinities) {
    const long long row = (long long)blockIdx.x * WARPS + warp_index();
    if (row >= n) return;
    distances += row * k;
    affinities += row * k;

    float low = infinity(), high = 0.0f;
    for (int j = lane_index(); j < k; j += LANES) {
        low = fminf(low, distances[j]);
        high = fmaxf(high, distances[j]);
    }
    low = warp_min(low);
    high = warp_max(high);
    // (d^2 - low^2) / (high^2 - low^2), in factors that neither cancel nor underflow.
    for (int j = lane_index(); j < k; j += LANES) {
        const float d = distances[j];
        affinities[j] = high > low ? (d - low) / (high - low) * ((d + low) / (high + low)) : 0.0f;
    }

    float log_beta = 20.0f, reach = 20.0f, beta = 0.0f, total = 0.0f;
    for (int halving = 0; halving < HALVINGS; ++halving, reach *= 0.5f) {
        beta = expf(log_beta);
        float sum = 0.0f, moment = 0.0f;
        for (int j = lane_index(); j < k; j += LANES) {
            const float energy = beta * affinities[j], weight = expf(-energy);
            sum += weight;
            moment += weight * energy;
        }
        total = warp_sum(sum);
        const float entropy = logf(total) + warp_sum(moment) / total;
        log_beta += entropy > log_perplexity ? reach : -reach;
    }
    for (int j = lane_index(); j < k; j += LANES)
        affinities[j] = expf(-beta * affinities[j]) / total;
}
