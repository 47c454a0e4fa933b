"""One reader for each format; each gives a `Source`."""

from collections.abc import Callable
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import read_npy
from gpukit.recording.formats.blackrock import read_blackrock
from gpukit.recording.formats.brainvision import read_brainvision
from gpukit.recording.formats.edf import read_edf
from gpukit.recording.formats.hdf5 import open_hdf5, read_hdf5
from gpukit.recording.formats.matlab import read_mat
from gpukit.recording.formats.mne_raw import read_with_mne
from gpukit.recording.formats.nwb import read_nwb
from gpukit.recording.formats.text import read_text_signal
from gpukit.recording.formats.zarr_store import is_zarr, read_zarr
from gpukit.recording.source import Hints, NoRecording, Source

Reader = Callable[[Path, Hints], Source]


def _read_any_hdf5(path: Path, hints: Hints) -> Source:
    with open_hdf5(path) as file:
        is_nwb = "nwb_version" in file.attrs
    return (read_nwb if is_nwb else read_hdf5)(path, hints)


_BY_SUFFIX: dict[str, Reader] = {
    ".vhdr": read_brainvision,
    ".npy": read_npy,
    ".mat": read_mat,
    ".nwb": read_nwb,
    **dict.fromkeys([".edf", ".bdf"], read_edf),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], _read_any_hdf5),
    **dict.fromkeys([f".ns{number}" for number in range(1, 7)], read_blackrock),
    **dict.fromkeys([".csv", ".tsv", ".txt"], read_text_signal),
    **dict.fromkeys([".fif", ".set", ".eeg", ".lay", ".gdf", ".cnt", ".mff", ".ds"], read_with_mne),
    **dict.fromkeys([".mefd", ".ahdr", ".data", ".nxe", ".cdt", ".nedf", ".sqd"], read_with_mne),
}
_BY_MAGIC: dict[bytes, Reader] = {
    b"0       ": read_edf,
    b"\xffBIOSEMI": read_edf,
    b"\x93NUMPY": read_npy,
    b"MATLAB ": read_mat,
    b"\x89HDF": _read_any_hdf5,
    b"HeaderLen=": read_with_mne,  # BCI2000
    b"BCI2000V=": read_with_mne,
}
# These answer bad input with InputError themselves. The rest let a library's errors through.
_OWN_PARSERS = (read_edf, read_blackrock, read_brainvision, read_text_signal)


def reader_for(path: Path) -> Reader | None:
    """The reader for a file or store: by its extension in any case, else by its first bytes."""
    if path.is_dir():
        bundle = path.suffix.lower() in (".mff", ".mefd", ".ds")
        return read_zarr if is_zarr(path) else read_with_mne if bundle else None
    if path.name.lower().endswith(".fif.gz"):
        return read_with_mne
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    with path.open("rb") as file:
        head = file.read(16)
    return next((reader for magic, reader in _BY_MAGIC.items() if head.startswith(magic)), None)


def open_file(path: Path, hints: Hints) -> Source:
    """Open one file or store. Whatever is wrong with it comes as an `InputError` that names it."""
    reader = None
    try:
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path.name} is empty.")
        if (reader := reader_for(path)) is None:
            raise NoRecording(
                f"{path.name} holds no recording in a format that gpukit reads (EDF, BDF, "
                "BrainVision, NWB, Blackrock, MAT, NumPy, HDF5, zarr, CSV, or one that MNE opens)."
            )
        return reader(path, hints)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error}.") from error
    except Exception as error:
        if reader in _OWN_PARSERS and not isinstance(error, ImportError):
            raise
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(f"{path.name} is damaged or cannot be read: {cause}.") from error
