// What follows a batch of inner products between channels: phase locking, and curve distances.
// Pairs i < j are in the order of numpy.triu_indices. Grids: (batch, channels - 1).
#include "common.cuh"

// Pair (i, j) of batch item `blockIdx.x` is number first_pair(i, n) + j.
__device__ __forceinline__ long long first_pair(long long i, long long n) {
    return blockIdx.x * (n * (n - 1) / 2) + i * (2 * n - i - 1) / 2 - i - 1;
}

// `products` is (batch, 2 n, 2 n), of n channels' real parts and then their imaginary ones.
template <typename T>
__device__ __forceinline__ void pair_moduli(const T* products, int n, T* moduli) {
    const int i = blockIdx.y;
    const T* upper = products + (blockIdx.x * 2ll * n + i) * 2 * n;
    const T* lower = upper + 2ll * n * n;
    for (int j = i + 1 + threadIdx.x; j < n; j += THREADS) {
        const T real = upper[j] + lower[n + j], imaginary = lower[j] - upper[n + j];
        moduli[first_pair(i, n) + j] = sqrt(real * real + imaginary * imaginary);
    }
}

KERNEL moduli_of_floats(const float* __restrict__ products, int n, float* __restrict__ moduli) {
    pair_moduli(products, n, moduli);
}

KERNEL moduli_of_doubles(const double* __restrict__ products, int n, double* __restrict__ moduli) {
    pair_moduli(products, n, moduli);
}

// The squared length of each of `curves` (batch, size, n), into `squares` (batch, n).
// Grid: (batch).
KERNEL square_curves(const double* __restrict__ curves, int size, int n,
                     double* __restrict__ squares) {
    curves += (long long)blockIdx.x * size * n;
    for (int c = threadIdx.x; c < n; c += THREADS) {
        double sum = 0.0;
        for (long long at = c; at < (long long)size * n; at += n) sum += curves[at] * curves[at];
        squares[(long long)blockIdx.x * n + c] = sum;
    }
}

// Lowers the squared distances in `least` (batch, pairs) where plus or minus `lag` does better,
// and lag 0 sets them. `products` (batch, n, n) are those of `early` with `late` (batch, size, n),
// whose squared lengths are `before` and `after`. A distance under `cancelled` of its two squares
// has lost too many digits, and is summed anew.
KERNEL keep_least(const double* __restrict__ products, const double* __restrict__ early,
                  const double* __restrict__ late, const double* __restrict__ before,
                  const double* __restrict__ after, int size, int n, int lag, int mirror,
                  double cancelled, double* __restrict__ least, int* __restrict__ lags,
                  signed char* __restrict__ signs) {
    const int i = blockIdx.y;
    const long long item = (long long)blockIdx.x * n;
    for (int j = i + 1 + threadIdx.x; j < n; j += THREADS) {
        const long long pair = first_pair(i, n) + j;
        for (int backwards = 0; backwards < (lag ? 2 : 1); ++backwards) {
            const int a = backwards ? j : i, b = backwards ? i : j;
            const double product = products[(item + a) * n + b];
            const double total = before[item + a] + after[item + b];
            const int sign = mirror && product < 0.0 ? -1 : 1;
            double square = total - 2.0 * sign * product;
            if (square < cancelled * total) {
                square = 0.0;
                for (long long at = item * size; at < (item + n) * size; at += n) {
                    const double gap = early[at + a] - sign * late[at + b];
                    square += gap * gap;
                }
            }
            // A tie, within rounding, goes to the smaller lag.
            if (lag && !(square < least[pair] * (1.0 - 1e-9) - 1e-24 * total)) continue;
            least[pair] = square;
            lags[pair] = backwards ? -lag : lag;
            signs[pair] = sign;
        }
    }
}
