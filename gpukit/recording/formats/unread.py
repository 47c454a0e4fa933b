"""Formats that gpukit knows by name, but does not read."""

from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.formats.companions import files_in

_ENDINGS = {
    "Nicolet NicoletOne": ".e",
    "Natus NeuroWorks": ".erd .stc",
    "Cadwell": ".ezdata .ez3",
    "Compumedics Profusion": ".rda .sdy",
    "Stellate Harmonie": ".sig",
    "Embla": ".ebm",
    "MEF 2": ".mef",
    "MED": ".medd",
    "BESA": ".besa",
    "WFDB": ".hea",
    "XDF": ".xdf .xdfz",
    "BIOPAC": ".acq",
    "Neuroelectrics text": ".easy",
    "Neuralynx raw data": ".nrd",
    "Open Ephys": ".oebin .continuous",
    "Intan": ".rhd .rhs",
    "Ripple": ".nf3 .nf6",
    "Plexon": ".plx .pl2",
    "NeuroExplorer": ".nex .nex5",
    "Spike2": ".smr .smrx",
    "Tucker-Davis": ".tsq .tev .sev",
    "Alpha Omega": ".mpx",
    "Axon": ".abf",
    "Multi Channel Systems": ".mcd",
    "SpikeGLX": ".ap.bin .lf.bin",
    "KIT": ".con",
}
_OPEN_EPHYS = ("structure.oebin", "continuous.dat")


class UnreadFormat(InputError):
    """A recording that gpukit cannot read. Beside one that it can, it is named in a warning."""

    def __init__(self, name: str, kind: str) -> None:
        super().__init__(name, kind)
        self.name, self.kind = name, kind

    def __str__(self) -> str:
        return (
            f"{self.name} is in a format that gpukit does not read: {self.kind}. "
            "Export it as EDF, BrainVision or NWB."
        )


def unread_format(path: Path) -> str | None:
    """The name of the format, if the file's name tells it."""
    name = path.name.lower()
    if name in _OPEN_EPHYS:
        return "Open Ephys"
    return next((kind for kind, ends in _ENDINGS.items() if name.endswith((*ends.split(),))), None)


def is_open_ephys(folder: Path) -> bool:
    """Whether the .npy and .txt files at and below a folder are Open Ephys's times and messages."""
    return any(name in files_in(folder) for name in _OPEN_EPHYS)
