"""The result of a method besides the state map, and the one way in which each is started."""

import weakref
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from gpukit.api.handles import Described, Scratch, folder_or_scratch
from gpukit.backends import get_backend
from gpukit.backends.threads import cores, one_blas_thread
from gpukit.engine.analysis import AnalysisWork, Prepared, load
from gpukit.engine.common import Resources, reading_of
from gpukit.engine.driver import REPORT, execute
from gpukit.engine.options import Asked
from gpukit.errors import InputError
from gpukit.methods import COMMANDS, declared
from gpukit.progress import showing, stage
from gpukit.recording.names import listing
from gpukit.store.folder import Folder, Where

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpukit.report import Page


class Analysis(Described):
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
        if self.info["command"] not in COMMANDS:
            raise InputError(f"{self._folder} was made by a command that this gpukit lacks.")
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
        """Write report.html again, from the store alone.

        Returns
        -------
        Path, or URL
            Where it is.

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (4, 500))
        >>> found = gpukit.cluster_curves(signal, sfreq=100, states=2, report=False)
        >>> found.report().name
        'report.html'
        """
        return self._page().write(self._folder)

    def plot(self, name: str) -> "Figure":
        """One of the report's figures.

        Parameters
        ----------
        name : str
            As its file in the folder figures/ is called. An unknown name lists them.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (4, 500))
        >>> found = gpukit.cluster_curves(signal, sfreq=100, states=2, report=False)
        >>> found.plot("window_tree").savefig("tree.png")
        """
        figures = self._page().figures()
        if name not in figures:
            raise InputError(f"There is no figure {name!r}. There are: {', '.join(figures)}.")
        return figures[name]

    def _page(self) -> "Page":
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
    command: str, inputs: object, out: Where | None, report: bool, progress: bool, asked: Asked
) -> Analysis:
    """One of `COMMANDS`, in `out` or in a temporary folder that goes with the result."""
    method, resources = declared(command), Resources.of(asked)
    backend = resources.backend if method.uses_device else "cpu"
    get_backend(backend, resources.device)
    folder, scratch = folder_or_scratch(out)
    with showing(progress), one_blas_thread():
        prepare = import_module(f"gpukit.methods.{command}.work").prepare
        prepared: Prepared = prepare(inputs, method.settings.of(asked), reading_of(asked))
        if prepared.most_workers and not resources.workers:
            resources = replace(resources, workers=min(cores(), prepared.most_workers))
        execute(AnalysisWork(command, prepared, folder, backend, resources.device), resources)
        result = Analysis(folder, scratch)
        if report and not folder.exists(REPORT):
            with stage("Writing the report"):
                result.report()
    return result
