"""A last check on what was read: amplitudes that no EEG has point to a wrong unit or scale."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.names import listing
from gpukit.recording.source import Channel
from gpukit.recording.track import Piece, SampleTrack
from gpukit.recording.units import microvolts_in

# Microvolts. An amplifier's own noise is above the first, and a seizure on a depth contact is
# below the second.
_QUIETEST, _LOUDEST = 0.2, 10_000.0
_WINDOW_SAMPLES = 1024
_WINDOWS = 9


def implausible_amplitudes(track: SampleTrack, channels: Mapping[int, Channel]) -> list[str]:
    """Warnings about the voltage channels of each file, given by common channel number."""
    columns = [c for c, own in channels.items() if not own.unit or microvolts_in(own.unit)]
    longest = {piece.index: piece for piece in sorted(track.pieces, key=lambda p: p.length)}
    found: dict[tuple[str, tuple[int, ...]], list[tuple[str, float]]] = {}
    for _, piece in sorted(longest.items()) if columns else []:
        sizes = _amplitudes(piece, columns, 1)
        if ((sizes < _QUIETEST) | (sizes > _LOUDEST)).any():
            sizes = _amplitudes(piece, columns, _WINDOWS)
        for way, odd in (("small", sizes < _QUIETEST), ("large", sizes > _LOUDEST)):
            if odd.any():
                files = found.setdefault((way, tuple(np.array(columns)[odd].tolist())), [])
                files.append((piece.source.name, float(np.median(sizes[odd]))))
    warnings = []
    for (way, own), files in found.items():
        names = [channels[column].name for column in own]
        which = "all channels" if len(own) == len(columns) else f"channels {listing(names, 5)}"
        warnings.append(
            f"{listing([name for name, _ in files], 3)}: {which} vary by about {files[0][1]:.2g} "
            f"microvolts, which is too {way} for EEG. The unit or scale may be wrong."
        )
    return warnings


def _amplitudes(piece: Piece, columns: list[int], count: int) -> NDArray[np.float64]:
    """Each channel's robust standard deviation, in microvolts; NaN where flat or absent."""
    length = min(_WINDOW_SAMPLES, piece.length)
    starts = ((np.arange(count) + 0.5) / count * (piece.length - length)).astype(int).tolist()
    spreads = []
    for start in sorted(set(starts)):
        ordered = np.sort(piece.read(columns, start, start + length)).astype(np.float64)
        # The quartiles of a normal distribution are 1.35 deviations apart. NaN sorts last.
        spreads.append((ordered[:, 3 * length // 4] - ordered[:, length // 4]) / 1.35)
    return np.ma.median(np.ma.masked_where(~(np.array(spreads) > 0), spreads), 0).filled(np.nan)
