// The default search: each frame's k nearest references, ranked on the product alone.
//
// The operands are float16 and the product is float32. A reference's own term rides in two more
// columns of its operand, as a high and a low half, so a distance is the frame's term less a
// multiple of the product. The references are shuffled, so any run of columns is a random sample.
#include "keys.cuh"
#include "rows.cuh"

// Row r of `operands` (rows, pitch) from reference `order[r]`, times `stretch`: its centred vector,
// the halves of minus its term over `unit`, and zeros. `codes` (references, code_pitch) and `terms`
// come from `encode`. Grid: (rows).
KERNEL round_references(const float* __restrict__ codes, int code_pitch, int n_features,
                        const float2* __restrict__ terms, const int* __restrict__ order,
                        const float2* __restrict__ centre, int kl, float stretch, float unit,
                        int pitch, Half* __restrict__ operands) {
    const long long reference = order[blockIdx.x];
    codes += reference * code_pitch;
    operands += (long long)blockIdx.x * pitch;
    const float term = -terms[reference].x / unit * stretch;
    for (int i = threadIdx.x; i < pitch; i += THREADS) {
        float value = 0.0f;
        if (i < n_features) value = (kl ? 1.0f : 2.0f) * (codes[i] - centre[i].y) * stretch;
        if (i == n_features) value = term;
        if (i == n_features + 1) value = term - from_half(to_half(term));
        operands[i] = to_half(value);
    }
}

// Each of `frames` as round_row leaves it. Grid: (frames).
KERNEL round_frames(const float* __restrict__ frames, int n_features,
                    const float2* __restrict__ centre, int kl, float unit, int pitch,
                    float2* __restrict__ terms, Half* __restrict__ operands) {
    const long long row = blockIdx.x;
    round_row(frames + row * n_features, n_features, centre, kl, unit, pitch, terms + row,
              operands + row * pitch);
}

constexpr int LOADS = 4;  // Of 16 bytes, that a thread has in flight.

// A frame's row of the product, and the line that turns it into distances.
struct Row {
    const float4* __restrict__ products;
    int n_columns;
    float term, slope;
};

// Calls visit(distance, column) on this thread's columns among the 4 * LOADS * THREADS from
// 4 * `first` on.
template <typename Visit>
__device__ __forceinline__ void visit_columns(const Row& row, int first, Visit visit) {
    float4 loaded[LOADS];
#pragma unroll
    for (int u = 0; u < LOADS; ++u) {
        const int quad = first + u * THREADS + (int)threadIdx.x;
        loaded[u] = __ldcg(row.products + min(quad, (row.n_columns - 1) / 4));
    }
#pragma unroll
    for (int u = 0; u < LOADS; ++u) {
        const int column = 4 * (first + u * THREADS + (int)threadIdx.x);
        const float values[4] = {loaded[u].x, loaded[u].y, loaded[u].z, loaded[u].w};
#pragma unroll
        for (int j = 0; j < 4; ++j)
            if (column + j < row.n_columns) visit(fmaf(values[j], row.slope, row.term), column + j);
    }
}

// Leaves the row's k least keys at the start of `list`, in order.
//
// Each thread offers the best of its first columns, and the `rank`-th of those is the limit; with a
// rank of 0 there is none. The launcher sets the rank so that about 2 k columns pass, and one pass
// then does. If fewer than k pass, the limit is lifted. If more pass than the list holds, the k-th
// of those that it got is the next limit. Keys are all different, so that ends.
__device__ __forceinline__ void least_keys(const Row& row, int rank, int k, Key* list) {
    __shared__ int passed;
    Key limit = EMPTY;
    if (rank > 0) {
        Key best = EMPTY;
        visit_columns(row, 0, [&](float distance, int column) {
            const Key key = make_key(distance, column);
            best = key < best ? key : best;
        });
        list[threadIdx.x] = best;
        sort_keys(list, THREADS);
        limit = list[rank - 1];
    }
    for (;;) {
        if (threadIdx.x == 0) passed = 0;
        __syncthreads();
        const float furthest = distance_of(limit);
        for (int first = 0; 4 * first < row.n_columns; first += LOADS * THREADS) {
            visit_columns(row, first, [&](float distance, int column) {
                if (distance > furthest) return;
                const Key key = make_key(distance, column);
                if (key > limit) return;
                const int slot = atomicAdd(&passed, 1);
                if (slot < LIST) list[slot] = key;
            });
        }
        __syncthreads();
        const int count = passed;
        sort_keys(list, min(count, LIST));
        if (count >= k && count <= LIST) return;
        limit = count < k ? EMPTY : list[k - 1];
    }
}

// `neighbors` and `distances` (frames, k) from `products` (frames, 4 * quads), whose column c is
// reference `order[c]`, and whose references were stretched by 1 / `shrink`. Only the nearest is
// measured again, from `frames` and `codes`: its distance is the frame's novelty. Grid: (frames).
KERNEL select_nearest(const float4* __restrict__ products, int quads, int n_columns,
                      const int* __restrict__ order, const float2* __restrict__ terms, float shrink,
                      int rank, int k, const float* __restrict__ frames, int n_features,
                      const float* __restrict__ codes, int code_pitch, int kl,
                      int* __restrict__ neighbors, float* __restrict__ distances) {
    __shared__ Key list[LIST];
    __shared__ float partial[1][WARPS];
    const long long row = blockIdx.x;
    least_keys({products + row * quads, n_columns, terms[row].x, -terms[row].y * shrink}, rank, k,
               list);

    frames += row * n_features;
    codes += (long long)order[reference_of(list[0])] * code_pitch;
    float nearest[1] = {0.0f};
    for (int i = threadIdx.x; i < n_features; i += THREADS) {
        const float difference = code_of(frames[i], kl) - codes[i];
        nearest[0] += (kl ? frames[i] : difference) * difference;
    }
    block_sums(nearest, partial);

    for (int i = threadIdx.x; i < k; i += THREADS) {
        // No other may come out nearer than the nearest.
        const float distance = not_negative(fmaxf(i ? distance_of(list[i]) : 0.0f, nearest[0]));
        neighbors[row * k + i] = order[reference_of(list[i])];
        distances[row * k + i] = kl ? distance : sqrtf(distance);
    }
}
