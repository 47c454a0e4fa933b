"""What tells, on a later day, whether some files still hold a recording."""

import json
from pathlib import Path

import numpy as np
from xxhash import xxh3_128

from gpukit.recording.fingerprint import stamp
from gpukit.recording.recording import Recording

_GLIMPSES, _GLIMPSE_SAMPLES = 3, 256


def files_of(recording: Recording) -> tuple[list[Path], list[Path]]:
    """The files of its signals, none if a part is in memory; and the annotations found there."""
    opened = recording._opened
    paths = [source.path for source in opened.sources]
    of_channels = [path for group in opened.channel_files.values() for path in group]
    signals = [path for path in paths if path and path not in of_channels] + of_channels
    notes = [one.path for one in opened.annotations if one.path] + opened.event_tables
    return signals if all(paths) else [], notes


def paths_of(recording: Recording) -> list[Path | None]:
    """The file of each of its `sources`, even if it is anonymized; None for one it does not use."""
    found = {piece.index: piece.source.path for piece in recording._track.pieces}
    return [found.get(index) for index in range(len(recording.sources))]


def stamps_of(recording: Recording) -> list[list[int]]:
    """The size and the time of change of every file that holds its samples."""
    beside = [[one.data_path, *one.continued_in] for one in recording._opened.sources]
    paths = [*files_of(recording)[0], *(path for own in beside for path in own)]
    return [[size, changed] for size, changed, _ in stamp(paths)]


def sample_digest(recording: Recording) -> str:
    """As `Recording.digest`, without the bad spans, which a table of events may change."""
    return _digest(recording, recording._fingerprint.blocks)


def glimpse(recording: Recording) -> str:
    """A digest of the channels' names, the times, and a few samples. It reads almost nothing."""
    length = min(_GLIMPSE_SAMPLES, recording.n_samples)
    firsts = np.linspace(0, recording.n_samples - length, _GLIMPSES).astype(np.int64)
    return _digest(recording, [recording.read(at, at + length).tobytes() for at in firsts])


def _digest(recording: Recording, samples: list[bytes]) -> str:
    segments = [(round(one.start, 6), one.stop) for one in recording.segments]
    outline = json.dumps([recording.channels, recording.sfreq, segments])
    return xxh3_128(b"".join([outline.encode(), *samples])).hexdigest()
