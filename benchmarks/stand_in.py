"""A stand-in that answers for a GPU at once, so that only the host's time is left."""

import numpy as np

from gpukit.backends import choice
from gpukit.backends.cpu import Cpu


class Idle(Cpu):
    """Copies the samples once, as into pinned memory, and computes nothing."""

    batch_frames = 32_768
    efforts = 0

    def transform(self, samples, bank, start, stop):
        window = bank.window(samples.shape[1], start, stop)
        self.shape = len(samples[:, window.min() : window.max() + 1].copy()), len(bank.freqs)
        return self

    def at(self, positions, missing=None, out=None):
        return np.broadcast_to(np.float32(1), (len(positions), *self.shape))

    def frames(self, features, fill=None):
        return features

    def wavelet_frames(self, transform, positions, missing=None, fill=None):
        return np.broadcast_to(np.float32(1), (len(positions), self.shape[0] * self.shape[1]))

    def levels(self, transform, readings, missing, cells, weights):
        return np.broadcast_to(np.float32(1), (len(cells), self.shape[0] * self.shape[1]))

    def means(self, values, rows, weights):
        return np.broadcast_to(np.float32(1), (len(rows), values.shape[1]))

    def to_host(self, values, rows=None):
        return np.array(values if rows is None else values[rows])

    def index(self, references, metric, n_bands=1, threads=1):
        return self

    def search(self, frames, k, effort=None):
        return (np.broadcast_to(np.float32(1), (len(frames), k)),) * 2

    def affinities(self, distances, perplexity):
        return distances

    def place(self, neighbors, affinities, layout):
        """Stays of 50 frames near random training frames."""
        rng, n = np.random.default_rng(), len(neighbors)
        stays = layout.points[rng.integers(len(layout.points), size=n // 50 + 1)]
        return np.repeat(stays, 50, axis=0)[:n] + rng.random((n, 2), np.float32)


def install() -> None:
    """From now on, it is this process's back end "cpu"."""
    choice._opened["cpu", None] = Idle()
