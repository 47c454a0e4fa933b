"""What a timeline takes from its runs' own records, since the recordings are not at hand."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpukit.embedding import Audit
from gpukit.methods.statemap.joining.members import Member
from gpukit.methods.statemap.novelty import MOST_LISTED
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.summary_store import Summary
from gpukit.methods.statemap.tracks import FOLLOWING
from gpukit.store.arrays import attributes
from gpukit.store.records import Ledger, Record, digest

#: Where a timeline's map is from, if it was fitted to one of its own runs.
FROM_A_MEMBER = "one of these runs"
_OF_ONE = "Of one of the joined runs: "


def sources_of(members: Sequence[Member]) -> list[str]:
    """The files' names, each after its run's number if two would otherwise be the same."""
    names = [(n, name) for n, one in enumerate(members, 1) for name in one.summary.sources]
    alike = len({name for _, name in names}) < len(names)
    return [f"run {n}/{name}" if alike else name for n, name in names]


def audit_of(members: Sequence[Member]) -> Audit:
    records = (
        Ledger(one.folder).read(f"place/{index}") or {}
        for one in members
        for index in range(attributes(one.folder, RESULT)["n_chunks"])
    )
    return sum((Audit(**record.get("audit", {})) for record in records), Audit())


def run_facts(members: Sequence[Member]) -> Record:
    """For run.json."""
    runs = [one.run for one in members]
    inputs = [run["inputs"] for run in runs]
    content = digest([own["digest"] for own in inputs], [one.seconds for one in members])
    novel = [
        (start + one.seconds, length)
        for one in members
        for start, length in one.run["novel"]["stretches"]
    ]
    # The run that made the map knows best how it was made.
    lead = next((run for run in runs if run["map"]["fitted"]), runs[0])
    return {
        "identity": lead["identity"] | {"inputs": content, "map": lead["map"]["digest"]},
        "inputs": inputs[0]
        | {
            "sources": sources_of(members),
            "digest": content,
            **{key: sum(own[key] for own in inputs) for key in ("duration_s", "n_segments")},
            "excluded": {name: why for own in inputs for name, why in own["excluded"].items()},
            "absent": list(dict.fromkeys(name for own in inputs for name in own["absent"])),
        },
        **{key: lead[key] for key in ("settings", "backend", "resources")},
        "map": lead["map"] | {"fitted": False, "from": lead["map"]["from"] or FROM_A_MEMBER},
        "frames": {key: sum(run["frames"][key] for run in runs) for key in ("total", "valid")},
        "novel": {
            "threshold": lead["novel"]["threshold"],
            **{key: sum(run["novel"][key] for run in runs) for key in ("frames", "n_stretches")},
            "stretches": sorted(sorted(novel, key=lambda one: -one[1])[:MOST_LISTED]),
        },
        "masked_s": dict(sum((Counter(run["masked_s"]) for run in runs), Counter())),
        "audit": audit_of(members).summary(),
        "warnings": list(
            dict.fromkeys(
                text if text.startswith((FOLLOWING, _OF_ONE)) else _OF_ONE + text
                for run in runs
                for text in run["warnings"]
            )
        ),
    }


def completed(s: Summary, members: Sequence[Member], clocked: bool) -> Summary:
    """`s`, which was made of the joined frames alone, with files, events and traces."""
    own, first = [one.summary for one in members], members[0].summary
    labels = list(dict.fromkeys(label for one in own for label in one.event_labels))
    events = []
    for one in members:
        codes = np.array([labels.index(label) for label in one.summary.event_labels], float)
        onset, length, code = one.summary.events.T
        events.append(np.column_stack([onset + one.seconds, length, codes[code.astype(int)]]))
    placed = max(own, key=lambda one: int(np.isfinite(one.positions).sum()))
    return replace(
        s,
        anatomy=max(own, key=lambda one: sum(map(bool, one.anatomy))).anatomy,
        positions=placed.positions,
        parts=np.vstack([np.add(m.summary.parts, [m.seconds, 0, m.sources, 0]) for m in members]),
        clocks=[clock if clocked else None for one in own for clock in one.clocks],
        stored=[at for one in own for at in one.stored or one.parts[:, 3].tolist()],
        events=np.vstack(events),
        event_labels=labels,
        **_typical(members),
        **{name: getattr(first, name) for name in ("shown", "opening", "opening_time")},
        **{name: getattr(first, name) for name in ("change", "change_time")},
    )


def _typical(members: Sequence[Member]) -> Record:
    """Each region's typical visits, with their traces, from the run that is in it longest."""
    best = np.argmax([one.summary.frames_in for one in members], axis=0)
    shape = members[0].summary.excerpts.shape[1:]
    parts, count = [], 0
    for n, one in enumerate(members):
        s = one.summary
        kept = best[s.typical[:, 0] - 1] == n
        drawn = kept[s.excerpt_of] & (s.excerpts.shape[1:] == shape)
        parts.append(
            (
                np.add(s.typical[kept], [0, one.frames, 0]),
                s.typical_time[kept] + one.seconds,
                count + (kept.cumsum() - 1)[s.excerpt_of[drawn]],
                np.add(s.excerpt_axis[drawn], [one.seconds, 0]),
                s.excerpts[drawn].reshape(int(drawn.sum()), *shape),
            )
        )
        count += int(kept.sum())
    typical, times, of, axes, excerpts = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(typical[:, 0], kind="stable")
    of = np.argsort(order)[of]
    shown = np.argsort(of)
    return {
        "typical": typical[order],
        "typical_time": times[order],
        "traced": np.array([members[n].summary.traced[row] for row, n in enumerate(best)]),
        "excerpt_of": of[shown],
        "excerpt_axis": axes[shown],
        "excerpts": excerpts[shown],
    }
