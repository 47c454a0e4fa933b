"""A run's figures as PNGs, drawn here or by helper processes."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import matplotlib

from gpukit.engine.helpers import Helpers
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.page import opening_figures
from gpukit.methods.statemap.page.figures import FIGURES, StoredRun
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.report.page import Drawn
from gpukit.store.folder import Folder


class Painter:
    """Draws the figures of the run in `folder`. Those of the regions need only its summary."""

    def __init__(self, folder: Folder, states: RunStates | None = None) -> None:
        self._folder, self._states = folder, states

    @cached_property
    def regions(self) -> StoredRun:
        return StoredRun(Summary.load(self._folder), load_watershed(self._folder))

    def __call__(self, name: str, style: Any) -> Drawn:
        with matplotlib.rc_context(style):
            if name in FIGURES:
                return FIGURES[name](self.regions).drawn()
            self._states = self._states or RunStates.required(self._folder)
            return opening_figures.FIGURES[name](self._states).drawn()


def offer(helpers: Helpers, names: Iterable[str]) -> None:
    """Let `helpers` begin the figures `names`, in the style that this process has set."""
    now, first = (dict(dict.items(one)) for one in (matplotlib.rcParams, matplotlib.rcParamsOrig))
    style = {key: value for key, value in now.items() if value != first.get(key, value)}
    style.pop("backend", None)
    for name in names:
        helpers.offer(name, name, style)
