"""A cohort's folder: cohort.json, and a record of how each participant's run ended."""

from dataclasses import asdict, dataclass, field

from gpukit.engine.driver import require_free
from gpukit.errors import InputError
from gpukit.recording.discover import natural_order
from gpukit.store.folder import Folder, Record
from gpukit.store.records import RECORDS, Ledger, digest
from gpukit.store.versions import require_version

COHORT, SHARED = "cohort.json", "shared.zarr"
TABLES = (
    "cohort",
    "occupancy",
    "bouts",
    "transitions",
    "dynamics",
    "quality",
    "measures",
    "groups",
)
#: What a cohort writes beside its participants' folders, and a run does not.
OWN = (SHARED, "dataset_description.json", *(f"{name}.csv" for name in TABLES))
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """`cause` is empty if the run finished. `sessions` has one entry for each of its files."""

    participant: str
    cause: str = ""
    sessions: list[str] = field(default_factory=list)

    def save(self, out: Folder) -> None:
        Ledger(out).commit(f"participants/{digest(self.participant)}", "", outcome=asdict(self))

    def forget(self, out: Folder) -> None:
        Ledger(out).forget(f"participants/{digest(self.participant)}")


def outcomes(out: Folder) -> list[Outcome]:
    """Of all who have been tried, in the order of their names."""
    names = (name.removesuffix(".json") for name in out.names(f"{RECORDS}/participants"))
    records = filter(None, (Ledger(out).read(f"participants/{name}") for name in names))
    found = (Outcome(**record["outcome"]) for record in records)
    return sorted(found, key=lambda one: natural_order(one.participant))


def is_cohort(folder: Folder) -> bool:
    return folder.exists(COHORT)


def facts_of(out: Folder) -> Record:
    """The content of cohort.json. A folder that is no cohort's is an InputError."""
    if not is_cohort(out):
        raise InputError(f"{out} is not the folder of a `gpukit cohort`.")
    facts = out.read_json(COHORT)
    require_version(out, facts, FORMAT_VERSION)
    return facts


def save_facts(out: Folder, **facts: object) -> None:
    out.write_json(COHORT, {"command": "cohort", "format_version": FORMAT_VERSION, **facts})


def require_own(out: Folder) -> None:
    """Raise InputError unless `out` is free, or is a cohort's that this version can go on with."""
    if not is_cohort(out):
        require_free(out, OWN)
    elif facts := out.find_json(COHORT):
        require_version(out, facts, FORMAT_VERSION)
