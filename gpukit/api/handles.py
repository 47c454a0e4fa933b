"""What the handles on stored results share: a temporary folder, and how they are shown."""

import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod

from gpukit.store.folder import Folder, Where


class Scratch:
    """A temporary folder that lasts as long as anything refers to this object."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="gpukit-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def folder_or_scratch(out: Where | None) -> tuple[Folder, Scratch | None]:
    """The folder `out`, or else a temporary one, with what keeps it."""
    if out is not None:
        return Folder(out), None
    scratch = Scratch()
    return Folder(scratch.path), scratch


class Described(ABC):
    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """What the reprs list, by name."""

    def __repr__(self) -> str:
        lines = (f"  {name}: {value}" for name, value in self._facts().items())
        return "\n".join([f"gpukit.{type(self).__name__}", *lines])

    def _repr_html_(self) -> str:
        from gpukit.report import render

        return render("facts.html", title=f"gpukit.{type(self).__name__}", facts=self._facts()).html
