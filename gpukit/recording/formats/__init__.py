"""One reader for each format; each gives an `InputFile`."""

from collections.abc import Callable
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.formats import ant, mne_files, nihon
from gpukit.recording.formats.arrays import read_npy
from gpukit.recording.formats.binary import first_bytes
from gpukit.recording.formats.blackrock import read_blackrock
from gpukit.recording.formats.brainvision import read_brainvision
from gpukit.recording.formats.companions import companion
from gpukit.recording.formats.edf import read_edf
from gpukit.recording.formats.hdf5 import open_hdf5, read_hdf5
from gpukit.recording.formats.matlab import read_mat
from gpukit.recording.formats.mef import read_mef
from gpukit.recording.formats.micromed import read_micromed
from gpukit.recording.formats.mne_files import read_with_mne
from gpukit.recording.formats.neuralynx import read_ncs
from gpukit.recording.formats.nicolet import read_nicolet
from gpukit.recording.formats.npz import read_npz
from gpukit.recording.formats.nwb import read_nwb
from gpukit.recording.formats.persyst import read_persyst
from gpukit.recording.formats.text import read_text_signal
from gpukit.recording.formats.unread import UnreadFormat, unread_format
from gpukit.recording.formats.zarr_store import is_zarr, read_zarr
from gpukit.recording.source import Hints, InputFile, NoRecording

Reader = Callable[[Path, Hints], InputFile]


def _read_any_hdf5(path: Path, hints: Hints) -> InputFile:
    with open_hdf5(path) as file:
        is_nwb = "nwb_version" in file.attrs
    return (read_nwb if is_nwb else read_hdf5)(path, hints)


def _read_cnt(path: Path, hints: Hints) -> InputFile:
    is_ant = first_bytes(path).startswith(ant.SIGNATURES)
    return (ant.read_ant if is_ant else mne_files.read_neuroscan)(path, hints)


def _read_eeg(path: Path, hints: Hints) -> InputFile:
    """Many makers use this suffix."""
    if nihon.SIGNATURE.match(head := first_bytes(path)):
        return nihon.read_nihon(path, hints)
    if companion(path, ".stc", ".erd"):
        raise UnreadFormat(path.name, "Natus NeuroWorks")
    if head.startswith(b"Version 3.0"):
        raise UnreadFormat(path.name, "Neuroscan epochs")
    raise InputError(
        f"{path.name} has no Nihon Kohden header. BrainVision samples need their .vhdr beside "
        "them; a .eeg file of Natus, Nicolet or Coherence has to be exported as EDF."
    )


def _refuse(path: Path, hints: Hints) -> InputFile:
    raise UnreadFormat(path.name, str(unread_format(path)))


def _refuse_bci2000(path: Path, hints: Hints) -> InputFile:
    """MNE opens it, but without its gains and names."""
    raise UnreadFormat(path.name, "BCI2000")


_BY_SUFFIX: dict[str, Reader] = {
    ".vhdr": read_brainvision,
    ".npy": read_npy,
    ".mat": read_mat,
    ".nwb": read_nwb,
    ".npz": read_npz,
    ".eeg": _read_eeg,
    ".cnt": _read_cnt,
    ".lay": read_persyst,
    ".data": read_nicolet,
    ".trc": read_micromed,
    ".ncs": read_ncs,
    ".fif": mne_files.read_fif,
    ".set": mne_files.read_eeglab,
    ".cdt": mne_files.read_curry,
    ".nedf": mne_files.read_nedf,
    **dict.fromkeys([".edf", ".bdf"], read_edf),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], _read_any_hdf5),
    **dict.fromkeys([f".ns{number}" for number in range(1, 7)], read_blackrock),
    **dict.fromkeys([".csv", ".tsv", ".txt"], read_text_signal),
    **dict.fromkeys([".gdf", ".ahdr", ".nxe", ".sqd"], read_with_mne),
}
_BUNDLES: dict[str, Reader] = {".mefd": read_mef, ".mff": read_with_mne, ".ds": read_with_mne}
_BY_MAGIC: dict[bytes, Reader] = {
    b"0       ": read_edf,
    b"\xffBIOSEMI": read_edf,
    b"\x93NUMPY": read_npy,
    b"MATLAB ": read_mat,
    b"\x89HDF": _read_any_hdf5,
    b"HeaderLen=": _refuse_bci2000,
    b"BCI2000V=": _refuse_bci2000,
}
# These answer bad input with InputError themselves. The rest let a library's errors through.
_OWN_PARSERS = (
    *(read_edf, read_blackrock, read_brainvision, read_text_signal),
    *(_read_eeg, read_persyst, read_nicolet),
)


def reader_for(path: Path) -> Reader | None:
    """The reader for a file or store: by its extension in any case, else by its first bytes."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return (
            read_zarr if is_zarr(path) else _refuse if suffix == ".medd" else _BUNDLES.get(suffix)
        )
    if path.name.lower().endswith(".fif.gz"):
        return mne_files.read_fif
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix == ".dat" and companion(path, ".dap"):
        return mne_files.read_curry
    head = first_bytes(path)
    readers = (reader for magic, reader in _BY_MAGIC.items() if head.startswith(magic))
    return next(readers, _refuse if unread_format(path) else None)


def open_file(path: Path, hints: Hints) -> InputFile:
    """Open one file or store. Whatever is wrong with it comes as an `InputError` that names it."""
    reader = None
    try:
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path.name} is empty.")
        if (reader := reader_for(path)) is None:
            raise NoRecording(
                f"{path.name} holds no recording in a format that gpukit knows, such as EDF, "
                "BrainVision, NWB, Nihon Kohden, Micromed, MAT, NumPy or CSV."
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
        raise InputError(f"{path.name} cannot be read: {cause}.") from error
