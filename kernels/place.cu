// Re-embedding, as gpukit/backends/reference.py defines it. A warp places a frame: lanes share the
// sums, and all of them then take the same step.
#include "common.cuh"

// The tabulated field: (nx, ny) coefficients of a cubic B-spline, `step` apart from `low`.
struct Field {
    const float* __restrict__ nodes;
    int nx, ny;
    float2 low;
    float step;
};

// A frame's k neighbours. They are gathered anew at each step, from L1.
struct Neighbors {
    const float2* __restrict__ points;
    const int* __restrict__ indices;
    const float* __restrict__ weights;
    int k;
};

// The constants of gpukit/backends/layout.py.
struct Descent {
    int steps;
    float first_radius, widest_radius, trusted_step, last_step, least_curvature;
};

// The cost, its gradient and its Hessian.
struct Cost {
    float value, x, y, xx, xy, yy;
};

// The weight of the `node`-th of four nodes at `t`, and its two derivatives in map units.
__device__ __forceinline__ float3 spline(int node, float t, float step) {
    const float u = node < 2 ? t : 1.0f - t, along = (node < 2 ? 1.0f : -1.0f) / step;
    const float v = 1.0f - u;
    if (node == 0 || node == 3)
        return make_float3(v * v * v / 6.0f, -0.5f * v * v * along, v * along * along);
    return make_float3(2.0f / 3.0f + u * u * (0.5f * u - 1.0f), u * (1.5f * u - 2.0f) * along,
                       (3.0f * u - 2.0f) * along * along);
}

__device__ __forceinline__ Cost cost_at(float2 at, const Neighbors& near, const Field& field) {
    const float gx = (at.x - field.low.x) / field.step, gy = (at.y - field.low.y) / field.step;
    if (!(gx >= 1.0f && gx < field.nx - 2 && gy >= 1.0f && gy < field.ny - 2))
        return {infinity(), 0.0f, 0.0f, 1.0f, 0.0f, 1.0f};

    Cost c = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
    if (lane_index() < 16) {  // One lane for each node of the 4 x 4 patch.
        const int ix = (int)gx, iy = (int)gy, a = lane_index() / 4, b = lane_index() % 4;
        const float* patch = field.nodes + (long long)(ix - 1) * field.ny + (iy - 1);
        // The weights sum to 1. Taking one node out of all keeps the derivatives from cancelling.
        const float level = patch[0], node = patch[a * field.ny + b] - level;
        const float3 u = spline(a, gx - ix, field.step), v = spline(b, gy - iy, field.step);
        c = {node * u.x * v.x + level / 16.0f, node * u.y * v.x, node * u.x * v.y,
             node * u.z * v.x, node * u.y * v.y, node * u.x * v.z};
    }
    for (int j = lane_index(); j < near.k; j += LANES) {
        const float2 point = near.points[near.indices[j]];
        const float dx = at.x - point.x, dy = at.y - point.y, spread = 1.0f + dx * dx + dy * dy;
        const float twice = 2.0f / spread, pull = near.weights[j] * twice, bend = pull * twice;
        c.value += near.weights[j] * logf(spread);
        c.x += pull * dx;
        c.y += pull * dy;
        c.xx += pull - bend * dx * dx;
        c.xy -= bend * dx * dy;
        c.yy += pull - bend * dy * dy;
    }
    return {warp_sum(c.value), warp_sum(c.x),  warp_sum(c.y),
            warp_sum(c.xx),    warp_sum(c.xy), warp_sum(c.yy)};
}

// Newton's method in a trust region. Moves `at` to a minimum, and returns the cost there.
__device__ __forceinline__ float descend(float2& at, const Neighbors& near, const Field& field,
                                         const Descent& rule) {
    Cost c = cost_at(at, near, field);
    float radius = rule.first_radius;
    for (int i = 0; i < rule.steps; ++i) {
        // The Hessian's eigenvalues are its mean, plus or minus `half_gap`. Both are raised until
        // the lower is `least`, and the step then stays inside the radius.
        const float least = fmaxf(hypotf(c.x, c.y) / radius, rule.least_curvature);
        const float skew = 0.5f * (c.xx - c.yy), half_gap = hypotf(skew, c.xy);
        const float lower = fmaxf(0.5f * (c.xx + c.yy) - half_gap, least), mean = lower + half_gap;
        const float determinant = lower * (mean + half_gap);
        const float dx = (c.xy * c.y - (mean - skew) * c.x) / determinant;
        const float dy = (c.xy * c.x - (mean + skew) * c.y) / determinant;
        const float2 next = make_float2(at.x + dx, at.y + dy);
        const float length = hypotf(dx, dy);
        if (length < rule.last_step) {
            at = next;
            break;
        }
        const Cost trial = cost_at(next, near, field);
        if (trial.value < c.value || (length < rule.trusted_step && trial.value < infinity())) {
            at = next;
            c = trial;
            radius = fminf(2.0f * radius, rule.widest_radius);
        } else {
            radius = 0.25f * length;
        }
    }
    return c.value;
}

// `places` (n) from `neighbors` and `affinities` (n, k), nearest first. Grid: (n / WARPS).
KERNEL place_frames(const int* __restrict__ neighbors, const float* __restrict__ affinities,
                    long long n, int k, const float2* __restrict__ points,
                    const float* __restrict__ nodes, int nx, int ny, float low_x, float low_y,
                    float step, int steps, float first_radius, float widest_radius,
                    float trusted_step, float last_step, float least_curvature,
                    float2* __restrict__ places) {
    const long long row = (long long)blockIdx.x * WARPS + warp_index();
    if (row >= n) return;
    const Neighbors near = {points, neighbors + row * k, affinities + row * k, k};
    const Field field = {nodes, nx, ny, make_float2(low_x, low_y), step};
    const Descent rule = {steps,        first_radius, widest_radius,
                          trusted_step, last_step,    least_curvature};

    const float2 nearest = points[near.indices[0]];
    float2 mean = make_float2(0.0f, 0.0f), low = nearest, high = nearest;
    for (int j = lane_index(); j < k; j += LANES) {
        const float2 point = points[near.indices[j]];
        mean = make_float2(mean.x + near.weights[j] * point.x, mean.y + near.weights[j] * point.y);
        low = make_float2(fminf(low.x, point.x), fminf(low.y, point.y));
        high = make_float2(fmaxf(high.x, point.x), fmaxf(high.y, point.y));
    }
    mean = make_float2(warp_sum(mean.x), warp_sum(mean.y));
    low = make_float2(warp_min(low.x), warp_min(low.y));
    high = make_float2(warp_max(high.x), warp_max(high.y));

    float2 place = nearest;
    float lowest = infinity();
#pragma unroll 1
    for (int start = 0; start < 2; ++start) {
        float2 at = start == 0 ? mean : nearest;
        const float cost = descend(at, near, field, rule);
        if (cost < lowest && at.x >= low.x && at.x <= high.x && at.y >= low.y && at.y <= high.y) {
            place = at;
            lowest = cost;
        }
    }
    if (lane_index() == 0) places[row] = place;
}
