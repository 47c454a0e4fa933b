"""What the viewer's page may change: marks, names and exports. Each is saved at once."""

import threading
from dataclasses import asdict

from gpukit.engine.kinds import whole
from gpukit.errors import InputError
from gpukit.export.files import exported
from gpukit.methods.statemap.page.explorer import named_states
from gpukit.methods.statemap.review import Mark, marks_of, remove_mark, save_mark
from gpukit.methods.statemap.states.naming import name_states
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.store.folder import Record
from gpukit.view.answers import LENGTH, TIME, Answers
from gpukit.view.guard import Fields

MOST_SELECTED, _MOST_MARKS = 5000, 20_000


class Edits:
    """Each public method takes a request's `Fields`, and gives what JSON can hold.

    An edit names one mark or one state, and is answered with all as they are stored. So a tab
    that is out of date overwrites nothing.
    """

    def __init__(self, answers: Answers) -> None:
        self._folder, self._summary = answers.folder, answers.run.summary
        self._model = answers.states and answers.states.kept.digest
        self._exporting = threading.Lock()
        #: Start and duration of each stretch that is selected in the page.
        self.selected: list[tuple[float, float]] = []

    def states(self) -> RunStates | None:
        """Under the names that they have now."""
        states = RunStates.open(self._folder)
        if (states and states.kept.digest) != self._model:
            raise InputError("The run's states have been found anew. Start the viewer again.")
        return states

    def marks(self) -> list[Record]:
        return [asdict(mark) for mark in marks_of(self._folder)]

    def edits(self, asked: Fields) -> Record:
        states = self.states()
        return {"marks": self.marks(), "states": states and named_states(states, self._summary)}

    def mark(self, asked: Fields) -> Record:
        mark, (first, last) = _mark(asked), self._summary.span
        if mark.start > last or mark.start + mark.duration < first:
            raise InputError(f"That lies outside the recording, which is {first:g} to {last:g} s.")
        if len(self.marks()) >= _MOST_MARKS:
            raise InputError(f"A run holds {_MOST_MARKS:,} marks at most.")
        save_mark(self._folder, mark)
        return {"marks": self.marks()}

    def unmark(self, asked: Fields) -> Record:
        remove_mark(self._folder, _mark(asked))
        return {"marks": self.marks()}

    def name(self, asked: Fields) -> Record:
        self.states()
        given = {asked.number("state", whole(1, 10**6)): asked.text("name")}
        name_states(self._folder, dict(given.items()), report=False)
        return self.edits(asked)

    def export(self, asked: Fields) -> list[str]:
        """The names of the files, but for those of each input."""
        from gpukit.methods.statemap.exports import MapExports

        with self._exporting:
            written = exported(self._folder, MapExports(self._folder).write_review)
        names = (str(path).replace("\\", "/").rpartition("/export/")[2] for path in written)
        return [f"export/{name}" for name in names if "/" not in name]

    def selection(self, asked: Fields) -> None:
        given = asked.values.get("stretches")
        if not isinstance(given, list) or len(given) > MOST_SELECTED:
            raise InputError(f"A selection is a list of {MOST_SELECTED:,} stretches at most.")
        self.selected = sorted(_stretch(Fields(one)) for one in given)


def _stretch(asked: Fields) -> tuple[float, float]:
    return asked.number("start", TIME), asked.number("duration", LENGTH)


def _mark(asked: Fields) -> Mark:
    return Mark.checked(*_stretch(asked), asked.text("label"))
