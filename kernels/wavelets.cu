// The filters and the wavelets: cut_window, a real FFT, apply_bank, inverse FFTs, keep_nodes, and
// then take_amplitudes or take_frames.
//
// A band is narrow, so it is shifted down to zero frequency, which leaves its modulus as it is,
// and inverted at one "node" for every 2^octave samples. A cubic B-spline through four nodes gives
// any sample; the gains undo the spline's blur. The bands of one octave share their FFTs, in which
// a "row" is one band of one channel, numbered band * n_channels + channel.
#include "rows.cuh"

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

// The spectra, `length` bins about each band's bin in `centres`, of an octave's rows from
// `first_row` on. `gains` (bands, length) hold the filters, the wavelets and the inverse FFT's
// factor, in the order of an FFT's input. Grid: (rows, any).
KERNEL apply_bank(const float2* __restrict__ spectra, int n_channels, int bins,
                  const float* __restrict__ gains, const int* __restrict__ centres, int first_row,
                  int length, float2* __restrict__ rows) {
    const int row = first_row + blockIdx.x, band = row / n_channels, centre = centres[band];
    spectra += (long long)(row % n_channels) * bins;
    gains += (long long)band * length;
    rows += (long long)blockIdx.x * length;
    for (int i = blockIdx.y * THREADS + threadIdx.x; i < length; i += gridDim.y * THREADS) {
        const int bin = centre + (i < length / 2 ? i : i - length);
        float2 value = make_float2(0.0f, 0.0f);
        if (bin >= 0 && bin < bins)
            value = make_float2(spectra[bin].x * gains[i], spectra[bin].y * gains[i]);
        rows[i] = value;
    }
}

// Columns `first_node` on of `rows` (n_rows, length), into columns `first_row` on of `nodes`
// (n_nodes, width). Tiles are transposed in shared memory, so that reads run along time and writes
// along channels. Grid: (n_nodes / 32, n_rows / 32).
KERNEL keep_nodes(const float2* __restrict__ rows, int first_row, int n_rows, int length,
                  int first_node, int n_nodes, int width, float2* __restrict__ nodes) {
    __shared__ float2 tile[LANES][LANES + 1];  // The spare column avoids bank conflicts.
    const int left = blockIdx.x * LANES, top = blockIdx.y * LANES, lane = lane_index();

    for (int r = warp_index(); r < LANES && top + r < n_rows && left + lane < n_nodes; r += WARPS)
        tile[r][lane] = rows[(long long)(top + r) * length + first_node + left + lane];
    __syncthreads();
    for (int t = warp_index(); t < LANES && left + t < n_nodes && top + lane < n_rows; t += WARPS)
        nodes[(long long)(left + t) * width + first_row + top + lane] = tile[lane][t];
}

// The nodes of all octaves. `table` (n_bands, 3) gives each band's offset, width and octave: the
// node at or before a sample is at offset + (sample >> octave) * width + channel.
struct Bands {
    const float2* __restrict__ nodes;
    const long long* __restrict__ table;
    int n_channels, n_bands;
};

__device__ __forceinline__ float modulus(const Bands& bands, int band, int channel, int sample) {
    const long long* entry = bands.table + 3 * band;
    const long long width = entry[1];
    const int octave = (int)entry[2];
    const float2* node = bands.nodes + (entry[0] + (sample >> octave) * width + channel);
    if (octave == 0) return hypotf(node->x, node->y);

    const float t = __fdividef((float)(sample & ((1 << octave) - 1)), (float)(1 << octave));
    const float u = 1.0f - t, first = u * u * u * (1.0f / 6.0f), last = t * t * t * (1.0f / 6.0f);
    const float second = 2.0f / 3.0f + t * t * (0.5f * t - 1.0f);
    const float third = 2.0f / 3.0f + u * u * (0.5f * u - 1.0f);
    const float2 a = node[-width], b = node[0], c = node[width], d = node[2 * width];
    return hypotf(first * a.x + second * b.x + third * c.x + last * d.x,
                  first * a.y + second * b.y + third * c.y + last * d.y);
}

constexpr int FEATURE_TILE = 12 * THREADS;

// One frame's amplitudes, channel by channel, and NaN where `missing` is set, unless that is null.
// Nodes are read with the channels side by side, so the features change order in shared memory.
__device__ __forceinline__ void amplitudes_row(const Bands& bands, int sample, const bool* missing,
                                               float* row) {
    __shared__ float tile[FEATURE_TILE];
    const int n_features = bands.n_channels * bands.n_bands;
    for (int first = 0; first < n_features; first += FEATURE_TILE) {
        const int count = min(FEATURE_TILE, n_features - first), lowest = first / bands.n_bands;
        const int channels = (first + count - 1) / bands.n_bands - lowest + 1;
        if (first > 0) __syncthreads();
        for (int i = threadIdx.x; i < channels * bands.n_bands; i += THREADS) {
            const int band = i / channels, channel = lowest + i % channels;
            const int at = channel * bands.n_bands + band - first;
            if (at < 0 || at >= count) continue;
            const bool absent = missing && missing[channel];
            tile[at] = absent ? not_a_number() : modulus(bands, band, channel, sample);
        }
        __syncthreads();
        for (int i = threadIdx.x; i < count; i += THREADS) row[first + i] = tile[i];
    }
}

// `amplitudes` (frames, n_channels * n_bands) at `samples`. `missing` (frames, n_channels) may be
// null. Grid: (frames).
KERNEL take_amplitudes(const float2* __restrict__ nodes, const long long* __restrict__ table,
                       int n_channels, int n_bands, const int* __restrict__ samples,
                       const bool* __restrict__ missing, float* __restrict__ amplitudes) {
    const long long row = blockIdx.x;
    amplitudes_row({nodes, table, n_channels, n_bands}, samples[row],
                   missing ? missing + row * n_channels : missing,
                   amplitudes + row * n_channels * n_bands);
}

// take_amplitudes, normalise and, unless `operands` is null, round_frames in one. A row of `frames`
// is its block's scratch, and leaves the cache once. Grid: (frames).
KERNEL take_frames(const float2* __restrict__ nodes, const long long* __restrict__ table,
                   int n_channels, int n_bands, const int* __restrict__ samples,
                   const bool* __restrict__ missing, const float* __restrict__ fill, float least,
                   float* frames, const float2* __restrict__ centre, int kl, float unit, int pitch,
                   float2* __restrict__ terms, Half* __restrict__ operands) {
    const long long row = blockIdx.x;
    const int n_features = n_channels * n_bands;
    float* frame = frames + row * n_features;
    amplitudes_row({nodes, table, n_channels, n_bands}, samples[row],
                   missing ? missing + row * n_channels : missing, frame);
    normalise_row(frame, n_features, fill, least, frame);
    if (operands)
        round_row(frame, n_features, centre, kl, unit, pitch, terms + row, operands + row * pitch);
}
