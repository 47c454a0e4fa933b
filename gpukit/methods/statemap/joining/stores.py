"""The joined stores: the runs' frames, samples and coarse amplitudes, one after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import NDArray

from gpukit.methods.statemap.joining.members import Member
from gpukit.methods.statemap.joining.summaries import audit_of
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.results import RESULT, Chunks
from gpukit.methods.statemap.states import cells
from gpukit.states import Coarse
from gpukit.states.coarse import means_by
from gpukit.store.arrays import Variable, attributes
from gpukit.store.folder import Folder
from gpukit.store.records import Files, Ledger

_PLACED, _LABELLED = ("time", "segment", "source", "novelty", "embedding"), ("region", "speed")


def _pieces(folder: Folder, path: str) -> Iterator[NDArray]:
    variable = Variable.stored(folder, path)
    return (variable.read(folder, index) for index in range(variable.n_chunks))


def join_frames(
    members: Sequence[Member], ledger: Ledger, key: str, progress: Callable[[int], object]
) -> Chunks:
    """Write every frame's variables, with the records that a run has for them."""
    first = members[0].summary
    rows = max(attributes(one.folder, RESULT)["chunk_frames"] for one in members)
    n_frames = sum(one.summary.n_frames for one in members)
    chunks = Chunks(n_frames, rows, (len(first.channels), len(first.freqs) or 1))

    def joined(name: str) -> Iterator[NDArray]:
        for one in members:
            offset = {"time": one.seconds, "segment": one.segments, "source": one.sources}
            for piece in _pieces(one.folder, f"{RESULT}/{name}"):
                yield piece + offset.get(name, 0)

    streams = {name: cells.in_blocks(joined(name), rows) for name in (*_PLACED, *_LABELLED)}
    audit = asdict(audit_of(members))
    for index in range(len(chunks)):
        for stage, names in (("place", _PLACED), ("label", _LABELLED)):
            files = chunks.files(index, **{name: next(streams[name]) for name in names})
            ledger.commit(f"{stage}/{index}", key, files, audit=audit)
        audit = {}
        progress(chunks.length(index))
    ledger.commit(
        "store", key, {**dict(chunks.metadata()), **dict(_sample(members, chunks))}.items()
    )
    return chunks


def _sample(members: Sequence[Member], chunks: Chunks) -> Files:
    """The sampled frames, thinned so that each run has its share of them."""
    frames = [read_array(one.folder, f"{RESULT}/sample/frame") for one in members]
    lengths = [one.summary.n_frames for one in members]
    density = min(
        chunks.sample[0].shape[0] / chunks.n_frames, *np.divide([*map(len, frames)], lengths)
    )
    kept = [
        np.isin(np.arange(len(own)), np.linspace(0, len(own) - 1, math.ceil(density * n)).round())
        for own, n in zip(frames, lengths, strict=True)
    ]
    numbers = np.concatenate(
        [own[mask] + one.frames for own, mask, one in zip(frames, kept, members, strict=True)]
    )
    frame, amplitude = (replace(v, shape=(len(numbers), *v.shape[1:])) for v in chunks.sample)

    def amplitudes() -> Iterator[NDArray]:
        for one, mask in zip(members, kept, strict=True):
            done = 0
            for piece in _pieces(one.folder, amplitude.path):
                yield piece[mask[done : (done := done + len(piece))]]

    yield from frame.files(numbers)
    yield amplitude.metadata()
    for index, block in enumerate(cells.in_blocks(amplitudes(), amplitude.rows)):
        yield amplitude.chunk(index, block)


def join_coarse(members: Sequence[Member], ledger: Ledger, key: str) -> None:
    """Write the coarse amplitudes, in the longest cells that any of the runs has."""
    parts = [coarse for one in members if (coarse := cells.open_coarse(one.folder))]
    cell_s = max(coarse.cell_s for coarse in parts)
    owners = [_owners(coarse, cell_s) for coarse in parts]
    time = [
        np.bincount(owner, coarse.time) / np.bincount(owner) + one.seconds
        for owner, coarse, one in zip(owners, parts, members, strict=True)
    ]

    def pieces() -> Iterator[NDArray]:
        for coarse, owner in zip(parts, owners, strict=True):
            assert coarse.hum is not None
            for part in coarse.pieces(0, len(coarse)):
                # A longer cell belongs to the piece that holds its first short one.
                later = np.append(-1, owner)[[part.start, part.stop]]
                own = slice(*np.searchsorted(owner, later, "right").tolist())
                if own.stop > own.start:
                    rows = np.concatenate([coarse.read(own), coarse.hum[own][..., None]], axis=2)
                    yield means_by(rows, owner[own] - owner[own.start])

    n_channels, n_bands = parts[0].levels.shape[1:]
    scale = cells.load_scale(members[0].folder / cells.COARSE)
    files = cells.coarse_files(pieces(), np.concatenate(time), cell_s, (n_channels, n_bands), scale)
    ledger.commit("coarse", key, files)


def _owners(coarse: Coarse, cell_s: float) -> NDArray[np.int64]:
    """The cell of `cell_s` seconds that each cell of `coarse` falls in."""
    if cell_s == coarse.cell_s:
        return np.arange(len(coarse))
    fresh = np.diff(coarse.time, prepend=-np.inf) > 1.5 * coarse.cell_s
    since = coarse.time - np.maximum.accumulate(np.where(fresh, coarse.time, -np.inf))
    return np.cumsum(fresh | (np.diff((since + coarse.cell_s / 2) // cell_s, prepend=-1) != 0)) - 1
