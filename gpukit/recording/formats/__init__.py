"""One reader for each format; each gives a `Source`."""

from collections.abc import Callable
from pathlib import Path

from gpukit.recording.formats.arrays import read_npy
from gpukit.recording.formats.edf import read_edf
from gpukit.recording.formats.hdf5 import read_hdf5
from gpukit.recording.formats.matlab import read_mat
from gpukit.recording.formats.zarr_store import is_zarr, read_zarr
from gpukit.recording.source import Hints, NoRecording, Source

READERS: dict[str, Callable[[Path, Hints], Source]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".npy": read_npy,
    ".mat": read_mat,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}


def open_file(path: Path, hints: Hints) -> Source:
    """Open one file or store by its extension, in any letter case."""
    reader = read_zarr if is_zarr(path) else READERS.get(path.suffix.lower())
    if reader is None:
        raise NoRecording(f"{path.name} holds no recording in a format that gpukit reads.")
    return reader(path, hints)
