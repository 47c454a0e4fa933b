"""A whole run on simulated data, small enough for a first try."""

from pathlib import Path

from gpukit.api.jobs import run
from gpukit.api.objects import Result
from gpukit.engine.driver import require_free
from gpukit.methods.statemap.runner import MapWork
from gpukit.stay import Stay
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder

_STAY = "simulated-stay"
# What the first release's demo maps. Its folders are finished as they were begun.
_PLANTED = "simulated.zarr"


def demo(out: Path) -> Result:
    """Simulate three short nights into `out`, and map them there."""
    folder = Folder(out)
    if attributes(folder, _PLANTED).get("complete"):
        return run(folder.url(_PLANTED), folder, rate=50, train_size=1800, regions=8)
    if not folder.exists(_STAY):
        require_free(folder, MapWork.stores)
    stay = out / _STAY
    # The diary is written last.
    if not (stay / "diary.csv").exists():
        folder.remove(_STAY)
        Stay(contacts=(4, 4, 4)).write(stay)
    nights = sorted(stay.glob("night*"))
    return run(nights, folder, events=stay / "diary.csv", preset="robust", rate=2, train_size=2000)
