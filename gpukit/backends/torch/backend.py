"""The `Backend` of one torch device."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import astuple
from functools import lru_cache, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpukit.backends.accelerator import (
    Accelerator,
    by_cell,
    even_tiles,
    scaled_gains,
    window_columns,
)
from gpukit.backends.bank import END_SAMPLES, Bank
from gpukit.backends.gate import Gate
from gpukit.backends.host import HostArrays
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import (
    FLOOR,
    LEAST_AMPLITUDE,
    Array,
    Curves,
    Least,
    Mask,
    Metric,
    Positions,
    Rows,
    Transform,
)
from gpukit.backends.torch import channels, placing, smoothing
from gpukit.backends.torch.guard import guarded
from gpukit.backends.torch.search import TorchIndex
from gpukit.backends.whitener import Whitener

# On the host, tiles and batches are as small as speed allows: the memory is not ours alone.
_HOST_SCRATCH, _HOST_BATCH = 2**26, 8192
# torch does not say how quick a device is, so these are a modest card's. Metal has no float64,
# nor have some Intel cards. On the host it is no quicker than NumPy.
_PEAKS = {"cpu": {4: 1.0, 8: 1.0}, "cuda": {4: 8e12, 8: 0.25e12}}
_OTHER_PEAKS = {4: 2e12, 8: 0.0}


class Torch(Accelerator, HostArrays):
    """The torch device `device`. t-SNE's gradient is left to the host."""

    name = "torch"

    def __init__(self, device: str) -> None:
        self.device, self.device_name = torch.device(device), device
        self._library = getattr(torch, self.device.type)
        if self.device.type == "cpu":
            self._model = "CPU"
        elif self.device.type == "mps":
            self._model = "Apple GPU"
        else:
            self._model = f"{self._library.get_device_name(self.device)} ({self.device})"
        # torch keeps more temporaries than fused kernels do.
        super().__init__(self.free_bytes() // 2, _PEAKS.get(self.device.type, _OTHER_PEAKS))
        if self.device.type == "cpu":
            self.scratch, self.batch_frames = _HOST_SCRATCH, _HOST_BATCH
            self.gate = Gate(2)  # Each operation already spreads over the cores.
        self.gains = lru_cache(8)(lambda *key: self.asarray(scaled_gains(*key)))
        self._field = lru_cache(2)(partial(placing.Field, device=self.device))
        self._whiteners = lru_cache(2)(lambda one: list(map(self.asarray, astuple(one))))

    def describe(self) -> str:
        return f"{self._model}, torch {torch.__version__}: float32"

    def asarray(self, values: Array) -> Array:
        return self.take(values, np.float32)

    def take(self, values: Array, dtype: type) -> Tensor:
        """Host or device `values` on this device, contiguous and of the NumPy type `dtype`."""
        with guarded(self.device):
            if not isinstance(values, Tensor):
                host: NDArray[np.generic] = np.ascontiguousarray(values, dtype)
                # torch refuses a negative stride even on an axis of one, and warns if read-only.
                usable = host.flags.writeable and min(host.strides) >= 0
                values = torch.from_numpy(host if usable else host.copy())
            typed = values.detach().to(getattr(torch, np.dtype(dtype).name))
            return typed.to(self.device).contiguous()

    def empty(self, shape: tuple[int, ...]) -> Array:
        with guarded(self.device):
            return torch.empty(shape, dtype=torch.float32, device=self.device)

    def to_host(self, values: Tensor, rows: NDArray[np.int64] | None = None) -> Array:
        with guarded(self.device):
            return (values if rows is None else values[self.take(rows, np.int64)]).cpu().numpy()

    def make_room(self) -> None:
        if self.device.type != "cpu":
            self._library.empty_cache()

    def extremes(self, values: Tensor) -> tuple[float, float]:
        with guarded(self.device):
            return float(values.min()), float(values.max())

    def synchronize(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)

    def held_bytes(self) -> int | None:
        if self.device.type == "mps":
            return torch.mps.driver_allocated_memory()
        return None if self.device.type == "cpu" else self._library.max_memory_reserved(self.device)

    def free_bytes(self) -> int:
        if self.device.type == "mps":
            return torch.mps.recommended_max_memory() // 2
        return 0 if self.device.type == "cpu" else self._library.mem_get_info(self.device)[0]

    def pci_address(self) -> str | None:
        if self.device.type != "cuda" or torch.version.hip:
            return None
        card = self._library.get_device_properties(self.device)
        return f"{card.pci_domain_id:04x}:{card.pci_bus_id:02x}:{card.pci_device_id:02x}.0"

    def own_stream(self) -> AbstractContextManager[object]:
        return self._library.stream(self._library.Stream(self.device))

    def transform(self, samples: Array, bank: Bank, start: int, stop: int) -> "TorchTransform":
        with guarded(self.device):
            return TorchTransform(self, samples, bank, start, stop)

    def frames(self, features: Tensor, fill: Rows | None = None) -> Tensor:
        out = self.empty(features.shape)
        filling = None if fill is None else self.asarray(fill)

        def normalise(scratch: int) -> None:
            with guarded(self.device):
                for tile in even_tiles(len(out), scratch // (16 * out.shape[1])):
                    out[tile] = _normalised(features[tile], filling)

        self.in_tiles(normalise)
        return out

    def means(self, values: Tensor, rows: Positions, weights: Rows) -> Tensor:
        with guarded(self.device):
            return smoothing.means(
                values[:, None], self.take(rows, np.int64), self.asarray(weights)
            )

    def levels(
        self,
        transform: Transform,
        readings: Positions,
        missing: Mask | None,
        cells: Positions,
        weights: Rows,
    ) -> Tensor:
        amplitudes = by_cell(transform, readings, missing)
        with guarded(self.device):
            means = smoothing.means(amplitudes, self.take(cells, np.int64), self.asarray(weights))
            return means.clamp_(min=LEAST_AMPLITUDE).log_()

    def whiten(self, levels: Tensor, whitener: Whitener) -> Tensor:
        with guarded(self.device):
            return smoothing.whiten(levels, self._whiteners(whitener))

    def medians(self, values: Tensor, rows: Positions) -> Tensor:
        with guarded(self.device):
            # Unlike `median`, a sort runs on every device, and in deterministic mode.
            windows = values[self.take(rows, np.int64)].sort(dim=1).values
            return windows[:, rows.shape[1] // 2].contiguous()

    def divergence(self, frames: Tensor, references: Tensor) -> Tensor:
        with guarded(self.device):
            return TorchIndex(self, references, "kl").matrix(frames)

    def index(
        self, references: Tensor, metric: Metric, n_bands: int = 1, threads: int = 1
    ) -> TorchIndex:
        with guarded(self.device):
            return TorchIndex(self, references, metric)

    def affinities(self, distances: Tensor, perplexity: float) -> Tensor:
        with guarded(self.device):
            return placing.affinities(distances, perplexity)

    def place(self, neighbors: Tensor, affinities: Tensor, layout: Layout) -> Tensor:
        n, k = neighbors.shape
        out = self.empty((n, 2))

        def descend(scratch: int) -> None:
            with guarded(self.device):
                for tile in even_tiles(n, scratch // (64 * k)):
                    out[tile] = self._field(layout).place(neighbors[tile], affinities[tile])

        self.in_tiles(descend)
        return out

    def multiply(self, first: NDArray[np.floating], second: NDArray[np.floating]) -> Tensor:
        left = self.take(first, first.dtype.type)
        right = left if second is first else self.take(second, first.dtype.type)
        with guarded(self.device):
            return left @ right.mT

    def add_moduli(self, phasors: NDArray[np.floating], sums: NDArray[np.floating]) -> None:
        with guarded(self.device):
            sums += self.to_host(channels.moduli(self.multiply(phasors, phasors)))

    def least_squares(self, lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
        on_device = (map(partial(self.take, dtype=np.float64), curves) for curves in lagged)
        with guarded(self.device):
            found = channels.least_squares(on_device, mirror)
        out[0][...], out[1][...], out[2][...] = map(self.to_host, found)


class TorchTransform:
    """Keeps the channels' spectra, and takes the inverse FFTs when it is asked."""

    def __init__(self, backend: Torch, samples: Array, bank: Bank, start: int, stop: int) -> None:
        self._backend, self._bank, self._span = backend, bank, (start, stop)
        window = bank.window(samples.shape[1], start, stop)
        self._length, low = len(window), int(window.min())
        part = backend.asarray(samples[:, low : int(window.max()) + 1])
        values = part[:, backend.take(window - low, np.int64)]
        values = values - values[:, :END_SAMPLES].mean(dim=1, keepdim=True)
        ramp = torch.linspace(0, 1, self._length, dtype=values.dtype, device=values.device)
        rise = values[:, -END_SAMPLES:].mean(dim=1, keepdim=True)
        self._spectra = torch.fft.rfft(values - rise * ramp)

    def at(
        self, positions: Positions, missing: Mask | None = None, out: Tensor | None = None
    ) -> Tensor:
        backend, n_bands = self._backend, len(self._bank.freqs)
        shape = len(positions), len(self._spectra), n_bands
        amplitudes = backend.empty(shape) if out is None else out
        if not len(positions):
            return amplitudes
        columns = backend.take(window_columns(positions, self._bank, *self._span), np.int64)
        gains = backend.gains(self._bank, self._length)

        def fill(scratch: int) -> None:
            with guarded(backend.device):
                for tile in even_tiles(shape[1], scratch // (32 * n_bands * self._length)):
                    spectra = self._spectra[tile, None] * gains
                    moduli = torch.fft.ifft(spectra, self._length, norm="forward").abs()
                    amplitudes[:, tile] = moduli.index_select(2, columns).permute(2, 0, 1)
                if missing is not None:
                    amplitudes.masked_fill_(backend.take(missing, np.bool_)[:, :, None], math.nan)

        backend.in_tiles(fill)
        return amplitudes


def _normalised(values: Tensor, fill: Tensor | None) -> Tensor:
    absent = values.isnan()
    values = values.masked_fill(absent, 0)
    # Divided by its peak first, no row's sum can overflow.
    peak = values.amax(dim=1, keepdim=True)
    values = torch.where(peak > 0, values / peak, ~absent)
    values /= values.sum(dim=1, keepdim=True)
    if fill is None:
        return values.clamp_(min=FLOOR).masked_fill_(absent, math.nan)
    values *= 1 - (absent * fill).sum(dim=1, keepdim=True)
    return torch.where(absent, fill, values).clamp_(min=FLOOR)
