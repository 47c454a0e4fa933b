"""How the approximate search compared with the exact one, on a random sample of frames."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Audit:
    """Sums, so that the audits of chunks add up to that of a run."""

    # Frames that were also placed exactly.
    frames: int = 0
    # The sum over them of the exact affinity that fell on the neighbours found.
    affinity: float = 0.0
    # Those that lie within one map unit of their exact place.
    same_place: int = 0
    chunks: int = 0
    # Chunks that were searched again with a longer shortlist, or exactly.
    tightened: int = 0

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def summary(self) -> dict[str, float | int | bool | None]:
        """The shares are None where every search was exact, so that nothing was audited."""
        return {
            "exact": not self.frames,
            "frames_audited": self.frames,
            "affinity_kept": self.affinity / self.frames if self.frames else None,
            "same_place": self.same_place / self.frames if self.frames else None,
            "chunks": self.chunks,
            "chunks_tightened": self.tightened,
        }
