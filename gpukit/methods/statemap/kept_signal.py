"""The group result.zarr/specimen: minutes of the signal, for `validate` to make surrogates of.

A run keeps no path to its input, and surrogates cannot be made from frames.
"""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.marks import Runs
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.sources import RecordingSource, Source, pieces
from gpukit.methods.statemap.summary import slabs
from gpukit.recording import Recording
from gpukit.signal.stretch import Excerpt
from gpukit.store.arrays import array_files, attributes, group_file
from gpukit.store.folder import Folder
from gpukit.store.versions import require_version

SPECIMEN = f"{RESULT}/specimen"
FORMAT_VERSION = 1
#: Each piece fades in and out over this time, so that the pieces join without a step.
FADE_S = 1.0
_MOST_VALUES = 1 << 24
_SHORTEST_S, _LONGEST_S = 120.0, 1200.0
_PIECES, _SHORTEST_PIECE_S = 4, 8.0
_RATE_OVER_BAND = 4
_FULL_SCALE = 32_000


@dataclass(frozen=True, eq=False)
class KeptSignal:
    """Pieces of a recording, end to end: `signal` (channels, samples) in microvolts.

    Piece i is samples ``edges[i]`` to ``edges[i + 1]``.
    """

    signal: NDArray[np.float32]
    sfreq: float
    edges: list[int]

    @classmethod
    def take(cls, recording: Recording, valid: Runs, highest_hz: float) -> "KeptSignal | None":
        """From the runs of `valid` samples, each in one segment. None if all are too short."""
        from scipy.signal import resample_poly

        thinning = max(int(recording.sfreq / (_RATE_OVER_BAND * highest_hz)), 1)
        sfreq, n_channels = recording.sfreq / thinning, len(recording.channels)
        seconds = float(np.clip(_MOST_VALUES / n_channels / sfreq, _SHORTEST_S, _LONGEST_S))
        chosen = _spread(valid, seconds, recording.sfreq)
        if not chosen:
            return None
        channels = slice(None, None, math.ceil(n_channels * seconds * sfreq / _MOST_VALUES - 1e-6))
        firsts = [segment.first for segment in recording.segments]
        parts, missing = [], 0
        for first, stop in chosen:
            segment = recording.segments[np.searchsorted(firsts, first, side="right") - 1]
            excerpt = Excerpt(recording, segment, first, stop, 0)
            missing += excerpt.missing(np.arange(first, stop))[channels].sum(axis=1)
            part = excerpt.bridged()[channels, first - excerpt.origin : stop - excerpt.origin]
            part = _levelled(part)
            part = resample_poly(part, 1, thinning, axis=1) if thinning > 1 else part
            fade = np.hanning(2 * round(FADE_S * sfreq) + 1)[: round(FADE_S * sfreq)]
            part[:, : len(fade)] *= fade
            part[:, part.shape[1] - len(fade) :] *= fade[::-1]
            parts.append(part)
        # A channel that drops out would pass for a state.
        whole = missing <= np.median(missing)
        edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        return cls(np.concatenate([part[whole] for part in parts], axis=1), sfreq, edges)

    def save(self, folder: Folder) -> None:
        step = (np.abs(self.signal).max(axis=1) / _FULL_SCALE).clip(np.finfo(np.float32).tiny)
        counts = np.rint(self.signal / step[:, None]).astype(np.int16)
        arrays = array_files(
            SPECIMEN, counts=(("channel", "sample"), counts), step=(("channel",), step)
        )
        attrs = {"format_version": FORMAT_VERSION, "sfreq": self.sfreq, "edges": self.edges}
        for file in chain(arrays, [group_file(SPECIMEN, attrs)]):
            folder.write(*file)

    @classmethod
    def load(cls, folder: Folder) -> "KeptSignal | None":
        if not (attrs := attributes(folder, SPECIMEN)):
            return None
        require_version(folder / SPECIMEN, attrs, FORMAT_VERSION)
        counts, step = (read_array(folder, f"{SPECIMEN}/{name}") for name in ("counts", "step"))
        return cls(counts * step[:, None], attrs["sfreq"], attrs["edges"])


def _levelled(signal: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each channel less the straight line through its ends, and so starting and ending at zero."""
    slope = np.linspace(0, 1, signal.shape[1], dtype=np.float32)
    level = signal - signal[:, :1]
    level -= level[:, -1:] * slope
    return level


def _spread(valid: Runs, seconds: float, sfreq: float) -> list[tuple[int, int]]:
    """Pieces of `valid` that last `seconds` in all, or less, from all over the recording."""
    valid = valid[np.diff(valid)[:, 0] >= _SHORTEST_PIECE_S * sfreq]
    if np.diff(valid).sum() <= seconds * sfreq:
        return [(first, stop) for first, stop in valid.tolist()]
    longest = math.ceil(seconds * sfreq / _PIECES)
    every = [piece for a, b in valid.tolist() for piece in pieces(valid[:0, 0], a, b, longest)]
    count = int(seconds * sfreq / np.diff(every).mean())
    return [every[(2 * i + 1) * len(every) // (2 * count)] for i in range(count)]


def expected_bytes(source: Source) -> float:
    """About the most that the specimen of `source` takes on disk."""
    if source.recording is None:
        return 0
    recording = source.recording
    samples = min(recording.n_samples, _LONGEST_S * recording.sfreq)
    return 2 * min(samples * len(recording.channels), _MOST_VALUES)


def keep_signal(folder: Folder, source: RecordingSource) -> None:
    """Store the specimen of a run whose frames all have their regions."""
    folder.remove(SPECIMEN)
    chunks = (
        ((slab["region"] > 0).view(np.uint8), slab["segment"])
        for slab in slabs(folder / RESULT, ["region", "segment"])
    )
    runs = np.concatenate([runs[runs["state"] > 0] for runs in dynamics.visits(chunks)])
    first, last = source.samples(runs["first"]), source.samples(runs["first"] + runs["length"] - 1)
    valid = np.column_stack([first, last + 1])
    if specimen := KeptSignal.take(source.recording, valid, max(source.space.freqs)):
        specimen.save(folder)
