"""NumPy archives (.npz). Arrays of Python objects are never loaded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZIP_STORED, ZipFile

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.formats.arrays import Shape, flat_npy, npy_header
from gpukit.recording.formats.cache import cached
from gpukit.recording.formats.variables import Variable, from_variables
from gpukit.recording.names import listing
from gpukit.recording.source import Hints, Samples, Source


def _load(path: Path, key: str) -> NDArray[Any]:
    with np.load(path, allow_pickle=False) as archive:
        return archive[key]


@dataclass(frozen=True)
class Deflated:
    """A compressed array, which can only be read whole."""

    path: Path
    key: str
    shape: Shape

    def read(self, picks: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        array = cached(self.path, self.key, partial(_load, self.path, self.key))
        return self.shape.take(array, picks, start, stop)


def read_npz(path: Path, hints: Hints) -> Source:
    """Open the one long matrix of an archive."""
    variables, members, pickled = {}, {}, []
    with ZipFile(path) as archive:
        for member in archive.infolist():
            if (key := member.filename.removesuffix(".npy")) == member.filename:
                continue
            with archive.open(member) as file:
                dims, _, dtype = npy_header(file)
            if dtype.hasobject:
                pickled.append(key)
            else:
                variables[key] = Variable(dims, dtype, partial(_load, path, key))
                members[key] = member

    def samples(key: str, shape: Shape) -> Samples:
        if members[key].compress_type != ZIP_STORED:
            return Deflated(path, key, shape)
        with path.open("rb") as file:
            # A member's header ends with the lengths of its name and of its extra field.
            file.seek(members[key].header_offset + 26)
            file.seek(int(np.frombuffer(file.read(4), "<u2").sum()), 1)
            return flat_npy(path, file, shape)

    source = from_variables(path, variables, hints, samples)
    if pickled:
        source.warnings.append(
            f"{listing(pickled, 3)} holds Python objects, which are not loaded. Save names as "
            "np.array(names, dtype=str)."
        )
    return source
