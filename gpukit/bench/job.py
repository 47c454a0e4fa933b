"""`gpukit bench --hours`: the whole job, from file to report, with a new map."""

import math
import tempfile
import time
from pathlib import Path

import numpy as np

from gpukit.api import run
from gpukit.backends import get_backend
from gpukit.backends.threads import cores
from gpukit.backends.yardsticks import utilisation
from gpukit.bench.host import watching
from gpukit.bench.workload import SFREQ, Workload
from gpukit.errors import InputError
from gpukit.simulate import Planted

_MOST_HOURS = 24 * 31


def require_hours(hours: float) -> None:
    if not 0.001 <= hours <= _MOST_HOURS:
        raise InputError(f"--hours must be from 0.001 to {_MOST_HOURS}; got {hours:g}.")


def whole_job(
    workload: Workload, hours: float, backend: str, device: int | None, exact: bool
) -> dict[str, object]:
    """The timings of one run on `hours` of the workload's signal, which is simulated first."""
    # The thesis's training set is for a day. Shorter runs get what a user's would.
    size = None if workload.train_size == Workload.train_size else workload.train_size
    busy = utilisation(get_backend(backend, device))
    with tempfile.TemporaryDirectory(prefix="gpukit-bench-") as folder:
        path = Path(folder, "recording.zarr")
        Planted(3600 * hours, workload.channels, SFREQ, seed=workload.seed).write(path)
        began, computed = time.perf_counter(), time.process_time()
        with watching(busy or (lambda: math.nan), 0.1) as shares:
            result = run(
                path,
                Path(folder, "run"),
                seed=workload.seed,
                exact=exact,
                backend=backend,
                device=device,
                train_size=size,
            )
        seconds, computed = time.perf_counter() - began, time.process_time() - computed
        stages, audit = result.info["timings"], result.info["audit"]
        job = {
            "hours": hours,
            "frames": len(result),
            "backend": result.info["backend"]["description"],
            "seconds": seconds,
            "stages": {"start and digest": seconds - sum(stages.values()), **stages},
            "cores_busy": computed / seconds / cores(),
            "audit": audit,
        }
    if np.isfinite(shares).any():
        job["device_busy"] = float(np.nanmean(shares))
    return job
