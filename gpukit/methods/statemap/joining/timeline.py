"""Make the folder of a timeline, or bring it up to date."""

from collections.abc import Sequence

from gpukit.engine import locations
from gpukit.engine.driver import REPORT, require_free
from gpukit.errors import InputError
from gpukit.methods.statemap import results
from gpukit.methods.statemap.findings import VALIDATION
from gpukit.methods.statemap.joining import stores, summaries
from gpukit.methods.statemap.joining.members import OUT_OF_ORDER, Member, lined_up
from gpukit.methods.statemap.kept_signal import KEPT
from gpukit.methods.statemap.maps import MAP, StoredMap
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states import finding
from gpukit.methods.statemap.states.cells import open_coarse
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.summary import summarise
from gpukit.progress import say, stage, warn
from gpukit.store.arrays import attributes, consolidate, group_file
from gpukit.store.folder import Folder
from gpukit.store.journal import RUN, Journal
from gpukit.store.lock import Lock
from gpukit.store.records import RECORDS, Ledger, Record, checksum, digest

#: The folder of a timeline, in that of its earliest run, unless another is named.
TIMELINE = "timeline"


def join(folders: Sequence[Folder], out: Folder | None = None) -> Folder:
    """The folder in which the finished runs in `folders` are one. They are only read.

    It takes the states of the first run given, and their latest names.
    """
    given = list(map(Member.of, folders))
    members, clocked = lined_up(given)
    out = out or members[0].folder / TIMELINE
    summarised = [(Ledger(one.folder).read("summary") or {}).get("key") for one in members]
    joined = {
        "runs": [[one.run["inputs"]["digest"], one.seconds] for one in members],
        "key": digest(summarised, given[0].states and given[0].states.digest),
    }
    _require_room(out, members, joined)
    with Lock(out):
        run = out.find_json(RUN) or {}
        whole = run.get("status") == "finished" and not results.find_damage(out)
        if stale := not (whole and run.get("joined") == joined):
            _build(out, members, clocked, joined, given[0].states)
        root = attributes(out, RESULT)
        if kept := _latest_names(out, given):
            root |= finding.name_attributes(kept.naming)
        if stale or root != attributes(out, RESULT):
            out.remove(REPORT)
            out.write(*group_file(RESULT, root | {"finished": True}))
            consolidate(out, RESULT)
            out.write_json(RUN, out.read_json(RUN) | {"status": "finished", "stage": None})
    return out


def _require_room(out: Folder, members: Sequence[Member], joined: Record) -> None:
    """A timeline gives way to one on which its runs keep their times, and so its marks theirs."""
    earlier = (out.find_json(RUN) or {}).get("joined")
    if earlier is None:
        require_free(out, (RESULT, MAP))
        return
    times, same_map = dict(joined["runs"]), members[0].run["map"]["digest"]
    moved = [name for name, seconds in earlier["runs"] if times.get(name, seconds) != seconds]
    if (
        moved
        or earlier["runs"][0][0] not in times
        or out.read_json(RUN)["map"]["digest"] != same_map
    ):
        raise InputError(
            f"{out} holds a timeline that begins with another run, or lies on another map. "
            "Choose another --out, or remove it."
        )


def _latest_names(out: Folder, members: Sequence[Member]) -> KeptStates | None:
    if (kept := KeptStates.of_run(out)) is None:
        return None
    alike = [one.states for one in members if one.states and one.states.digest == kept.digest]
    latest = max([kept, *alike], key=lambda states: states.named_at)
    return kept if latest is kept else latest.copy(out / MAP)


def _build(
    out: Folder, members: list[Member], clocked: bool, joined: Record, states: KeptStates | None
) -> None:
    facts, key, ledger = summaries.run_facts(members), joined["key"], Ledger(out)
    if not clocked and any(one.clock for one in members):
        warn(OUT_OF_ORDER)
        facts["warnings"].append(OUT_OF_ORDER)
    journal = Journal(
        out, command="run", format_version=results.FORMAT_VERSION, joined=joined, **facts
    )
    for name in (RESULT, RECORDS, REPORT, VALIDATION, "figures"):
        out.remove(name)
    total = facts["frames"]["total"]
    say(f"Joining {len(members)} run(s) in {out}.")
    with journal.stage("join"), stage("Joining the runs", total, unit="frames") as advance:
        ledger.commit("map", key, StoredMap.open(members[0].folder).files(f"{MAP}/"))
        chunks = stores.join_frames(members, ledger, key, advance)
    root = attributes(members[0].folder, RESULT) | {
        "finished": False,
        "sources": facts["inputs"]["sources"],
        "chunk_frames": chunks.frames,
        "n_chunks": len(chunks),
        "identity": facts["identity"],
        "key": key,
    }
    out.write(*group_file(RESULT, root))
    with journal.stage("summary"), stage("Profiles and dynamics", total, unit="frames") as advance:
        bare = summarise(out, None, seed=facts["settings"]["seed"], progress=advance)
        (s := summaries.completed(bare, members, clocked)).save(out)
        longest = max(members, key=lambda one: one.summary.n_frames).folder
        signal = ((name, longest.read(name)) for name in longest.files(KEPT))
        stored = {name: checksum(out.read(name)) for name in out.files(f"{RESULT}/summary")}
        ledger.commit("summary", key, signal, stored)
    found = [at.shifted(one.seconds) for one in members for at in locations.remembered(one.folder)]
    locations.remember(out, found)
    if states:
        with journal.stage("states"), stage("Lasting states", total, unit="frames") as advance:
            stores.join_coarse(members, ledger, key)
            kept, coarse = KeptStates.of_run(out), open_coarse(out)
            assert coarse is not None
            if kept is None or kept.digest != states.digest or kept.damage():
                states.verify()
                kept = states.copy(out / MAP)
            contacts = finding.contacts_of(coarse, s, kept)
            found_facts = finding.assign(out, coarse, contacts, s, kept, facts, advance)
        journal.update(**finding.with_states(facts, found_facts))
