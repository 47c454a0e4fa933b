"""The store result.zarr: its chunk grid, its variables, and whether it is whole."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.sources import Source
from gpukit.store.arrays import Variable, attributes, damaged, group_file, inside
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import Files, Ledger, in_threads
from gpukit.store.versions import require_version

RESULT = "result.zarr"
FORMAT = "gpukit-result"
FORMAT_VERSION = 1

_SAMPLE_FRAMES = 12_000
_SAMPLE_BYTES = 128e6
# Name: type, the value of a frame that is not written, and the meaning.
_VARIABLES = {
    "time": ("float64", np.nan, "seconds from the first sample, gaps included"),
    "segment": ("int32", -1, "which continuous stretch, from 0"),
    "source": ("int32", -1, "index into the attribute sources"),
    "embedding": ("float32", np.nan, "place on the map; NaN where invalid"),
    "novelty": ("float32", np.nan, "distance to the nearest training frame"),
    "region": ("int32", 0, "from 1; 0 where invalid"),
    "speed": ("float32", np.nan, "map units a second"),
}
_OF_THE_STATES = {
    "state": ("int32", 0, "lasting state, from 1 as found; 0 where invalid"),
    "state_probability": ("float32", np.nan, "of that state; NaN where invalid"),
}


@dataclass(frozen=True)
class Chunks:
    """`n_frames` cut into chunks of `frames`, with features of `shape`."""

    n_frames: int
    frames: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, source: Source, seconds: float | None = None) -> "Chunks":
        """By default, equal chunks of a minute at most, whose number two or four cores divide."""
        n = int(source.bounds[-1])
        if seconds is not None:
            frames = int(np.clip(round(seconds * source.frame_rate), 1, n))
        else:
            # Each chunk also transforms its margins, so very short ones waste more than they gain.
            count = 2 if n < source.longest * 2 / 3 else 4 * math.ceil(n / source.longest / 4)
            frames = math.ceil(n / count)
        return cls(n, frames, source.space.shape)

    def __len__(self) -> int:
        return -(-self.n_frames // self.frames)

    def span(self, index: int) -> tuple[int, int]:
        """The first frame of chunk `index`, and the one after its last."""
        return index * self.frames, min((index + 1) * self.frames, self.n_frames)

    def length(self, index: int) -> int:
        return min(self.frames, self.n_frames - index * self.frames)

    @property
    def lengths(self) -> list[int]:
        return [self.length(index) for index in range(len(self))]

    def variable(self, name: str, store: str = RESULT) -> Variable:
        dtype, fill, meaning = (_VARIABLES | _OF_THE_STATES)[name]
        dims, shape = ("frame", "axis"), (self.n_frames, 2)
        rank = 2 if name == "embedding" else 1
        path = inside(store, name)
        return Variable(path, dims[:rank], shape[:rank], dtype, self.frames, fill, meaning=meaning)

    def files(self, index: int, **values: NDArray[Any]) -> list[tuple[str, bytes]]:
        return [self.variable(name).chunk(index, array) for name, array in values.items()]

    @cached_property
    def _sampling(self) -> tuple[int, int]:
        """The sample takes so many frames from every so many chunks."""
        most = max(min(_SAMPLE_FRAMES, int(_SAMPLE_BYTES / 4 / math.prod(self.shape))), 1)
        return min(max(most // len(self), 1), self.frames), -(-len(self) // most)

    def _n_sampled(self, index: int) -> int:
        rows, every = self._sampling
        return 0 if index % every else -(-rows * self.length(index) // self.frames)

    def sampled(self, index: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """The frames of chunk `index` that keep their amplitudes: one from each equal part."""
        n = self._n_sampled(index)
        edges = np.arange(n + 1) * self.length(index) // max(n, 1)
        return index * self.frames + rng.integers(edges[:-1], edges[1:])

    @cached_property
    def sample(self) -> tuple[Variable, Variable]:
        """The sampled frames' numbers, and their amplitudes."""
        rows, every = self._sampling
        last = (len(self) - 1) // every
        n = last * rows + self._n_sampled(last * every)
        path, dims = f"{RESULT}/sample", ("sample", "channel", "freq")
        return (
            Variable(f"{path}/frame", dims[:1], (n,), "int64", rows, -1),
            Variable(
                f"{path}/amplitude", dims, (n, *self.shape), "float32", rows, compressed=False
            ),
        )

    def sample_files(self, index: int, *values: NDArray[Any]) -> list[tuple[str, bytes]]:
        if not self._n_sampled(index):
            return []
        at = index // self._sampling[1]
        return [part.chunk(at, array) for part, array in zip(self.sample, values, strict=True)]

    def metadata(self) -> Files:
        """All the store's metadata but its root's."""
        yield group_file(f"{RESULT}/sample")
        for variable in (*map(self.variable, _VARIABLES), *self.sample):
            yield variable.metadata()


def find_damage(folder: Folder, states: bool = True) -> str | None:
    """A file of a finished run that is missing or has changed, if there is one."""
    attrs = attributes(folder, RESULT)
    if not attrs.get("finished"):
        return f"{RESULT}/zarr.json"
    chunks = [f"{stage}/{i}" for stage in ("place", "label") for i in range(attrs["n_chunks"])]
    own = ["states"] if states and "state_names" in attrs else []
    found = in_threads(Ledger(folder).damage, ["store", "map", *chunks, *own])
    return next(filter(None, found), None)


def require_finished(where: "str | os.PathLike[str] | Folder", states: bool = True) -> None:
    """Raise InputError unless `where` is the folder of a run that is finished and undamaged.

    Without `states`, those are not looked at.
    """
    require_ended(where)
    if name := find_damage(Folder(where), states):
        raise damaged(Folder(where), name)


def require_ended(where: "str | os.PathLike[str] | Folder") -> None:
    """As `require_finished`, by run.json alone. Damage then shows when a chunk is read."""
    folder = Folder(where)
    run = folder.find_json(RUN)
    if run is None and (folder.exists(RUN) or folder.exists(f"{RESULT}/embedding")):
        raise damaged(folder, RUN)
    if run is None or run.get("command") != "run":
        if folder.exists("cohort.json"):
            raise InputError(f"{folder} holds a cohort. Give the folder of one participant in it.")
        cause = "is not the folder of a `gpukit run`" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}.")
    require_version(folder, run, FORMAT_VERSION)
    if run.get("status") != "finished":
        raise InputError(
            f"The run in {folder} is unfinished: it got as far as the stage {run.get('stage')!r}. "
            "If it is not still running, run the same command again to go on from there."
        )
