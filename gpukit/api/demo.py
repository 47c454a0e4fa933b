"""A whole run on simulated data, small enough for a first try."""

from pathlib import Path

from gpukit.api.jobs import run
from gpukit.api.objects import Result
from gpukit.engine.driver import require_free
from gpukit.methods.statemap.runner import MapWork
from gpukit.simulate import STATES, Planted
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder

_RECORDING = "simulated.zarr"


def demo(out: Path) -> Result:
    """Simulate six minutes into `out`, and map them there."""
    folder = Folder(out)
    if not folder.exists(_RECORDING):
        require_free(folder, MapWork.stores)
    if not attributes(folder, _RECORDING).get("complete"):
        # Strong rhythms, so that a first map has something plain to show.
        Planted(360, channels=18, sfreq=200, gain=10).write(folder.url(_RECORDING))
    return run(folder.url(_RECORDING), folder, rate=50, train_size=1800, regions=STATES)
