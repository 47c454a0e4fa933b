"""`gpukit.validate`."""

from collections.abc import Sequence
from typing import Any

from gpukit.api.objects import Result, Where
from gpukit.backends import get_backend
from gpukit.engine.budget import threads_within
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.settings import Resources
from gpukit.methods.statemap.summary_store import Summary
from gpukit.progress import showing, stage
from gpukit.store.folder import Folder
from gpukit.store.lock import Lock

# The specimen, and a surrogate with its transform and frames, at their largest.
_SHARED_BYTES, _WORKER_BYTES = 200_000_000, 500_000_000


def validate(
    run: Where | Result,
    *,
    surrogates: int = 39,
    before: str | None = None,
    window: Sequence[float] = (3600, 10),
    recovery: float = 3600,
    against: Where | Result | None = None,
    seed: int = 0,
    backend: str = "auto",
    device: int | None = None,
    workers: int | None = None,
    report: bool = True,
    progress: bool = True,
) -> dict[str, Any]:
    """Test a finished run's findings, and add the outcome to its report.

    Parameters
    ----------
    run : a run's folder, or its `Result`
        The recording is not needed.
    surrogates : int
        How many, 19 or more. The least p-value is 1 / (surrogates + 1).
    before : str, optional
        The label of events, such as seizures, before which to look for a warning state.
    window : (float, float)
        From and to how many seconds before each of them.
    recovery : float
        Seconds to leave out after each of them ends.
    against : a run's folder, or its `Result`, optional
        Another run on the same map, to compare with.

    Returns
    -------
    dict
        The content of validation.json, whose `findings` are the report's sentences.
    """
    from gpukit.methods.statemap import findings
    from gpukit.methods.statemap.page import verdicts
    from gpukit.methods.statemap.page.sections import write_report

    folder = _folder(run)
    asked = findings.Questions(
        surrogates=surrogates,
        before=before,
        window=window,
        recovery=recovery,
        against=None if against is None else _folder(against),
        seed=seed,
    )
    resources = Resources(backend=backend, device=device, workers=workers)
    findings.check(folder, asked)
    with showing(progress), Lock(folder):
        threads = threads_within(resources, _SHARED_BYTES, _WORKER_BYTES)
        found = findings.examine(folder, asked, get_backend(backend, device), threads)
        found["findings"] = verdicts.sentences(found, Summary.load(folder))
        folder.write_json(findings.VALIDATION, found)
        if report:
            with stage("Writing the report"):
                write_report(folder)
    return found


def _folder(run: Where | Result) -> Folder:
    where = Folder(run.path if isinstance(run, Result) else run)
    return Folder(str(where).removesuffix(f"/{RESULT}"))
