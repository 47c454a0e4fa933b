// Steps S1 and S2, around two cuFFT calls: cut_window, real FFT, apply_bank, inverse FFT,
// take_moduli. A "row" is one band of one channel, numbered channel * n_bands + band.
#include "common.cuh"

__device__ __forceinline__ long long reflect(long long position, long long n) {
    if (position >= 0 && position < n) return position;
    const long long period = n > 1 ? 2 * (n - 1) : 1;
    const long long folded = (position < 0 ? -position : position) % period;
    return folded < n ? folded : period - folded;
}

// `length` samples from `first` on, reflected at the signal's ends, less the line between the
// levels at the window's own ends. Grid: (channels, any).
KERNEL cut_window(const float* __restrict__ samples, long long n_samples, long long first,
                  int length, float* __restrict__ windows) {
    const float* channel = samples + blockIdx.x * n_samples;
    float* window = windows + (long long)blockIdx.x * length;
    // A warp's 32 lanes take the END_SAMPLES of bank.py.
    const int lane = lane_index();
    const float start = warp_sum(channel[reflect(first + lane, n_samples)]) / LANES;
    const float end = warp_sum(channel[reflect(first + length - 1 - lane, n_samples)]) / LANES;
    const float slope = (end - start) / (length - 1);
    for (int i = blockIdx.y * THREADS + threadIdx.x; i < length; i += gridDim.y * THREADS)
        window[i] = (channel[reflect(first + i, n_samples)] - start) - slope * i;
}

// The one-sided spectra of the rows from `first_row` on. `gains` (n_bands, length / 2 + 1) hold
// the filters, the wavelets and the inverse FFT's 1 / length. Grid: (rows, any).
KERNEL apply_bank(const float2* __restrict__ spectra, const float* __restrict__ gains, int n_bands,
                  int first_row, int length, float2* __restrict__ bands) {
    const int row = first_row + blockIdx.x, bins = length / 2 + 1;
    const float2* spectrum = spectra + (long long)(row / n_bands) * bins;
    const float* gain = gains + (long long)(row % n_bands) * bins;
    float2* band = bands + (long long)blockIdx.x * length;
    for (int i = blockIdx.y * THREADS + threadIdx.x; i < length; i += gridDim.y * THREADS) {
        float2 value = make_float2(0.0f, 0.0f);
        if (i < bins) value = make_float2(spectrum[i].x * gain[i], spectrum[i].y * gain[i]);
        band[i] = value;
    }
}

// Moduli of `bands` (n_rows, length) at `positions`, into those rows' columns of `amplitudes`
// (n, n_channels * n_bands). Tiles are transposed in shared memory, so reads run along time and
// writes along features. `missing` (n, n_channels) may be null. Grid: (n / 32, n_rows / 32).
KERNEL take_moduli(const float2* __restrict__ bands, int first_row, int n_rows, int length,
                   const int* __restrict__ positions, long long n,
                   const bool* __restrict__ missing, int n_channels, int n_bands,
                   float* __restrict__ amplitudes) {
    __shared__ float tile[LANES][LANES + 1];  // The spare column avoids bank conflicts.
    const long long first_frame = (long long)blockIdx.x * LANES;
    const int top = blockIdx.y * LANES, lane = lane_index();

    if (first_frame + lane < n) {
        const int position = positions[first_frame + lane];
        for (int r = warp_index(); r < LANES && top + r < n_rows; r += WARPS) {
            const float2 value = bands[(long long)(top + r) * length + position];
            tile[r][lane] = hypotf(value.x, value.y);
        }
    }
    __syncthreads();

    if (top + lane >= n_rows) return;
    const int row = first_row + top + lane, channel = row / n_bands;
    for (int t = warp_index(); t < LANES && first_frame + t < n; t += WARPS) {
        const long long frame = first_frame + t;
        const bool absent = missing && missing[frame * n_channels + channel];
        amplitudes[frame * n_channels * n_bands + row] = absent ? not_a_number() : tile[lane][t];
    }
}
