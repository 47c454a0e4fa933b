"""`gpukit.validate`."""

from dataclasses import replace

from gpukit.api.objects import Result
from gpukit.backends import get_backend
from gpukit.engine.budget import threads_within
from gpukit.engine.common import Resources
from gpukit.engine.options import takes
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.settings import VALIDATION_OPTIONS, ValidationSettings
from gpukit.progress import showing, stage
from gpukit.store.folder import Folder, Where, folder_of
from gpukit.store.lock import Lock
from gpukit.store.records import Record

# The kept signal, and a surrogate with its transform and frames, at their largest.
_SHARED_BYTES, _WORKER_BYTES = 200_000_000, 500_000_000
# More would take a day's run beyond 2 GB.
_USUAL_WORKERS = 2


@takes(VALIDATION_OPTIONS)
def validate(
    run: Where | Result, *, report: bool = True, progress: bool = True, **options: object
) -> Record:
    """Test a finished run's findings, and add the outcome to its report.

    Parameters
    ----------
    run : a run's folder, or its `Result`
        The recording is not needed.
    report, progress : bool
        Whether to write report.html again, and to show progress on stderr.
    **options

    Returns
    -------
    dict
        The content of validation.json, whose `findings` are the report's sentences.

    Examples
    --------
    >>> table = np.random.default_rng(0).random((100, 5))
    >>> result = gpukit.run(features=table, sigma=2, report=False)
    >>> "findings" in gpukit.validate(result, report=False)
    True
    """
    from gpukit.methods.statemap import examining, findings

    folder = _folder(run)
    settings, resources = ValidationSettings.of(options), Resources.of(options)
    against = None if settings.against is None else _folder(settings.against)
    asked = findings.Questions(**vars(replace(settings, against=against)))
    findings.check(folder, asked)
    with showing(progress), Lock(folder):
        threads = threads_within(resources, _SHARED_BYTES, _WORKER_BYTES)
        threads = threads if resources.workers else min(threads, _USUAL_WORKERS)
        found = examining.examine(
            folder, asked, get_backend(resources.backend, resources.device), threads
        )
        folder.write_json(findings.VALIDATION, found)
        if report:
            from gpukit.methods.statemap.page.sections import write_report

            with stage("Writing the report"):
                write_report(folder)
    return found


def _folder(run: object) -> Folder:
    return Folder(str(folder_of(run)).removesuffix(f"/{RESULT}"))
