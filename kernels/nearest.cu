// Each frame's k nearest references, exact in float32, from a product of float16 operands.
//
// The product only rules references out. Its error is at most `slack` times the lengths of the
// two centred vectors (Cauchy-Schwarz), which puts a lower bound under every distance. Whatever
// has a bound within the k-th best distance so far is measured again, term by term, in float32.
// So close neighbours cost time, and never accuracy.
#include "keys.cuh"

constexpr int MOST_NEIGHBORS = 2 * THREADS;  // Each thread offers two seeds.
constexpr int STRIDE = 4 * THREADS;          // Columns screened between barriers.
constexpr int BATCH = THREADS;               // Candidates that are worth stopping for.
constexpr int GROUP = 4;                     // Candidates that a warp measures at once.
static_assert(MOST_NEIGHBORS + BATCH + STRIDE <= LIST, "the best k and their queue must fit");

// Gives `keys` their float32 distances: the sum of weight * (code - reference's code), where
// without `weights` that difference is its own weight. Nothing cancels, and a copy is at 0.
// The frame is read through L1, once a group; the references bypass it, so as not to evict it.
__device__ __forceinline__ void measure(Key* keys, int count, const float4* __restrict__ weights,
                                        const float4* __restrict__ code,
                                        const float4* __restrict__ reference_codes, int quads) {
    for (int first = warp_index() * GROUP; first < count; first += WARPS * GROUP) {
        unsigned references[GROUP];
        float sums[GROUP];
#pragma unroll
        for (int g = 0; g < GROUP; ++g) {
            references[g] = reference_of(keys[first + g < count ? first + g : first]);
            sums[g] = 0.0f;
        }
        for (int i = lane_index(); i < quads; i += LANES) {
            const float4 p = code[i], weight = weights ? weights[i] : p;
#pragma unroll
            for (int g = 0; g < GROUP; ++g) {
                const float4 q = __ldcg(reference_codes + (long long)references[g] * quads + i);
                const float4 d = make_float4(p.x - q.x, p.y - q.y, p.z - q.z, p.w - q.w);
                const float4 w = weights ? weight : d;
                sums[g] += w.x * d.x + w.y * d.y + w.z * d.z + w.w * d.w;
            }
        }
        __syncwarp();
#pragma unroll
        for (int g = 0; g < GROUP; ++g) {
            const float distance = warp_sum(sums[g]);
            if (lane_index() == g && first + g < count)
                keys[first + g] = make_key(distance, references[g]);
        }
    }
}

// The distance as the product has it, less `slack` times the most that the product could be.
__device__ __forceinline__ float screen(float product, float2 frame, float2 reference,
                                        float slack) {
    const float cosine = product * (1.0f / (DIRECTION_LENGTH * DIRECTION_LENGTH));
    return frame.x + reference.x - frame.y * reference.y * (cosine + slack);
}

// Merges one tile of references, `n_columns` from `first_column` on, into `neighbors` and
// `distances` (frames, k). `products` is (frames, pitch); the other inputs come from `encode`,
// with rows of `quads` float4s, and `weights` is null for the Euclidean metric, whose distances
// stay squared until the `last` tile. The first tile has at least k columns. Grid: (frames).
KERNEL keep_nearest(const float* __restrict__ products, int pitch, int first_column,
                    int n_columns, int last, const float2* __restrict__ frame_terms,
                    const float2* __restrict__ reference_terms, float slack,
                    const float4* __restrict__ weights, const float4* __restrict__ codes,
                    const float4* __restrict__ reference_codes, int quads, int k,
                    int* __restrict__ neighbors, float* __restrict__ distances) {
    __shared__ Key list[LIST];
    __shared__ int queued;
    const long long row = blockIdx.x;
    const float2 frame = frame_terms[row];
    products += row * pitch;
    reference_terms += first_column;
    codes += row * quads;
    if (weights) weights += row * quads;
    neighbors += row * k;
    distances += row * k;
    if (threadIdx.x == 0) queued = 0;

    // Start from k good references: those of the tiles before, or else the best k of each
    // thread's two best columns. A thread meets the same columns below, and skips its seeds.
    Key best = EMPTY, second = EMPTY;
    if (first_column == 0) {
#pragma unroll 4
        for (int j = threadIdx.x; j < n_columns; j += THREADS) {
            const Key key = make_key(screen(products[j], frame, reference_terms[j], 0.0f), j);
            if (key < second) second = key < best ? best : key;
            if (key < best) best = key;
        }
        list[threadIdx.x] = best;
        list[THREADS + threadIdx.x] = second;
        sort_keys(list, 2 * THREADS);
        if (best > list[k - 1]) best = EMPTY;
        if (second > list[k - 1]) second = EMPTY;
        __syncthreads();
        measure(list, k, weights, codes, reference_codes, quads);
    } else {
        for (int i = threadIdx.x; i < k; i += THREADS)
            list[i] = make_key(distances[i], neighbors[i]);
    }
    sort_keys(list, k);

    for (int base = 0; base < n_columns; base += STRIDE) {
        const float limit = distance_of(list[k - 1]);
        float bounds[STRIDE / THREADS];
#pragma unroll
        for (int u = 0; u < STRIDE / THREADS; ++u) {  // All loads are issued before any atomic.
            const int j = min(base + u * THREADS + (int)threadIdx.x, n_columns - 1);
            bounds[u] = screen(products[j], frame, reference_terms[j], slack);
        }
        bool due = base + STRIDE >= n_columns;
#pragma unroll
        for (int u = 0; u < STRIDE / THREADS; ++u) {
            const unsigned j = base + u * THREADS + threadIdx.x;
            if (j >= (unsigned)n_columns || bounds[u] > limit) continue;
            if (j == reference_of(best) || j == reference_of(second)) continue;
            const int slot = atomicAdd(&queued, 1);
            list[k + slot] = first_column + j;
            due |= slot + 1 >= BATCH;
        }
        if (!__syncthreads_or(due)) continue;

        const int count = queued;
        measure(list + k, count, weights, codes, reference_codes, quads);
        sort_keys(list, k + count);
        if (threadIdx.x == 0) queued = 0;
        __syncthreads();
    }

    for (int i = threadIdx.x; i < k; i += THREADS) {
        const float distance = distance_of(list[i]);
        neighbors[i] = reference_of(list[i]);
        distances[i] = last && !weights ? sqrtf(distance) : distance;
    }
}
