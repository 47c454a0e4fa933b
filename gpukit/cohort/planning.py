"""What a cohort will need: the plans of its participants, added up."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from gpukit.cohort.job import participants_of
from gpukit.cohort.settings import PLANNED
from gpukit.engine.options import Asked, flag
from gpukit.errors import InputError
from gpukit.methods.statemap.needs import needs_of
from gpukit.methods.statemap.planning import Plan, make_plan
from gpukit.progress import duration, printable, showing, stage
from gpukit.store.folder import Folder

# Recordings whose sizes lie within this factor are taken to cost alike, so only one is measured.
_ALIKE = 1.3


@dataclass(frozen=True)
class CohortPlan(Plan):
    """Times and disk are sums, and memory is the most that one run takes.

    `participants` gives each one's seconds, 0 if it is finished, or the cause of its failure.
    """

    participants: dict[str, float | str]

    def __str__(self) -> str:
        lines = [f"Cohort:  {len(self.participants):,} participants, one after another"]
        for name, own in self.participants.items():
            said = (
                f"will fail. {own}"
                if isinstance(own, str)
                else duration(own)
                if own
                else "finished"
            )
            lines.append(f"  {name}: {said}")
        return "\n".join([*lines, super().__str__()])


def cohort_root(inputs: object, cohort: bool | None, asked: Asked) -> Path | None:
    """The folder that `inputs` names, if it is to be planned as a cohort."""
    if flags := [flag(name) for name in PLANNED if name in asked]:
        if cohort is False:
            raise InputError(f"{flags[0]} is for a cohort, which --no-cohort rules out.")
        cohort = True
    only = inputs[0] if isinstance(inputs, list | tuple) and len(inputs) == 1 else inputs
    if not isinstance(only, str | os.PathLike):
        if cohort:
            raise InputError("A cohort is one folder, with a folder for each participant.")
        return None
    root = Path(only).expanduser().absolute()
    if cohort is None:
        cohort = sum(path.is_dir() for path in root.glob("sub-*")) > 1
    return root if cohort else None


def plan_cohort(root: Path, out: Folder | None, asked: Asked) -> CohortPlan:
    """Measure on this machine, writing nothing."""
    everyone = participants_of(root, out or Folder(root / "derivatives/gpukit"), asked, True)
    measured: dict[tuple[int, ...], Plan] = {}
    plans: list[Plan] = []
    each: dict[str, float | str] = {}
    with stage("Measuring", len(everyone), unit="participants") as advance, showing(False):
        for one in everyone:
            try:
                request = one.request()
                frames, features = request.chunks.n_frames, request.source.space.n_features
                rate = getattr(request.source.recording, "sfreq", 1)
                kind = tuple(round(math.log(size, _ALIKE)) for size in (frames, features, rate))
                if kind not in measured:
                    measured[kind] = make_plan(request, one.folder)
            except (InputError, OSError) as error:
                each[printable(one.name)] = one.cause(error)
            else:
                needs, left = needs_of(request), out is None or one.status != "finished"
                own = replace(measured[kind], frames=frames, features=features)
                own = replace(
                    own, disk_bytes=needs.disk * left, peak_disk_bytes=needs.peak_disk * left
                )
                plans.append(own if left else replace(own, seconds=0.0, stages={}))
                each[printable(one.name)] = plans[-1].seconds
            advance(1)
    if not plans:
        name, cause = next(iter(each.items()))
        raise InputError(f"No participant in {root} can be run. {name}: {cause}")
    stages: Counter[str] = Counter()
    for own in plans:
        stages.update(own.stages)
    disk = sum(own.disk_bytes for own in plans)
    return CohortPlan(
        seconds=round(sum(own.seconds for own in plans), 1),
        memory_bytes=max(own.memory_bytes for own in plans),
        disk_bytes=disk,
        peak_disk_bytes=disk + max(own.peak_disk_bytes - own.disk_bytes for own in plans),
        free_disk_bytes=(out or Folder(".")).free_bytes(),
        frames=sum(own.frames for own in plans),
        features=max(own.features for own in plans),
        train_size=max(own.train_size for own in plans),
        workers=plans[0].workers,
        backend=plans[0].backend,
        stages={name: round(seconds, 1) for name, seconds in stages.items()},
        participants=each,
    )
