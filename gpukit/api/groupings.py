"""Which channels move together, from Python: `cluster_curves` and `microstates`."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any

from gpukit.api.analysis import Analysis, analyse
from gpukit.api.objects import Result, Where
from gpukit.backends import Backend, get_backend
from gpukit.connectivity.subjects import Subject, is_epochs
from gpukit.engine.analysis import Output, describe
from gpukit.engine.budget import threads_within
from gpukit.errors import InputError
from gpukit.methods.curves.work import CurveJob, CurveSettings
from gpukit.methods.microstates.work import MicrostateJob, MicrostateSettings
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.methods.statemap.settings import READING, Resources
from gpukit.progress import showing
from gpukit.recording import read
from gpukit.store.records import digest

_RESOURCES = ("backend", "device", "workers", "memory")
# What the sample of windows with its tree takes, and what a thread takes for its blocks.
_SHARED_BYTES, _THREAD_BYTES = 600 << 20, 150 << 20


def cluster_curves(
    recording: Any,
    out: Where | None = None,
    *,
    run: Where | Result | None = None,
    report: bool = True,
    progress: bool = True,
    **options: Any,
) -> Analysis:
    """Cluster the channels in each window by their curves, and the windows by those groupings.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        By default a temporary folder, which goes when the result does.
    run : folder or Result, optional
        A state map of the same recording. Each of its regions gets its typical clustering.
    **options
        The flags of ``gpukit curves``, with underscores, and the keywords of `gpukit.read`.
    """
    own, reading, backend, threads = _sorted(options, CurveSettings)
    settings = CurveSettings(**own)
    with showing(progress):
        recording = read(recording, **reading)
        windows, inputs = settings.windows(recording), describe(recording)
        where = run.path if isinstance(run, Result) else run
        regions = None if where is None else RunRegions(where, recording)
        inputs["warnings"] += [regions.warning] if regions and regions.warning else []
        job = CurveJob(windows, settings, regions, backend, threads)
        recorded = asdict(settings) | {"run": regions and regions.digest}
        return analyse("curves", out, inputs, recorded, _noting(job, backend), report)


def microstates(
    recording: Any,
    out: Where | None = None,
    *,
    event: str | Sequence[str] | None = None,
    group: bool = False,
    report: bool = True,
    progress: bool = True,
    **options: Any,
) -> Analysis:
    """Find the graphs of phase locking that follow an event in turn, and test them.

    Parameters
    ----------
    recording : Recording, anything that `gpukit.read` takes, MNE Epochs, or a list of those
    out : path or URL, optional
        By default a temporary folder, which goes when the result does.
    event : str or list of str
        The names of the events whose trials are pooled. For Epochs, by default all.
    group : bool
        Whether each item of the list is a subject. A list of Epochs always is a group.
    **options
        The flags of ``gpukit microstates``, with underscores, and the keywords of `gpukit.read`.
    """
    own, reading, backend, threads = _sorted(options, MicrostateSettings.of)
    several = isinstance(recording, list | tuple) and (group or any(map(is_epochs, recording)))
    if group and not (several and len(recording) > 1):
        raise InputError(
            "A group needs two inputs or more: a file, a folder or a quoted pattern a subject."
        )
    with showing(progress):
        subjects = [
            Subject.of(one, event, **reading) for one in (recording if several else [recording])
        ]
        settings = MicrostateSettings.of(subjects, **own)
        job = MicrostateJob(subjects, settings, backend, threads)
        inputs = describe(*(subject.recording for subject in subjects))
        inputs["digest"] = digest(inputs["digest"], [(s.onsets, s.extent) for s in subjects])
        inputs["epochs"] = any(subject.extent for subject in subjects)
        return analyse("microstates", out, inputs, asdict(settings), _noting(job, backend), report)


def _sorted(
    options: dict[str, Any], settings: Callable[..., Any]
) -> tuple[dict[str, Any], dict[str, Any], Backend, int]:
    """The keywords for `settings`, those for `read`, the back end and the number of threads."""
    parameters = inspect.signature(settings).parameters.values()
    own = [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in (*own, *READING, *_RESOURCES)]:
        raise InputError(f"There is no setting {unknown[0]!r}. There are: {', '.join(own)}.")

    def part(names: Iterable[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if options.get(name) is not None}

    resources = Resources(**part(_RESOURCES))
    backend = get_backend(resources.backend, resources.device)
    return (
        part(own),
        part(READING),
        backend,
        threads_within(resources, _SHARED_BYTES, _THREAD_BYTES),
    )


def _noting(job: Callable[[Output], None], backend: Backend) -> Callable[[Output], None]:
    def compute(output: Output) -> None:
        output.note(backend={"name": backend.name})
        job(output)

    return compute
