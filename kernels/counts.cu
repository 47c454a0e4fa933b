// The counts behind steps S9 and S12.
#include "common.cuh"

// Adds one to each lane's `bin`, unless that is negative. Consecutive frames mostly share a bin,
// so the lanes that do make one atomic addition between them. The whole warp must call this.
__device__ __forceinline__ void tally(long long bin, unsigned long long* counts) {
    const unsigned peers = __match_any_sync(ALL_LANES, bin);
    if (bin >= 0 && lane_index() == __ffs(peers) - 1)
        atomicAdd(counts + bin, (unsigned long long)__popc(peers));
}

// In double precision, so that a place on a pixel's edge falls on the same side as on the host.
__device__ __forceinline__ long long pixel(double x, double low, double step, int size) {
    return (long long)fmin(fmax(floor((x - low) / step), 0.0), size - 1.0);
}

// Adds the finite `places` to `counts` (size, size). Grid: (n / THREADS).
KERNEL count_places(const double2* __restrict__ places, long long n, double low_x, double low_y,
                    double step, int size, unsigned long long* counts) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x;
    long long bin = -1;
    if (i < n) {
        const double2 place = places[i];
        if (isfinite(place.x) && isfinite(place.y))
            bin = pixel(place.x, low_x, step, size) * size + pixel(place.y, low_y, step, size);
    }
    tally(bin, counts);
}

// Adds the pairs whose labels are both from 1 to `n_states` to `counts` (n_states, n_states).
// Grid: (n / THREADS).
KERNEL count_pairs(const int* __restrict__ first, const int* __restrict__ second, long long n,
                   int n_states, unsigned long long* counts) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x;
    long long bin = -1;
    if (i < n) {
        const long long from = first[i], to = second[i];
        if (from >= 1 && from <= n_states && to >= 1 && to <= n_states)
            bin = (from - 1) * n_states + (to - 1);
    }
    tally(bin, counts);
}
