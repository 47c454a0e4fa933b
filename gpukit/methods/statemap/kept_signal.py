"""The minutes of the signal that a run stores, for `validate` to make surrogates of.

The input may be gone by then, and surrogates cannot be made from frames.
"""

from itertools import chain

import numpy as np

from gpukit import dynamics
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.sources import Frames, RecordingSource, Source
from gpukit.methods.statemap.summary import slabs
from gpukit.signal.kept import LONGEST_S, MOST_VALUES, KeptSignal
from gpukit.store.arrays import array_files, attributes, group_file
from gpukit.store.folder import Folder
from gpukit.store.versions import require_version

KEPT = f"{RESULT}/specimen"
FORMAT_VERSION = 1
_FULL_SCALE = 32_000


def save(folder: Folder, kept: KeptSignal) -> None:
    step = (np.abs(kept.signal).max(axis=1) / _FULL_SCALE).clip(np.finfo(np.float32).tiny)
    counts = np.rint(kept.signal / step[:, None]).astype(np.int16)
    arrays = array_files(KEPT, counts=(("channel", "sample"), counts), step=(("channel",), step))
    attrs = {"format_version": FORMAT_VERSION, "sfreq": kept.sfreq, "edges": kept.edges}
    for file in chain(arrays, [group_file(KEPT, attrs)]):
        folder.write(*file)


def load(folder: Folder) -> KeptSignal | None:
    if not (attrs := attributes(folder, KEPT)):
        return None
    require_version(folder / KEPT, attrs, FORMAT_VERSION)
    counts, step = (read_array(folder, f"{KEPT}/{name}") for name in ("counts", "step"))
    return KeptSignal(counts * step[:, None], attrs["sfreq"], attrs["edges"])


def expected_bytes(source: Source) -> float:
    """About the most that the kept signal of `source` takes on disk."""
    if source.recording is None:
        return 0
    recording = source.recording
    samples = min(recording.n_samples, LONGEST_S * recording.sfreq)
    return 2 * min(samples * len(recording.channels), MOST_VALUES)


def keep_signal(folder: Folder, source: RecordingSource, n_valid: int) -> None:
    """Store pieces of the signal of a run whose `n_valid` valid frames have their regions."""
    folder.remove(KEPT)
    whole = n_valid == source.bounds[-1]
    first, stop = (source.bounds[:-1], source.bounds[1:]) if whole else _valid_runs(folder)
    valid = np.column_stack([source.samples(first), source.samples(stop - 1) + 1])
    if kept := KeptSignal.take(source.recording, valid, max(source.space.freqs)):
        save(folder, kept)


def _valid_runs(folder: Folder) -> tuple[Frames, Frames]:
    """The first frame of each, and the one after its last."""
    chunks = (
        ((slab["region"] > 0).view(np.uint8), slab["segment"])
        for slab in slabs(folder / RESULT, ["region", "segment"])
    )
    runs = np.concatenate([runs[runs["state"] > 0] for runs in dynamics.visits(chunks)])
    return runs["first"], runs["first"] + runs["length"]
