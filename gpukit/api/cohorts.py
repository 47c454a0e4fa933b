"""`run_cohort`, and the handle that it returns."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpukit.api.handles import Described
from gpukit.api.objects import Result
from gpukit.api.states import checked_names
from gpukit.cohort import job
from gpukit.cohort.roll import outcomes
from gpukit.cohort.settings import COHORT_OPTIONS
from gpukit.cohort.sharing import SharedStates
from gpukit.cohort.tables import Gathered
from gpukit.engine.options import takes
from gpukit.errors import InputError
from gpukit.progress import printable, showing
from gpukit.recording.names import listing
from gpukit.store.folder import Folder, Where

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Cohort(Described):
    """A cohort's folder. ``cohort["sub-01"]`` is that participant's `Result`."""

    def __init__(self, folder: Folder, _failed: Mapping[str, str] | None = None) -> None:
        self._folder, self._failed = folder, _failed

    @property
    def path(self) -> Path | str:
        return self._folder.location()

    @property
    def participants(self) -> list[str]:
        """All who have been tried."""
        return [one.participant for one in outcomes(self._folder)]

    @property
    def failed(self) -> dict[str, str]:
        """The cause of each failure. From `run_cohort`, among the participants that it ran."""
        if self._failed is not None:
            return dict(self._failed)
        return {one.name: one.cause for one in self._gathered().members if one.cause}

    def __getitem__(self, participant: str) -> Result:
        if participant not in self.participants:
            raise KeyError(
                f"The participants are {listing(self.participants)}; not {participant!r}."
            )
        return Result.checked(self._folder / participant)

    def _gathered(self) -> Gathered:
        with showing(False):
            return Gathered.of(self._folder)

    def to_dataframe(self, table: str = "cohort") -> "pandas.DataFrame":
        """One of the tables in the cohort's folder.

        Parameters
        ----------
        table : str
            "cohort", "occupancy", "bouts", "transitions", "dynamics" or "quality"; with `groups`,
            also "measures" and "groups".

        Returns
        -------
        pandas.DataFrame
            Durations are in seconds, unless a column's name says otherwise.

        Examples
        --------
        >>> import os; os.makedirs("study/anna")
        >>> gpukit.run_cohort("study", "results").to_dataframe().status.tolist()
        ['failed']
        """
        import pyarrow

        from gpukit.export.tables import arrow

        if table not in (tables := self._gathered().tables()):
            raise InputError(f"There is no table {table!r}. Choose from {', '.join(tables)}.")
        return pyarrow.concat_tables(map(arrow, tables[table])).to_pandas()

    def name_states(
        self,
        names: Mapping[Any, str] | None = None,
        *,
        from_events: bool = False,
        drop: str | Sequence[str] = (),
        undo: bool = False,
    ) -> list[str]:
        """Name, merge or drop the shared states, for these participants and for later ones.

        Parameters
        ----------
        names, from_events, drop, undo
            As for `Result.name_states`. The events are those of all participants.

        Returns
        -------
        list of str
            The name of each shared state.

        Examples
        --------
        >>> import os; os.makedirs("study/anna")
        >>> np.save("study/anna/a.npy", np.random.default_rng(0).normal(0, 20, (3, 2000)))
        >>> small = dict(sfreq=100, rate=5, sigma=2, report=False)
        >>> cohort = gpukit.run_cohort("study", "results", shared_states=True, **small)
        >>> cohort.name_states({1: "wake"})
        ['wake']
        """
        given, dropped = checked_names(names, drop)
        with showing(False):
            shared = job.name_shared(self._folder, given, from_events, dropped, undo)
        return list(shared.kept.naming.names)

    def plot(self, name: str = "hypnograms") -> "Figure":
        """A figure of the cohort's page.

        Parameters
        ----------
        name : str
            "hypnograms"; with shared states, "spectra" and "occupancy"; with `groups`, "groups".

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import os; os.makedirs("study/anna")
        >>> np.save("study/anna/a.npy", np.random.default_rng(0).normal(0, 20, (3, 2000)))
        >>> small = dict(sfreq=100, rate=5, sigma=2, report=False)
        >>> gpukit.run_cohort("study", "results", **small).plot().savefig("hypnograms.pdf")
        """
        from gpukit.cohort.page import page

        if name not in (figures := page(self._gathered()).figures()):
            raise InputError(
                f"There is no figure {name!r}. This cohort has {listing([*figures]) or 'none'}."
            )
        return figures[name]

    def report(self) -> Path | str:
        """Write the cohort's tables and report.html again, from its runs.

        Returns
        -------
        Path, or URL
            Where the page is.

        Examples
        --------
        >>> import os; os.makedirs("study/anna")
        >>> gpukit.run_cohort("study", "results", report=False).report().name
        'report.html'
        """
        return job.write_page(self._folder)

    def _facts(self) -> dict[str, str]:
        shared = SharedStates.open(self._folder)
        facts = {
            "participants": listing([*map(printable, self.participants)]),
            "failed": listing([*map(printable, self.failed)]),
            "shared states": listing(shared.kept.naming.labels, 12) if shared else "",
            "stored in": str(self.path),
        }
        return {name: value for name, value in facts.items() if value}


@takes(COHORT_OPTIONS)
def run_cohort(
    root: Where,
    out: Where | None = None,
    *,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Cohort:
    """Give each participant an ordinary run, and write the cohort's tables and page.

    A participant's failure stops no other, and raises nothing: see `Cohort.failed`. The same call
    resumes, and takes up new participants.

    Parameters
    ----------
    root : path
        A BIDS data set, or a folder with one for each participant.
    out : path or URL
        Gets a run's folder for each participant, cohort.csv, the other tables and report.html.
    report, progress : bool
        Whether to write the pages, and to show progress on stderr.
    **options

    Returns
    -------
    Cohort
        `gpukit.open` gives it again.

    Examples
    --------
    >>> import os; os.makedirs("study/anna"); os.makedirs("study/ben")
    >>> np.save("study/anna/a.npy", np.random.default_rng(0).normal(0, 20, (3, 1000)))
    >>> cohort = gpukit.run_cohort("study", "results", sfreq=100, rate=10, sigma=2, report=False)
    >>> len(cohort["anna"]), list(cohort.failed)
    (100, ['ben'])
    """
    if not isinstance(root, str | os.PathLike):
        raise InputError(f"A cohort's root is the path of a folder; got {type(root).__name__}.")
    if out is None:
        raise InputError("Say where the results go, with --out DIR.")
    with showing(progress):
        failed = job.run_cohort(Path(root).expanduser().absolute(), Folder(out), options, report)
    return Cohort(Folder(out), failed)
