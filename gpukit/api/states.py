"""What a `Result` does with its lasting states."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gpukit.engine.options import takes
from gpukit.errors import InputError
from gpukit.methods.statemap.settings import OF_THE_STATES, Settings
from gpukit.methods.statemap.states.naming import find_again, name_states
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.progress import showing
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    import pandas


def checked_names(
    names: Mapping[Any, str] | None, drop: str | Sequence[str]
) -> tuple[Mapping[Any, str], list[str]]:
    """The arguments of a `name_states`, as a mapping and a list."""
    if not isinstance(names, Mapping | None):
        raise InputError(f"Give the names as {{1: 'wake'}}; got {type(names).__name__}.")
    return names or {}, [drop] if isinstance(drop, str | int) else list(drop)


class WithStates:
    _folder: Folder

    @property
    def state_names(self) -> list[str]:
        """The name of each state: item 0 is state 1."""
        return list(RunStates.required(self._folder).naming.names)

    def name_states(
        self,
        names: Mapping[Any, str] | None = None,
        *,
        from_events: bool = False,
        drop: str | Sequence[str] = (),
        undo: bool = False,
    ) -> list[str]:
        """Name, merge or drop states, here and for later runs on this map. `state` is not changed.

        Parameters
        ----------
        names : dict, optional
            From a state's number, or its name so far, to its new name. States of one name count as
            one. An empty name takes a name away.
        from_events : bool
            Give each state the label of the events that cover 60 % of its time, if there is one.
        drop : str or list of str
            Names whose states are left out of figures, tables and tests, such as "artefact".
        undo : bool
            Go back to the names before the last change.

        Returns
        -------
        list of str
            The name of each state.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.run(features=table, sigma=2, report=False).name_states({1: "wake"})
        ['wake']
        """
        given, dropped = checked_names(names, drop)
        naming = name_states(self._folder, given, from_events=from_events, drop=dropped, undo=undo)
        vars(self).pop("dataset", None)
        return list(naming.names)

    @takes(Settings.declared(*OF_THE_STATES))
    def find_states(self, *, progress: bool = True, **options: object) -> list[str]:
        """Find the states anew, in seconds and without the recording. Regions are not changed.

        A new state takes the name of the named states that it agrees with.

        Parameters
        ----------
        progress : bool
            Whether to show progress on stderr.
        **options

        Returns
        -------
        list of str
            The name of each state.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.run(features=table, sigma=2, report=False).find_states(states=2)
        ['state 1', 'state 2']
        """
        with showing(progress):
            naming = find_again(self._folder, dict(options))
        for name in ("dataset", "info"):
            vars(self).pop(name, None)
        return list(naming.names)

    @property
    def events(self) -> "pandas.DataFrame":
        """The events that the run was given: `onset` and `duration` in seconds, and `label`."""
        return self.to_dataframe("events")

    def to_dataframe(self, table: str = "frames") -> "pandas.DataFrame":
        """One of the tables that `gpukit export` writes.

        Parameters
        ----------
        table : str
            "frames", with a row for each; or "bouts", "days", "states", "visits" and so on.

        Returns
        -------
        pandas.DataFrame
            Times and durations are in seconds.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> result = gpukit.run(features=table, rate=10, sigma=2, report=False)
        >>> result.to_dataframe("bouts").duration.tolist()
        [10.0]
        """
        import pyarrow

        from gpukit.export.tables import arrow
        from gpukit.methods.statemap.exports import MapExports

        with showing(False):
            tables = MapExports(self._folder).tables()
            if table not in tables:
                raise InputError(f"There is no table {table!r}. Choose from {', '.join(tables)}.")
            return pyarrow.concat_tables(map(arrow, tables[table])).to_pandas()
