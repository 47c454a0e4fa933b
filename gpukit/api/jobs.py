"""The functions that start a state map. Their keywords are the flags of ``gpukit run``."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from gpukit.api.analysis import Analysis
from gpukit.api.objects import Result, StateMap, run_map
from gpukit.api.sweeps import Sweep
from gpukit.cohort.roll import is_cohort
from gpukit.cohort.settings import PLANNED
from gpukit.engine.analysis import command_of
from gpukit.engine.common import reading_of
from gpukit.engine.options import ask, layered, spelled, takes
from gpukit.errors import InputError
from gpukit.methods.statemap.features import write_features
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.runner import earlier_runs
from gpukit.methods.statemap.settings import OPTIONS
from gpukit.progress import showing
from gpukit.recording import read
from gpukit.store.folder import Folder, Where, folder_of

if TYPE_CHECKING:
    import xarray

    from gpukit.methods.statemap.planning import Plan


@takes(OPTIONS)
def run(
    recording: object = None,
    out: Where | None = None,
    *,
    features: object = None,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Result:
    """Map the states of a recording, or of your own features.

    The same call resumes an interrupted run, mends a damaged one, and returns a finished one.
    `map` and `reuse` also take a `StateMap` or a `Result`.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        The run's folder. By default a temporary one, which goes when the result does.
    features : array (n_frames, n_features), optional
        In place of a recording: NumPy, zarr, dask, xarray or pandas, or the path of a ``.npy``
        file, a zarr array or a store made by `gpukit.features`. `rate` is then its frame rate.
    report, progress : bool
        Whether to write report.html, and to show progress on stderr.
    **options

    Returns
    -------
    Result
        With `time` (n_frames,) in seconds, `embedding` (n_frames, 2) and `region` (n_frames,).

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 20, (4, 1000))
    >>> gpukit.run(signal, sfreq=100, rate=20, sigma=2, report=False).embedding.shape
    (200, 2)
    """
    return run_map(recording, features, out, report, progress, options)


@takes(OPTIONS)
def fit(
    recording: object = None,
    out: Where | None = None,
    *,
    features: object = None,
    report: bool = False,
    progress: bool = True,
    **options: object,
) -> StateMap:
    """Fit a map. Regions come from the density of all frames, so `out` gets a whole run.

    Parameters
    ----------
    recording, out, features, report, progress
        As for `run`.
    **options

    Returns
    -------
    StateMap

    Examples
    --------
    >>> table = np.random.default_rng(0).random((200, 5))
    >>> gpukit.fit(features=table, train_size=100, sigma=2).points.shape
    (100, 2)
    """
    if "map" in options:
        raise InputError("`fit` makes a new map. To use one, call its `apply`.")
    return run_map(recording, features, out, report, progress, options).map


def open(folder: Where | Sequence[object], out: Where | None = None) -> Any:
    """The finished result in `folder`. One that is unfinished or damaged is an InputError.

    Parameters
    ----------
    folder : path or URL, or a list of them or of results
        Several runs on one map are joined into one timeline. Nothing is placed again.
    out : path or URL, optional
        The folder of that timeline. By default, ``timeline`` in that of the earliest run.

    Returns
    -------
    Result; Cohort; or Analysis if a method besides the state map made it

    Examples
    --------
    >>> table = np.random.default_rng(0).random((100, 5))
    >>> _ = gpukit.run(features=table, out="opened", sigma=2, report=False)
    >>> len(gpukit.open("opened"))
    100
    """
    several = isinstance(folder, Sequence) and not isinstance(folder, str)
    given = [folder_of(one) for one in cast(Sequence[object], folder if several else [folder])]
    if not given:
        raise InputError("There is no folder to open.")
    if len(given) > 1 or out is not None:
        from gpukit.methods.statemap.joining.timeline import join

        return Result(
            join([one.outside(RESULT) for one in given], None if out is None else Folder(out))
        )
    if is_cohort(given[0]):
        from gpukit.api.cohorts import Cohort

        return Cohort(given[0])
    return Analysis(given[0]) if command_of(given[0]) else Result.checked(given[0])


@takes(OPTIONS, PLANNED)
def plan(
    recording: object = None,
    *,
    features: object = None,
    out: Where | None = None,
    cohort: bool | None = None,
    **options: object,
) -> "Plan":
    """The time, memory and disk that `run` would need, from a few seconds of measuring.

    Parameters
    ----------
    recording, features, out
        As for `run`. Nothing is written.
    cohort : bool, optional
        Plan `run_cohort` on the folder `recording`. By default, if that holds several ``sub-*``.
    **options

    Returns
    -------
    Plan
        With `seconds`, `memory_bytes` and `disk_bytes`. Printed, it is a table.

    Examples
    --------
    >>> gpukit.plan(features=np.random.default_rng(0).random((300, 5))).frames
    300
    """
    from gpukit.cohort.planning import cohort_root, plan_cohort
    from gpukit.methods.statemap.planning import make_plan

    if root := cohort_root(recording, cohort, options):
        return plan_cohort(root, None if out is None else Folder(out), options)
    return make_plan(Request.of(recording, features, options, out), Folder(out or "."))


@takes(OPTIONS)
def features(
    recording: object, out: Where, *, progress: bool = True, **options: object
) -> "xarray.Dataset":
    """Store a recording's wavelet amplitudes. `fit` takes the store as its `features`.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL
        The zarr store to write.
    progress : bool
        Whether to show progress on stderr.
    **options

    Returns
    -------
    xarray.Dataset
        Lazy, with `amplitude` (n_frames, n_channels, n_freqs) in microvolts.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 20, (4, 1000))
    >>> gpukit.features(signal, "amplitudes.zarr", sfreq=100, rate=10).amplitude.shape
    (100, 4, 25)
    """
    import xarray

    with showing(progress):
        request = Request.of(recording, None, options, out)
        write_features(request.source, Folder(out), request.resources)
    return xarray.open_zarr(Folder(out).location())


@takes(OPTIONS)
def sweep(
    recording: object = None,
    out: Where | None = None,
    *,
    over: Mapping[str, Iterable[object]],
    features: object = None,
    report: bool = False,
    progress: bool = True,
    **options: object,
) -> Sweep:
    """`run` once for each combination of the settings in `over`, reusing what they leave unchanged.

    Parameters
    ----------
    recording, features, report, progress
        As for `run`.
    out : path or URL, optional
        Each run has a folder in it.
    over : dict
        Each setting's values. ``{"perplexity": [16, 32], "regions": [10, 20]}`` draws one training
        set, and fits and places twice.
    **options

    Returns
    -------
    dict
        From each combination, a tuple in the order of `over`, to its `Result`. It also has
        `table()` and `plot()`, which compare the runs.

    Examples
    --------
    >>> table = np.random.default_rng(0).random((100, 5))
    >>> list(gpukit.sweep(features=table, over={"sigma": [1, 2]}))
    [(1,), (2,)]
    """
    try:
        combinations = list(itertools.product(*over.values()))
    except TypeError:
        raise InputError("`over` must give a list of values for each setting.") from None
    runs = [dict(zip(over, values, strict=True)) for values in combinations]
    checked = [layered(OPTIONS, options, ask(OPTIONS, varied)) for varied in runs]
    if recording is not None and not any(reading_of(one) or "map" in one for one in checked):
        # One Recording, so that its content is digested once.
        recording = read(recording)

    results = Sweep(over)
    for varied, asked in zip(runs, checked, strict=True):
        values = tuple(tuple(v) if isinstance(v, list) else v for v in varied.values())
        name = ",".join(f"{k}={spelled(v)}" for k, v in varied.items()).replace(" ", "_")
        folder = None if out is None else Folder(out) / name.replace("/", "_")
        asked["reuse"] = [*earlier_runs(asked.get("reuse")), *reversed(results.values())]
        results[values] = run_map(recording, features, folder, report, progress, asked)
    return results
