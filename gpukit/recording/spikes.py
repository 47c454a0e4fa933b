"""Spike times, from the units table of an NWB file."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.formats.hdf5 import is_hdf5, open_hdf5


def read_units(path: str | os.PathLike[str]) -> dict[int, NDArray[np.float64]]:
    """Each unit's spike times in seconds, by its id."""
    file = Path(path).expanduser()
    if not file.is_file() or not is_hdf5(file):
        raise InputError(f"{file} {'is not an NWB file' if file.exists() else 'does not exist'}.")
    try:
        with open_hdf5(file) as root:
            ids, times, ends = (
                np.asarray(root["units"][name])
                for name in ("id", "spike_times", "spike_times_index")
            )
    except KeyError:
        raise InputError(f"{file.name} has no units table with spike times.") from None
    except OSError as error:
        raise InputError(f"{file.name} is damaged: {error}.") from error
    edges = np.concatenate([[0], ends.astype(np.int64)])
    if len(set(ids.tolist())) != len(ends) or (np.diff(edges) < 0).any() or edges[-1] != len(times):
        raise InputError(f"The units table of {file.name} is damaged: its columns do not agree.")
    return dict(zip(ids.tolist(), np.split(times.astype(np.float64), edges[1:-1]), strict=False))
