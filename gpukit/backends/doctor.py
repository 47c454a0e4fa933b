"""Every back end and device that this machine has, each checked against float64 on the CPU."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gpukit.backends import choice
from gpukit.backends.accelerator import Unavailable
from gpukit.backends.check import compare


@dataclass(frozen=True)
class Diagnosis:
    """One device of a back end. `detail` describes it, or gives the cause and the remedy."""

    backend: str
    verdict: Literal["ok", "absent", "broken", "wrong"]
    detail: str
    findings: tuple[str, ...] = ()


def examine() -> Iterator[Diagnosis]:
    """The diagnoses, as each is made."""
    for name in choice.NAMES:
        try:
            devices = choice.devices(name)
        except Unavailable as problem:
            yield Diagnosis(name, "absent" if problem.absent else "broken", str(problem))
        else:
            yield from (_examine(name, device) for device in devices)


def _examine(name: str, device: str) -> Diagnosis:
    try:
        backend = choice.start(name, device)
        with choice.explained(name, device):
            findings = compare(backend)
    except Unavailable as problem:
        return Diagnosis(name, "broken", str(problem))
    passed = all(finding.passed for finding in findings)
    lines = tuple(f"{finding}{'' if finding.passed else ' FAILED'}" for finding in findings)
    return Diagnosis(name, "ok" if passed else "wrong", backend.describe(), lines)
