"""Each participant's ordinary run: here one after another, or side by side on a dask cluster."""

import gc
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from gpukit.backends.choice import seen_gpus
from gpukit.cohort.participants import session_of
from gpukit.cohort.roll import COHORT, OWN, Outcome
from gpukit.engine.budget import release_memory
from gpukit.engine.common import Resources
from gpukit.engine.driver import REPORT, execute
from gpukit.engine.options import Asked
from gpukit.engine.workers import connect, worker_number
from gpukit.errors import GO_ON, InputError, Interruption
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.runner import MapWork
from gpukit.progress import printable, say, showing
from gpukit.recording.identity import paths_of
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN
from gpukit.store.lock import LOCK, InUse
from gpukit.store.records import RECORDS

if TYPE_CHECKING:
    from distributed import Client, Future

_TAKEN = {*OWN, COHORT, REPORT, RECORDS, LOCK, "figures", "export"}
# A process has one log and one set of matplotlib settings.
_ONE_AT_A_TIME = threading.Lock()


class OtherSettings(InputError):
    """The cohort's folder holds a finished run of the same recording with other settings."""


@dataclass(frozen=True)
class Participant:
    """The recordings in `source`, to be run with `asked` into the cohort's folder `out`."""

    source: Path
    out: Folder
    asked: Asked
    report: bool = True

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def folder(self) -> Folder:
        return self.out / self.name

    @property
    def status(self) -> str:
        """What its run.json says; "" if the run has not begun."""
        return (self.folder.find_json(RUN) or {}).get("status", "")

    def request(self) -> Request:
        if self.name.casefold() in _TAKEN:
            raise InputError("The cohort needs that name for its own results. Rename the folder.")
        return Request.of(self.source, None, self.asked, self.folder)

    def attempt(self) -> Outcome:
        """Start, resume or check the run. Only what concerns the whole cohort is raised."""
        try:
            return Outcome(self.name, "", self._run())
        except (InUse, OtherSettings):
            raise
        except Exception as error:  # noqa: BLE001 (no failure may stop another participant)
            return Outcome(self.name, self.cause(error))
        finally:
            gc.collect()
            release_memory()

    def _run(self) -> list[str]:
        request = self.request()
        work = MapWork(request, self.folder, self.report)
        if (run := work.earlier_attempt()) and (difference := work.difference(run)):
            if run["identity"]["inputs"] != work.identity()["inputs"]:
                raise InputError(
                    "Its recordings have changed since its run began. To run it anew, remove its "
                    "folder from the cohort's results."
                )
            if run.get("status") == "finished":
                raise OtherSettings(f"{self.folder} holds {difference}")
        execute(work, request.resources, cast(list[Folder], self.asked.get("reuse", [])))
        recording = request.source.recording
        files = paths_of(recording) if recording else []
        sessions = [printable(session_of(file, self.source)) if file else "" for file in files]
        if self.asked.get("anonymize"):
            # A folder may be called by its date.
            order = list(dict.fromkeys(sessions))
            return [
                s if s[:4] in ("ses-", "") else f"session {order.index(s) + 1}" for s in sessions
            ]
        return sessions

    def cause(self, error: Exception) -> str:
        """`error` in one line, without the paths above the participant, which may name someone."""
        text = " ".join(str(error).replace(GO_ON, "").split())
        if not isinstance(error, InputError):
            text = f"{type(error).__name__}: {text}"
        if self.asked.get("anonymize"):
            text = text.replace(str(self.source), self.name)
            inside = (p for p in self.source.rglob("*") if p.is_file() or p.suffix)
            forms = {str(form) for p in inside for form in (p.relative_to(self.source), p.name)}
            for form in sorted(forms, key=len, reverse=True):
                text = text.replace(form, "[a file]")
        for above in sorted({str(self.source.parent), str(self.out)}, key=len, reverse=True):
            text = text.replace(f"{above}/", "").replace(f"{above}\\", "")
        return printable(text)


def each_with_own_files(
    sources: Sequence[Path], out: Folder, asked: Asked, report: bool
) -> list[Participant]:
    """The participants, with their own --events and --electrodes where their folders have them.

    A table that some have and one lacks is left out for that one. --reuse names an earlier cohort.
    """

    def own(source: Path, tables: Any) -> list[Path]:
        found = []
        for table in tables if isinstance(tables, list | tuple) else [tables]:
            if Path(table).is_absolute() or not any((one / table).exists() for one in sources):
                found.append(Path(table).expanduser().absolute())
            elif (source / table).exists():
                found.append(source / table)
        return found

    reuse: Any = asked.get("reuse", [])
    earlier = [Folder(one) for one in (reuse if isinstance(reuse, list | tuple) else [reuse])]
    if strangers := [one for one in earlier if not one.exists(COHORT)]:
        raise InputError(
            f"--reuse takes the folder of an earlier cohort, and {strangers[0]} is none."
        )
    participants = []
    for source in sources:
        changes = {
            "events": own(source, asked.get("events", [])),
            "electrodes": next(iter(own(source, asked.get("electrodes", []))), None),
            "reuse": [one / source.name for one in earlier if one.exists(f"{source.name}/{RUN}")],
        }
        its = {
            name: value
            for name, value in {**asked, **changes}.items()
            if name not in changes or value
        }
        participants.append(Participant(source, out, its, report))
    return participants


def run_all(participants: Sequence[Participant], scheduler: object) -> Iterator[Outcome]:
    """The outcomes, as they come.

    Finished runs are checked first, so that other settings are refused before any work. Those that
    were begun come last, so that one which took the process down cannot do so before the others.
    """
    order = {"finished": 0, "": 1}
    waiting = sorted(participants, key=lambda one: order.get(one.status, 2))
    with ExitStack() as stack:
        if scheduler is not None:
            client = connect(scheduler, stack)
            if 1 < len(client.nthreads()) <= len(waiting):
                yield from _side_by_side(client, waiting)
                return
            waiting = [replace(one, asked={**one.asked, "scheduler": client}) for one in waiting]
        for number, one in enumerate(waiting, 1):
            say(f"Participant {number} of {len(waiting)}: {printable(one.name)}")
            yield one.attempt()


def _side_by_side(client: "Client", participants: Sequence[Participant]) -> Iterator[Outcome]:
    """A whole run on each worker, so that fitting and the reports are spread too."""
    from distributed import KilledWorker, as_completed

    waiting = iter(enumerate(participants, 1))
    flying: dict[Future, tuple[Participant, str]] = {}
    arrivals = as_completed(loop=client.loop)

    def top_up() -> None:
        workers, busy = client.nthreads(), {address for _, address in flying.values()}
        for address in sorted(workers.keys() - busy) or [""] * (not flying):
            if (turn := next(waiting, None)) is None:
                return
            say(f"Participant {turn[0]} of {len(participants)}: {printable(turn[1].name)}")
            one = replace(
                turn[1], asked={k: v for k, v in turn[1].asked.items() if k != "scheduler"}
            )
            place = {"workers": [address], "allow_other_workers": True} if address else {}
            future = client.submit(_on_worker, one, pure=False, **place)
            flying[future] = one, address
            arrivals.add(future)

    try:
        top_up()
        for future in arrivals:
            one, _ = flying.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                cause = "Several dask workers died while they ran it. They may lack memory."
                outcome = Outcome(one.name, cause)
            yield outcome
            top_up()
    except Exception as error:
        if isinstance(error, InputError) or client.status == "running":
            raise
        raise Interruption(f"The dask scheduler went away. {GO_ON}") from error
    finally:
        if client.status == "running":
            client.cancel(list(flying))


def _on_worker(one: Participant) -> Outcome:
    """With the worker's threads, and its own card where its machine has several."""
    from distributed import get_worker

    resources = Resources.of(one.asked)
    own: dict[str, object] = {"workers": get_worker().state.nthreads}
    if resources.device is None and len(cards := seen_gpus(resources.backend)[1]) > 1:
        own["device"] = worker_number() % len(cards)
    with _ONE_AT_A_TIME, showing(False):
        return replace(one, asked={**own, **one.asked}).attempt()
