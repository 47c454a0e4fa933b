"""The folder of a method besides the state map: `<command>.zarr`, run.json and report.html.

A method says what it computes and from what. Here it gets the lock, the log, the versioned store
and the promise that other results are never overwritten.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit import progress
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import require_version
from gpukit.methods.statemap.results import RUN
from gpukit.methods.statemap.runner import REPORT, require_ours
from gpukit.methods.statemap.settings import flag
from gpukit.recording import Recording, read
from gpukit.recording.names import listing
from gpukit.store.arrays import Variable, consolidate, damaged, group_file
from gpukit.store.folder import Folder
from gpukit.store.journal import LOG, Journal, logging_to
from gpukit.store.lock import Lock
from gpukit.store.records import digest

if TYPE_CHECKING:
    import xarray

COMMANDS = ("curves", "microstates", "network", "decode")
FORMAT_VERSION = 1


class Output:
    """What a method writes to while it computes.

    Attributes
    ----------
    attrs : dict
        The store's attributes: plain JSON values, such as the channels' names.
    """

    def __init__(self, folder: Folder, command: str, journal: Journal) -> None:
        self._folder, self._store, self._journal = folder, f"{command}.zarr", journal
        self._growing: list[Rows] = []
        self.attrs: dict[str, Any] = {}

    def put(self, name: str, dims: str, values: ArrayLike, meaning: str = "") -> None:
        """Store a whole numeric array, whose dimensions are named by the words of `dims`."""
        array = np.asarray(values)
        variable = Variable.holding(f"{self._store}/{name}", tuple(dims.split()), array)
        for file in replace(variable, meaning=meaning).files(array):
            self._folder.write(*file)

    def rows(
        self, name: str, dims: str, shape: tuple[int, ...], dtype: str, meaning: str = ""
    ) -> "Rows":
        """An array too large to hold, to which rows are appended until it has its `shape`."""
        like = np.broadcast_to(np.zeros((), dtype), shape)
        variable = Variable.holding(f"{self._store}/{name}", tuple(dims.split()), like)
        self._growing.append(Rows(self._folder, replace(variable, meaning=meaning)))
        return self._growing[-1]

    def note(self, **facts: Any) -> None:
        """Add to run.json. NumPy values will do; NaN is not JSON, so give None."""
        self._journal.update(**facts)

    def warn(self, message: str) -> None:
        """Tell the user now, and in run.json."""
        progress.warn(message)
        self.note(warnings=[*self._journal.facts["warnings"], message])

    @contextmanager
    def stage(
        self, name: str, total: int | None = None, unit: str = ""
    ) -> Iterator[Callable[[int], None]]:
        """Show and time a stage, such as "Clustering windows". Yields ``advance(n)``."""
        with self._journal.stage(name.lower()), progress.stage(name, total, unit=unit) as advance:
            yield advance

    def _seal(self, command: str) -> None:
        if short := [rows.variable.path for rows in self._growing if not rows.full]:
            raise RuntimeError(f"{short} did not get all their rows.")
        root = {"format": f"gpukit-{command}", "format_version": FORMAT_VERSION}
        self._folder.write(*group_file(self._store, self.attrs | root))
        consolidate(self._folder, self._store)


class Rows:
    """A stored array that is filled from first row to last, by one thread."""

    def __init__(self, folder: Folder, variable: Variable) -> None:
        self._folder, self.variable = folder, variable
        self._held: NDArray[Any] = np.empty((variable.rows, *variable.shape[1:]), variable.dtype)
        self._count = 0
        folder.write(*variable.metadata())

    @property
    def full(self) -> bool:
        return self._count == self.variable.shape[0]

    def chunks(self) -> Iterator[NDArray[Any]]:
        """The rows again, once they are all there, a stored chunk at a time."""
        return (self.variable.read(self._folder, at) for at in range(self.variable.n_chunks))

    def append(self, values: NDArray[Any]) -> None:
        while len(values):
            index, at = divmod(self._count, len(self._held))
            taken, values = values[: len(self._held) - at], values[len(self._held) - at :]
            self._held[at : at + len(taken)] = taken
            self._count += len(taken)
            if self.full or at + len(taken) == len(self._held):
                self._folder.write(*self.variable.chunk(index, self._held[: at + len(taken)]))


def describe(*recordings: Recording) -> dict[str, Any]:
    """The `inputs` of `execute` for recordings. Their digest reads every sample, once."""
    first = recordings[0]
    excluded = {name: why for one in recordings for name, why in one.excluded.items()}
    warnings = list(dict.fromkeys(warning for one in recordings for warning in one.warnings))
    if dead := [name for name, why in excluded.items() if why.startswith("dead")]:
        warnings.append(f"Flat or empty channels are left out: {listing(dead)}.")
    with progress.stage("Reading the input"):
        contents = [(one.digest(), repr(one.events), repr(one.electrodes)) for one in recordings]
    return {
        "sources": [name for one in recordings for name in one.sources],
        "digest": digest(contents),
        "sfreq": first.sfreq,
        "channels": first.channels,
        "reference": first.reference,
        "duration_s": sum(one.n_samples / one.sfreq for one in recordings),
        "n_segments": sum(len(one.segments) for one in recordings),
        "excluded": excluded,
        "warnings": warnings,
    }


def sites_of(recording: Recording) -> dict[str, Any]:
    """The store's attributes that say where to draw channels, and those that were left out."""
    known = recording.electrodes
    if known and recording.excluded:
        with suppress(InputError):
            others = read(recording, channels=list(recording.excluded), exclude=[])
            known = others.electrodes | known
    unused = [name for name, why in recording.excluded.items() if "not neural" not in why]
    return {
        "channels": recording.channels,
        "unused": unused,
        "positions": {name: one.position for name, one in known.items() if one.position},
    }


def execute(
    command: str,
    folder: Folder,
    inputs: Mapping[str, Any],
    settings: Mapping[str, Any],
    compute: Callable[[Output], None],
    report: Callable[[Folder], Any] | None = None,
) -> None:
    """Bring `folder` to the finished result of `compute`, unless it holds that already.

    Parameters
    ----------
    inputs : dict
        For run.json, as from `describe`: `sources`, `digest` and `warnings` at least.
    settings : dict
        All else that decides the result, by the names of the flags, as plain JSON values.
    report : function, optional
        Writes the report from the stored result.

    Raises
    ------
    InputError
        If the folder holds other results. If `compute` fails, it leaves nothing behind.
    """
    identity = digest(command, inputs["digest"], settings)
    _holds(folder, command, identity, settings)
    existed = folder.exists()
    try:
        with ExitStack() as stack:
            try:
                stack.enter_context(Lock(folder))
            except OSError as error:
                cause = error.strerror or error
                raise InputError(f"{folder} cannot be written: {cause}.") from error
            if not _holds(folder, command, identity, settings):
                _compute(command, folder, identity, dict(inputs), settings, compute)
            else:
                progress.say(f"The result in {folder} is finished already.")
            if report and not folder.exists(REPORT):
                with progress.stage("Writing the report"):
                    report(folder)
    finally:
        if folder.local and not existed:
            with suppress(OSError):  # Only an empty folder goes.
                Path(folder.url()).rmdir()


def _compute(
    command: str,
    folder: Folder,
    identity: str,
    inputs: dict[str, Any],
    settings: Mapping[str, Any],
    compute: Callable[[Output], None],
) -> None:
    _clear(folder, command)
    try:
        with logging_to(folder):
            warnings = inputs.pop("warnings")
            opening = {"command": command, "format_version": FORMAT_VERSION, "identity": identity}
            journal = Journal(folder, **opening, inputs=inputs, settings=settings, warnings=[])
            output = Output(folder, command, journal)
            for warning in warnings:
                output.warn(warning)
            compute(output)
            output._seal(command)
            n_files = len(folder.files(f"{command}.zarr"))
            journal.update(status="finished", stage=None, n_files=n_files)
    except BaseException:
        with suppress(OSError):
            _clear(folder, command)
        raise


def _clear(folder: Folder, command: str) -> None:
    for name in (f"{command}.zarr", REPORT, "figures", LOG, RUN):
        folder.remove(name)


def _holds(folder: Folder, command: str, identity: str, settings: Mapping[str, Any]) -> bool:
    """Whether `folder` holds this result, whole. Raises InputError if it holds another."""
    run = folder.find_json(RUN) or {}
    if run.get("command") == command and run.get("identity") == identity:
        return run.get("status") == "finished" and _is_whole(folder, run)
    if run.get("command") == command:
        theirs = run.get("settings", {})
        names = [flag(n) for n in settings if digest(settings[n]) != digest(theirs.get(n))]
        cause = f"another {' and '.join(names)}" if names else "other inputs"
    elif require_ours(folder, None) or folder.exists(f"{command}.zarr"):
        cause = "another command"
    else:
        return False
    raise InputError(
        f"{folder} holds other results, made with {cause}, which are never overwritten. "
        "Choose another --out, or remove them."
    )


def _is_whole(folder: Folder, run: Mapping[str, Any]) -> bool:
    """A lost chunk would read as fill values. One that has changed fails its own checksum."""
    return len(folder.files(f"{run['command']}.zarr")) >= run["n_files"]


def command_of(folder: Folder) -> str | None:
    """Which of `COMMANDS` made `folder`, if one did."""
    command = (folder.find_json(RUN) or {}).get("command")
    return command if command in COMMANDS else None


def load(folder: Folder) -> tuple["xarray.Dataset", dict[str, Any]]:
    """The store of a finished folder, opened lazily, and its run.json."""
    import xarray

    if not (command := command_of(folder)):
        raise InputError(f"{folder} holds no result of {_either(COMMANDS)}.")
    run = folder.read_json(RUN)
    require_version(folder, run, FORMAT_VERSION)
    if run["status"] != "finished":
        raise InputError(
            f"The result in {folder} is unfinished. If it is not still running, run the same "
            "command again."
        )
    if not _is_whole(folder, run):
        raise damaged(folder, f"a file of {command}.zarr")
    return xarray.open_zarr(folder.location(f"{command}.zarr"), chunks=None), run


def _either(commands: Sequence[str]) -> str:
    return f"gpukit {', '.join(commands[:-1])} or {commands[-1]}"
