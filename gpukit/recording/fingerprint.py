"""The digests of a recording's blocks, which later reads are held to; and their suspects."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128

from gpukit.errors import Interruption
from gpukit.recording.source import InputFile
from gpukit.recording.suspects import shortest_run, suspects_of_block
from gpukit.recording.track import SampleTrack

Read = Callable[[int, int], NDArray[np.float32]]
_threads = ContextVar("threads", default=4)
_BLOCKS_A_TASK = 8


@contextmanager
def digesting_in(threads: int) -> Iterator[None]:
    """Inside the block, a recording is digested in `threads`."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def stamp(paths: Iterable[Path | None]) -> list[tuple[int, int, int]]:
    """What differs once one of the files has been written to, replaced or removed."""
    found = []
    for path in filter(None, paths):
        with suppress(OSError):
            status = path.stat()
            found.append((status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return found


def changed(name: str) -> Interruption:
    return Interruption(
        f"{name} has changed since it was first read. Put it back as it was, or start again with "
        "another --out."
    )


@dataclass(frozen=True)
class Fingerprint:
    """A digest of each `step` samples of `track`, and each file's stamp from just before.

    `suspects` (n_blocks, n_channels) marks the channels that may have a fault.
    """

    track: SampleTrack
    step: int
    stamps: dict[int, list[tuple[int, int, int]]]
    blocks: list[bytes]
    suspects: NDArray[np.bool_]

    @classmethod
    def of(cls, track: SampleTrack, step: int, read: Read) -> "Fingerprint":
        sources = {piece.index: piece.source for piece in track.pieces}
        stamps = {index: _stamp(source) for index, source in sources.items()}

        def of_block(start: int) -> tuple[bytes, NDArray[np.bool_]]:
            block = read(start, min(start + step, track.n_samples))
            return _digest(block), suspects_of_block(block, track.sfreq)

        starts, threads = range(0, track.n_samples, step), _threads.get()
        each = min(max(len(starts) // (8 * threads), 1), _BLOCKS_A_TASK)
        batches = (starts[first : first + each] for first in range(0, len(starts), each))
        with ThreadPoolExecutor(threads) as pool:
            found = pool.map(lambda batch: list(map(of_block, batch)), batches)
            blocks, suspects = zip(*chain.from_iterable(found), strict=True)
        return cls(track, step, stamps, list(blocks), np.array(suspects))

    def n_suspects(self, start: int, stop: int) -> int:
        """The most channels that can be absent, flat or clipped from sample `start` to `stop`."""
        reach = shortest_run(self.track.sfreq)
        near = slice(max(start - reach, 0) // self.step, (stop + reach) // self.step + 1)
        return int(self.suspects[near].any(axis=0).sum())

    def checked(self, read: Read, start: int, stop: int) -> NDArray[np.float32]:
        """``read(start, stop)``, if those samples are still the ones that were digested.

        Only samples count. A file that was touched or has grown is read in whole blocks.
        """
        samples = read(start, stop)
        first, last = np.searchsorted(self.track.firsts, [start + 1, stop])
        sources = {piece.index: piece.source for piece in self.track.pieces[first - 1 : last]}
        touched = [one.name for at, one in sources.items() if _stamp(one) != self.stamps[at]]
        if not touched:
            return samples
        for at in range(start - start % self.step, stop, self.step):
            block = read(at, min(at + self.step, self.track.n_samples))
            if _digest(block) != self.blocks[at // self.step]:
                raise changed(touched[0])
            low, high = max(start, at), min(stop, at + self.step)
            samples[:, low - start : high - start] = block[:, low - at : high - at]
        return samples


def _stamp(source: InputFile) -> list[tuple[int, int, int]]:
    return stamp([source.path, source.data_path, *source.continued_in])


def _digest(block: NDArray[np.float32]) -> bytes:
    return xxh3_128(np.ascontiguousarray(block).data).digest()
