"""Small problems that a device must get right before it is trusted with a real one."""

from dataclasses import dataclass

from gpukit.backends.operations import OPERATIONS, Size
from gpukit.backends.protocol import Backend
from gpukit.errors import InputError

_SEARCH = {"frames": 41, "references": 1160, "features": 66, "k": 200}
_SIGNAL = {"channels": 11, "samples": 1201, "bands": 6}
# Between them these launch every kernel, ours and CuPy's, that a run will.
_SIZES: list[tuple[str, Size]] = [
    ("copies", {"rows": 41, "columns": 7}),
    ("wavelets", _SIGNAL),
    ("wavelet frames", _SIGNAL | {"samples": 61, "bands": 12}),
    ("frames", {"frames": 41, "features": 66}),
    ("divergence", {"frames": 41, "references": 1160, "features": 66}),
    ("euclidean neighbours", _SEARCH),
    ("kl neighbours", _SEARCH),
    ("default search", _SEARCH | {"features": 131}),
    ("affinities", {"frames": 41, "k": 200}),
    ("places", {"frames": 41, "points": 1160, "k": 200}),
    ("t-SNE forces", {"points": 301}),
    ("products", {"batch": 3, "rows": 17, "length": 33, "dtype": "float64"}),
    ("phase moduli", {"batch": 3, "channels": 5, "trials": 9, "dtype": "float32"}),
    ("phase moduli", {"batch": 3, "channels": 5, "trials": 9, "dtype": "float64"}),
    ("curve distances", {"batch": 3, "channels": 5, "length": 9, "lags": 3}),
]


class Mismatch(InputError):
    """A device whose answers differ from the CPU's."""


@dataclass(frozen=True)
class Finding:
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


def examine(backend: Backend, operation: str, size: Size) -> Finding | None:
    """One of `OPERATIONS` at one size, or None if the back end never does that."""
    measure, limit = OPERATIONS[operation]
    error = measure(backend, **size)
    return None if error is None else Finding(operation, error, limit)


def compare(backend: Backend) -> list[Finding]:
    """Every operation against the reference. Each has true inputs, so a fault shows only once."""
    return [finding for case in _SIZES if (finding := examine(backend, *case))]
