// What a block does to one frame: it normalises it, and encodes it for a matrix product. Thread t
// always takes features t, t + THREADS and so on, so that these steps can follow each other in
// one kernel, on one row of global memory, with no barrier between them.
#ifndef GPUKIT_ROWS_CUH
#define GPUKIT_ROWS_CUH
#include "common.cuh"

// `features` over their sum, and no less than `least`, into `frame`, which may be the same row.
// A NaN takes its value in `fill` unless that is null, and the rest share what is left.
// Sums are doubles, so that no finite row overflows.
__device__ __forceinline__ void normalise_row(const float* features, int n_features,
                                              const float* fill, float least, float* frame) {
    enum { TOTAL, PRESENT, FILLED, SUMS };
    __shared__ double partial[SUMS][WARPS];

    double total = 0.0;
    float filled = 0.0f;
    int present = 0;
    for (int i = threadIdx.x; i < n_features; i += THREADS) {
        const float value = features[i];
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
        float value = features[i];
        if (value == value) value = (float)(share * (silent ? 1.0f : value));
        else if (fill) value = fill[i];
        frame[i] = value < least ? least : value;
    }
}

// A distance as a matrix product. A frame's "code" is its log2 for KL, and itself for the Euclidean
// metric. With m the references' mean and c their mean code,
//
//     KL(p, q) = p . (log p - c)  -  m . (log q - c)  -  (p - m) . (log q - c)
//     |p - q|^2 =   |p - m|^2     +     |q - m|^2     -  (p - m) . 2 (q - m)
//
// So a distance is the frame's term, plus the reference's term, less the product of two centred
// vectors, which cuBLAS takes. Any m and c are correct; near the means, rounding costs least.
__device__ __forceinline__ float code_of(float value, int kl) { return kl ? log2f(value) : value; }

struct Encoded {
    float code, centred, term;
};

__device__ __forceinline__ Encoded encode_one(float value, float2 centre, int kl, int reference) {
    const float code = code_of(value, kl), offset = code - centre.y;
    if (!kl) return {code, reference ? 2.0f * offset : offset, offset * offset};
    if (reference) return {code, offset, -centre.x * offset};
    return {code, value - centre.x, value * offset};
}

// The default search's operand of a frame, `pitch` halves: its centred vector, then `unit` twice,
// to meet the two halves of each reference's term, then zeros. All of it is stretched by the power
// of two that makes it 2^13 to 2^14 long, so `unit`, a power of two itself, is not rounded.
// `terms` gets the frame's own term, and the reciprocal of the stretch.
__device__ __forceinline__ void round_row(const float* frame, int n_features, const float2* centre,
                                          int kl, float unit, int pitch, float2* terms,
                                          Half* operand) {
    enum { TERM, SQUARES, SUMS };
    __shared__ float partial[SUMS][WARPS];

    float sums[SUMS] = {0.0f, 0.0f};
    for (int i = threadIdx.x; i < n_features; i += THREADS) {
        const Encoded one = encode_one(frame[i], centre[i], kl, 0);
        sums[TERM] += one.term;
        sums[SQUARES] += one.centred * one.centred;
    }
    block_sums(sums, partial);

    const float longest = fmaxf(sqrtf(sums[SQUARES]), unit);
    const float stretch = 8192.0f / __uint_as_float(__float_as_uint(longest) & 0x7f800000u);
    if (threadIdx.x == 0) *terms = make_float2(sums[TERM], 1.0f / stretch);
    for (int i = threadIdx.x; i < pitch; i += THREADS) {
        const float padding = i < n_features + 2 ? unit : 0.0f;
        operand[i] = to_half(stretch * (i < n_features ? frame[i] - centre[i].x : padding));
    }
}

#endif
