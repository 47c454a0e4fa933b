"""The functions that start work. Their keywords mirror the flags of the command line."""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gpukit.api.analysis import Analysis
from gpukit.api.objects import Result, Scratch, StateMap, Where
from gpukit.engine.analysis import command_of
from gpukit.errors import InputError
from gpukit.methods.statemap.features import write_features
from gpukit.methods.statemap.request import Request, spelled
from gpukit.methods.statemap.runner import execute
from gpukit.methods.statemap.settings import Options
from gpukit.progress import showing
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    import xarray

    from gpukit.methods.statemap.planning import Plan


def run(
    recording: Any = None,
    out: Where | None = None,
    *,
    features: Any = None,
    report: bool = True,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Map the states of a recording, or of your own features.

    The same call resumes an interrupted run, mends a damaged one, and returns a finished one.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        The run's folder. By default a temporary one, which goes when the result does.
    features : array (frames, features), optional
        In place of a recording: NumPy, zarr, dask, xarray or pandas, or the path of a ``.npy``
        file, a zarr array or a store made by `gpukit.features`. `rate` is then its frame rate.
    report : bool
        Whether to write report.html.
    progress : bool
        Whether to show progress on stderr.
    **options
        The flags of ``gpukit run``, with underscores: `map` (a folder, `StateMap` or `Result`),
        `reuse`, `preset`, `rate`, `freqs`, `line_freq`, `perplexity`, `train_size`, `regions`,
        `sigma`, `seed`, `exact`, `chunk_seconds`, `backend`, `device`, `workers`, `memory`,
        `scheduler` (an address or a dask Client), `config`, and the keywords of `gpukit.read`.
        `metric` is "kl" or "euclidean", and `embedding` "tsne" or "umap". `reserve` and `withhold`
        take the label of an event, or a list of them.
    """
    with showing(progress):
        asked = _options(out=out, **options)
        request = Request.of(recording, features, asked)
        scratch = Scratch() if asked.out is None else None
        folder = Folder(scratch.path if scratch else asked.out)
        execute(request, folder, _earlier_runs(asked.reuse), _write_report if report else None)
    return Result(folder, scratch)


def fit(
    recording: Any = None, out: Where | None = None, *, features: Any = None, **options: Any
) -> StateMap:
    """Fit a map, with the arguments of `run`.

    Regions come from the density of all frames, so these are placed too: `out` gets a whole run,
    without its report.
    """
    if options.get("map") is not None:
        raise InputError("`fit` makes a new map. To use one, call its `apply`.")
    return run(recording, out, features=features, **{"report": False} | options).map


def open(folder: Where) -> Any:
    """The finished run in `folder`. One that is unfinished or damaged is an InputError.

    It is a `Result`, or an `Analysis` if a method besides the state map made it.
    """
    if command_of(Folder(folder)):
        return Analysis(folder)
    return Result.checked(Folder(folder))


def plan(recording: Any = None, *, features: Any = None, **options: Any) -> "Plan":
    """The time, memory and disk that `run` would need, from a few seconds of measuring."""
    from gpukit.methods.statemap.planning import make_plan

    asked = _options(**options)
    return make_plan(Request.of(recording, features, asked), Folder(asked.out or "."))


def features(
    recording: Any, out: Where, *, progress: bool = True, **options: Any
) -> "xarray.Dataset":
    """Store a recording's wavelet amplitudes (steps S1 and S2) in the zarr store `out`.

    `options` are those of `run` that define a frame, and the resources. The store is returned
    lazily, with ``amplitude(frame, channel, freq)`` in microvolts. `fit` takes it as `features`.
    """
    import xarray

    with showing(progress):
        request = Request.of(recording, None, _options(out=out, **options))
        write_features(request.source, Folder(out), request.resources)
    return xarray.open_zarr(Folder(out).location())


def sweep(
    recording: Any = None,
    out: Where | None = None,
    *,
    over: Mapping[str, Iterable[Any]],
    **options: Any,
) -> dict[tuple[Any, ...], Result]:
    """`run` once for each combination of the settings in `over`, reusing what they leave unchanged.

    For example ``over={"perplexity": [16, 32], "regions": [10, 20]}`` draws one training set, and
    fits and places twice. Each run has a folder in `out`, and no report unless ``report=True``.

    Returns
    -------
    dict
        From each combination, a tuple in the order of `over`, to its `Result`.
    """
    from gpukit.recording import read

    options = {"report": False} | options
    reuse = _earlier_runs(options.pop("reuse", None))
    try:
        combinations = list(itertools.product(*over.values()))
    except TypeError:
        raise InputError("`over` must give a list of values for each setting.") from None
    runs = [dict(zip(over, values, strict=True)) for values in combinations]
    shared = {name: value for name, value in options.items() if name not in _OF_THE_CALL}
    checked = [_options(**shared | varied) for varied in runs]
    if recording is not None and not any(asked.reading or asked.map for asked in checked):
        # One Recording, so that its content is digested once.
        recording = read(recording)

    results: dict[tuple[Any, ...], Result] = {}
    for varied in runs:
        values = tuple(tuple(v) if isinstance(v, list) else v for v in varied.values())
        name = ",".join(f"{k}={spelled(v)}" for k, v in varied.items()).replace(" ", "_")
        folder = None if out is None else Folder(out) / name.replace("/", "_")
        earlier = [*reuse, *reversed(results.values())]
        results[values] = run(recording, folder, reuse=earlier, **options | varied)
    return results


_OF_THE_CALL = ("features", "report", "progress")


def _options(**keywords: Any) -> Options:
    given = keywords.get("map")
    if isinstance(given, Result | StateMap):
        keywords["map"] = (given.map if isinstance(given, Result) else given).path
    return Options.of(**keywords)


def _earlier_runs(reuse: Any) -> list[Folder]:
    single = isinstance(reuse, str | os.PathLike | Folder | Result | StateMap)
    earlier_runs = []
    for one in [reuse] if single else reuse or []:
        folder = Folder(one.path if isinstance(one, Result | StateMap) else one)
        folder = Folder(str(folder).removesuffix("/map.zarr"))
        if not folder.exists("run.json"):
            raise InputError(f"--reuse takes the folder of an earlier run, and {folder} is none.")
        earlier_runs.append(folder)
    return earlier_runs


def _write_report(folder: Folder) -> None:
    from gpukit.methods.statemap.page.sections import write_report

    write_report(folder)
