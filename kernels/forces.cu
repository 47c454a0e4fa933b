// The sums of t-SNE's exact gradient.
#include "common.cuh"

// For each of `places` (n), into `sums` (n, 5): the attraction in x and y, the repulsion before it
// is normalised, and the sum of closeness, 1 / (1 + distance^2), over the other points. The
// affinities are in compressed sparse rows. A block takes 32 points. For the repulsion each has a
// lane in every warp, and the warps share out the other points, so a warp loads one address at a
// time. Grid: (n / 32).
KERNEL sum_forces(const float2* __restrict__ places, int n, const long long* __restrict__ starts,
                  const int* __restrict__ neighbors, const float* __restrict__ affinities,
                  float* __restrict__ sums) {
    __shared__ float partial[3][WARPS][LANES];
    const int first = blockIdx.x * LANES, lane = lane_index(), warp = warp_index();

    for (int point = first + warp; point < min(first + LANES, n); point += WARPS) {
        const float2 own = places[point];
        float x = 0.0f, y = 0.0f;
        for (long long at = starts[point] + lane; at < starts[point + 1]; at += LANES) {
            const float2 other = places[neighbors[at]];
            const float dx = own.x - other.x, dy = own.y - other.y;
            const float pull = affinities[at] / (1.0f + dx * dx + dy * dy);
            x += pull * dx;
            y += pull * dy;
        }
        x = warp_sum(x);
        y = warp_sum(y);
        if (lane < 2) sums[5ll * point + lane] = lane == 0 ? x : y;
    }

    const float2 own = places[min(first + lane, n - 1)];
    const int share = (n + WARPS - 1) / WARPS, stop = min(n, (warp + 1) * share);
    float x = 0.0f, y = 0.0f, total = 0.0f;
#pragma unroll 8
    for (int j = warp * share; j < stop; ++j) {
        const float dx = own.x - places[j].x, dy = own.y - places[j].y;
        const float closeness = __fdividef(1.0f, 1.0f + dx * dx + dy * dy);
        total += closeness;
        x += closeness * closeness * dx;
        y += closeness * closeness * dy;
    }
    partial[0][warp][lane] = x;
    partial[1][warp][lane] = y;
    partial[2][warp][lane] = total;
    __syncthreads();

    if (warp >= 3 || first + lane >= n) return;
    float sum = 0.0f;
    for (int other = 0; other < WARPS; ++other) sum += partial[warp][other][lane];
    // The point has counted itself.
    sums[5ll * (first + lane) + 2 + warp] = warp == 2 ? fmaxf(sum - 1.0f, 1e-9f) : sum;
}
