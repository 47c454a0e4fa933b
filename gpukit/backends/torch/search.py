"""Distances and the nearest references, by the centred product of kernels/distances.cu."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpukit.backends.accelerator import even_tiles
from gpukit.backends.protocol import Metric
from gpukit.backends.torch.guard import guarded

if TYPE_CHECKING:
    from gpukit.backends.torch.backend import Torch

# Candidates beyond k that a Euclidean search measures again.
_SPARE = 16


class TorchIndex:
    """References on the device, centred, in float32."""

    efforts = 0

    def __init__(self, backend: "Torch", references: Tensor, metric: Metric) -> None:
        self._backend, self._kl = backend, metric == "kl"
        self._mean = references.mean(dim=0)
        if self._kl:
            self._centred = references.log2()
            self._mean_code = self._centred.mean(dim=0)
            self._centred -= self._mean_code
            self._terms = -(self._centred @ self._mean)
        else:
            self._references = references.clone()
            self._centred = 2 * (references - self._mean)
            self._terms = self._centred.square().sum(dim=1) / 4

    def matrix(self, frames: Tensor) -> Tensor:
        """The distance from each frame to each reference; squared, if it is Euclidean."""
        offsets = frames - self._mean
        own = frames * (frames.log2() - self._mean_code) if self._kl else offsets.square()
        distances = torch.addmm(self._terms, offsets, self._centred.T, alpha=-1)
        return distances.add_(own.sum(dim=1, keepdim=True)).clamp_(min=0)

    def search(self, frames: Tensor, k: int, effort: int | None = None) -> tuple[Tensor, Tensor]:
        backend, (n, n_features) = self._backend, self._centred.shape
        kept = k if self._kl else min(k + _SPARE, n)
        row_bytes = 8 * n + 16 * n_features + (0 if self._kl else 8 * kept * n_features)

        def fill(scratch: int) -> None:
            with guarded(backend.device):
                for tile in even_tiles(len(frames), scratch // row_bytes):
                    values, found = self.matrix(frames[tile]).topk(kept, largest=False)
                    if not self._kl:
                        # A square root would magnify what the product loses near zero.
                        values = (self._references[found] - frames[tile, None]).norm(dim=2)
                        values, order = values.topk(k, largest=False)
                        found = found.gather(1, order)
                    neighbors[tile], distances[tile] = found, values

        with guarded(backend.device):
            distances = backend.empty((len(frames), k))
            neighbors = torch.empty_like(distances, dtype=torch.int32)
        backend.in_tiles(fill)
        return neighbors, distances
