"""An ECoG-like recording with planted states, of any length.

The background is 1/f noise, correlated between neighbouring channels. Each of eight states adds a
narrow-band rhythm to a sixth of the channels, and lasts about eight seconds.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gpukit.backends.threads import cores, in_parallel
from gpukit.engine.budget import require_room
from gpukit.errors import InputError
from gpukit.methods import convert
from gpukit.recording import Event
from gpukit.store.folder import Folder
from gpukit.store.records import digest

STATES = 8
_MEAN_DWELL_S = 8.0
_RELATIVE_BANDWIDTH = 0.12
_STEP_UV = 0.1
_LOWEST_SFREQ = 20.0
# Several times the background's memory, which its corner at 0.5 Hz sets.
_FADE_S = 4.0

Signal = NDArray[np.float32]


class Planted:
    """A simulated recording that is made block by block, on demand.

    Parameters
    ----------
    seconds : float
        Its length.
    channels : int
        Their number.
    sfreq : float
        The sample rate in Hz, 20 or more.
    subject, seed : int
        Recordings of one `subject` share their states' channels and rhythms, and differ by `seed`.
    gain : float
        A rhythm's amplitude over that of the background in the same band.
    states : int
        How many are planted.

    Examples
    --------
    >>> from gpukit.simulate import Planted
    >>> Planted(60, channels=4, sfreq=100).n_samples
    6000
    """

    def __init__(
        self,
        seconds: float,
        channels: int = 104,
        sfreq: float = 500.0,
        *,
        subject: int = 0,
        seed: int = 0,
        gain: float = 3.0,
        states: int = STATES,
    ) -> None:
        for name, value, least in (
            ("The sample rate in Hz", sfreq, _LOWEST_SFREQ),
            ("The number of samples", seconds * sfreq, 1),
            ("The number of channels", channels, 1),
            ("The seed", seed, 0),
            ("The subject", subject, 0),
            ("The gain", gain, 0),
            ("The number of states", states, 2),
        ):
            if not least <= value < math.inf:
                raise InputError(f"{name} must be {least:g} or more; got {value:g}.")
        self.sfreq, self.n_samples = sfreq, round(seconds * sfreq)
        self._key, self._gain = (subject, seed), float(gain)
        self._n_states = states
        self._fade = round(_FADE_S * sfreq)
        self._length = 1 << max(14, math.ceil(math.log2(8 * self._fade)))

        hz = fft.rfftfreq(self._length, 1 / sfreq)
        # The scale of the transform of white noise with unit variance.
        self._pink = np.sqrt(self._length / 2 / np.maximum(hz, 0.5)).astype(np.float32)
        anatomy = np.random.default_rng([subject, 0])
        self._rhythms = []
        for centre in anatomy.permutation(np.geomspace(4, 0.3 * sfreq, states)):
            where = anatomy.choice(channels, max(1, channels // 6), replace=False)
            band = np.exp(-0.5 * ((hz - centre) / (_RELATIVE_BANDWIDTH * centre)) ** 2)
            spectrum = (gain * self._pink * band)[: np.flatnonzero(band > 1e-8)[-1] + 1]
            self._rhythms.append((where, np.where(spectrum > 1e-8, spectrum, 0).astype("f4")))
        self._microvolts = 200 * anatomy.lognormal(0, 0.4, (channels, 1)).astype(np.float32)
        offsets = np.arange(channels)
        mixing = np.exp(-np.abs(offsets[:, None] - offsets) / 1.5)
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        # Subnormal numbers would slow the product tenfold.
        self._mixing = np.where(mixing > 1e-12, mixing, 0).astype(np.float32)

    def visits(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """When each planted state begins.

        Returns
        -------
        starts : int64 (visits,)
            The first sample of each visit.
        states : uint8 (visits,)
            Its state, from 1.

        Examples
        --------
        >>> from gpukit.simulate import Planted
        >>> starts, states = Planted(60, channels=4, sfreq=100).visits()
        >>> int(starts[0]), bool(np.diff(states).all())
        (0, True)
        """
        rng = np.random.default_rng([*self._key, 1])
        starts, states = [0], [int(rng.integers(self._n_states))]
        while True:
            start = starts[-1] + max(1, round(rng.gamma(4, _MEAN_DWELL_S / 4) * self.sfreq))
            if start >= self.n_samples:
                return np.array(starts), np.array(states, np.uint8) + 1
            starts.append(start)
            states.append((states[-1] + int(rng.integers(1, self._n_states))) % self._n_states)

    def blocks(self) -> Iterator[tuple[Signal, NDArray[np.uint8]]]:
        """The recording in consecutive blocks, whose noise fades from one to the next.

        Yields
        ------
        signal : float32 (channels, n)
            In microvolts.
        states : uint8 (n,)
            Each sample's state, from 1.

        Examples
        --------
        >>> from gpukit.simulate import Planted
        >>> [signal.shape for signal, _ in Planted(200, channels=4, sfreq=100).blocks()]
        [(4, 15984), (4, 4016)]
        """
        return self._between(self.visits(), 0, self.n_samples, min(cores(), 4))

    def _between(
        self,
        visits: tuple[NDArray[np.int64], NDArray[np.uint8]],
        start: int,
        stop: int,
        threads: int = 1,
    ) -> Iterator[tuple[Signal, NDArray[np.uint8]]]:
        hop = self._length - self._fade
        angle = (np.arange(self._fade, dtype=np.float32) + 0.5) * (np.pi / 2 / self._fade)
        # A block's head needs the tail of the block before it.
        firsts, tail = range(max(start - self._fade, 0) // hop * hop, stop, hop), None
        for at in range(0, len(firsts), threads):
            group = firsts[at : at + threads]
            made = in_parallel(lambda first: self._block(first, *visits), group, threads)
            for first, (signal, states) in zip(group, made, strict=True):
                if tail is not None:
                    head = signal[:, : self._fade]
                    head[:] = head * np.sin(angle) + tail * np.cos(angle)
                tail, wanted = signal[:, hop:], slice(max(start - first, 0), min(hop, stop - first))
                yield signal[:, wanted], states[wanted]

    def _block(
        self, first: int, starts: NDArray[np.int64], visited: NDArray[np.uint8]
    ) -> tuple[Signal, NDArray[np.uint8]]:
        rng = np.random.default_rng([*self._key, 2, first])

        def coloured(rows: int, spectrum: Signal) -> Signal:
            white = rng.standard_normal((rows, 2 * len(spectrum)), np.float32).view(np.complex64)
            white *= spectrum
            return fft.irfft(white, self._length, overwrite_x=True)

        signal = self._mixing @ coloured(len(self._mixing), self._pink)
        ramp = round(self.sfreq / 4)
        samples = np.arange(first - ramp, first + self._length + ramp).clip(0)
        states = visited[np.searchsorted(starts, samples, side="right") - 1]
        for state in np.unique(states):
            where, spectrum = self._rhythms[state - 1]
            on = ndimage.uniform_filter1d((states == state).astype(np.float32), ramp)[ramp:-ramp]
            signal[where] += on * coloured(len(where), spectrum)
        signal *= self._microvolts
        return signal, states[ramp:-ramp]

    def whole(self) -> tuple[Signal, NDArray[np.uint8]]:
        """The whole recording, in memory.

        Returns
        -------
        signal : float32 (channels, samples)
            In microvolts.
        states : uint8 (samples,)
            Each sample's state, from 1.

        Examples
        --------
        >>> from gpukit.simulate import Planted
        >>> signal, states = Planted(10, channels=4, sfreq=100).whole()
        >>> signal.shape, states.shape
        ((4, 1000), (1000,))
        """
        signals, states = zip(*self.blocks(), strict=True)
        return np.concatenate(signals, axis=1), np.concatenate(states)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Store the signal as int16, with the variable `state` and an event for each visit.

        Parameters
        ----------
        path : path
            A zarr store, which `gpukit.read` opens. The same call finishes an interrupted one.

        Examples
        --------
        >>> from gpukit.simulate import Planted
        >>> Planted(10, channels=2, sfreq=100).write("planted.zarr")
        >>> gpukit.read("planted.zarr").channels
        ['ch1', 'ch2']
        """
        n_channels = len(self._mixing)
        if not (folder := Folder(path)).exists():
            require_room(folder, 2 * n_channels * self.n_samples, "fewer --hours or --channels")
        starts, states = visits = self.visits()
        seconds = np.append(starts, self.n_samples) / self.sfreq
        events = [
            Event(float(onset), float(end - onset), f"state {state}")
            for onset, end, state in zip(seconds[:-1], seconds[1:], states, strict=True)
        ]
        simulated = dict(zip(("subject", "seed"), self._key, strict=True))
        signal = convert.Signal(
            [f"ch{number + 1}" for number in range(n_channels)],
            self.sfreq,
            self.n_samples,
            partial(self._between, visits),
            partial(
                digest,
                simulated,
                n_channels,
                self.n_samples,
                float(self.sfreq),
                self._gain,
                self._n_states,
            ),
            {"simulated": simulated, "events": list(map(asdict, events))},
            _STEP_UV,
            has_states=True,
            block_samples=self._length,
        )
        convert.write_signal(signal, folder, "simulate")
