"""The result of a method besides the state map, and the one way in which each is started."""

import weakref
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from gpukit.api.objects import Scratch, Where, _Described
from gpukit.engine.analysis import Output, execute, load
from gpukit.errors import InputError
from gpukit.recording.names import listing
from gpukit.store.folder import Folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpukit.report import Page


class Analysis(_Described):
    """A finished `curves`, `microstates`, `network` or `decode`: a light handle on its folder.

    ``analysis[name]`` is a stored variable as a NumPy array.

    Attributes
    ----------
    dataset : xarray.Dataset
        The store, opened lazily.
    info : dict
        The content of run.json.
    """

    def __init__(self, where: Where, _scratch: Scratch | None = None) -> None:
        self._folder = Folder(where)
        self.dataset, self.info = load(self._folder)
        # A temporary folder must outlive the dataset's lazy reads.
        weakref.finalize(self.dataset, id, _scratch)

    @property
    def path(self) -> Path | str:
        """The folder."""
        return self._folder.location()

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.dataset.variables:
            raise KeyError(f"It has {', '.join(map(str, self.dataset.variables))}; not {name!r}.")
        return self.dataset[name].to_numpy()

    def report(self) -> Path | str:
        """Write report.html again, from the store alone, and return where it is."""
        return self._page().write(self._folder)

    def plot(self, name: str) -> "Figure":
        """The report's figure `name`, as a matplotlib figure."""
        from gpukit.report import Picture

        items = (item for section in self._page().sections for item in section.items)
        figures = {item.name: item.figure for item in items if isinstance(item, Picture)}
        if name not in figures:
            raise InputError(f"There is no figure {name!r}. There are: {', '.join(figures)}.")
        return figures[name]

    def _page(self) -> "Page":
        # `load` has checked that the command is one of ours.
        return import_module(f"gpukit.methods.{self.info['command']}.page").page(
            self.dataset, self.info
        )

    def _facts(self) -> dict[str, str]:
        facts = {
            "command": self.info["command"],
            "input": listing(self.info["inputs"]["sources"], 3),
            "sizes": ", ".join(f"{name} {size:,}" for name, size in self.dataset.sizes.items()),
            "variables": ", ".join(map(str, self.dataset.data_vars)),
            "warnings": " ".join(self.info["warnings"]),
            "stored in": str(self.path),
        }
        return {name: value for name, value in facts.items() if value}


def analyse(
    command: str,
    out: Where | None,
    inputs: Mapping[str, Any],
    settings: Mapping[str, Any],
    compute: Callable[[Output], None],
    report: bool = True,
) -> Analysis:
    """`pipeline.analysis.execute` in `out`, or in a temporary folder that goes with the result.

    The report is ``gpukit.report.<command>.page(dataset, run)``.
    """
    scratch = Scratch() if out is None else None
    folder = Folder(scratch.path if scratch else out)  # type: ignore[arg-type]
    write = (lambda done: Analysis(done).report()) if report else None
    execute(command, folder, inputs, settings, compute, write)
    return Analysis(folder, scratch)
