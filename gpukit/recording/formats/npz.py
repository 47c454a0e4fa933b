"""NumPy archives (.npz). Arrays of Python objects are never loaded."""

from functools import partial
from pathlib import Path
from zipfile import ZIP_STORED, ZipFile

import numpy as np

from gpukit.recording.formats.arrays import Shape, flat_npy, npy_header
from gpukit.recording.formats.cache import DecodedWhole
from gpukit.recording.formats.variables import FileVariable, from_variables
from gpukit.recording.names import listing
from gpukit.recording.source import Hints, InputFile, Samples, Stored


def _load(path: Path, key: str) -> Stored:
    with np.load(path, allow_pickle=False) as archive:
        return archive[key]


def read_npz(path: Path, hints: Hints) -> InputFile:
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
                variables[key] = FileVariable(dims, dtype, partial(_load, path, key))
                members[key] = member

    def samples(key: str, shape: Shape) -> Samples:
        if members[key].compress_type != ZIP_STORED:
            return DecodedWhole(path, key, _load, shape)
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
