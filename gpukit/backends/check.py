"""Small problems that a device must get right before it is trusted with a real one."""

from dataclasses import dataclass

from gpukit.backends.operations import OPERATIONS, Size
from gpukit.backends.protocol import Backend
from gpukit.backends.sizes import FIRST_USE
from gpukit.errors import InputError


class Mismatch(InputError):
    """A device whose answers differ from the CPU's."""


@dataclass(frozen=True)
class Agreement:
    """One operation's error against float64 on the CPU, and the most that rounding explains."""

    operation: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit

    def __str__(self) -> str:
        return f"{self.operation} {self.error:.1e} (limit {self.limit:.0e})"


def require_agreement(backend: Backend) -> None:
    """Raise `Mismatch` unless `backend` passes `compare`."""
    if failed := [str(finding) for finding in compare(backend) if not finding.passed]:
        raise Mismatch(
            f"The {backend.name} back end gives wrong answers on {backend.describe()}, so nothing "
            f"was run. It differs from the CPU in: {'; '.join(failed)}. Please report this message "
            "with the output of `gpukit doctor`, and use `--backend cpu` meanwhile."
        )


def examine(backend: Backend, operation: str, size: Size) -> Agreement | None:
    """One of `OPERATIONS` at one size, or None if the back end never does that."""
    measure, limit = OPERATIONS[operation]
    error = measure(backend, **size)
    return None if error is None else Agreement(operation, error, limit)


def compare(backend: Backend) -> list[Agreement]:
    """Every operation against the reference. Each has true inputs, so a fault shows only once."""
    return [finding for case in FIRST_USE if (finding := examine(backend, *case))]
