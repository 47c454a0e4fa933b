"""The regions of a finished state map, for another method that reads the same recording."""

import os

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.summary import slabs
from gpukit.recording import Recording
from gpukit.recording.names import listing
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.records import digest


class RunRegions:
    """The run in `where`, which must have been made from the files of `recording`.

    Attributes
    ----------
    digest : str
        Of its inputs, settings and map.
    warning : str
        Empty if the run read the very same samples.
    """

    def __init__(self, where: "str | os.PathLike[str] | Folder", recording: Recording) -> None:
        self._folder = folder = Folder(where)
        require_finished(folder)
        run, attrs = folder.read_json(RUN), attributes(folder, RESULT)
        same = run["inputs"]["digest"] == recording.digest()
        if not same and list(attrs["sources"]) != list(recording.sources):
            raise InputError(
                f"The run in {folder} mapped {listing(attrs['sources'], 3)}, and not "
                f"{listing(recording.sources, 3)}. Give the files that it was made from."
            )
        self.warning = "" if same else (
            "The state map was made from files of the same names, but from other samples, "
            "channels or reference. Its regions are matched by time."
        )  # fmt: skip
        self.digest = digest(run["identity"], run["map"]["digest"])
        self.n_regions: int = attrs["n_regions"]
        self._step: float = 1 / attrs["frame_rate"]

    def at(self, times: NDArray[np.floating]) -> NDArray[np.int32]:
        """The region at each of the ascending `times` (s); 0 where the run has no valid frame."""
        found = np.zeros(len(times), np.int32)
        for slab in slabs(self._folder / RESULT, ["time", "region"]):
            # A frame lasts from half a step before its time to half a step after.
            starts = slab["time"] - self._step / 2
            first, stop = np.searchsorted(times, [starts[0], starts[-1] + 1.001 * self._step])
            rows = np.searchsorted(starts, times[first:stop], "right") - 1
            covered = times[first:stop] - starts[rows] <= 1.001 * self._step
            found[first:stop] = slab["region"][rows] * covered
        return found
