"""Why a channel is left out: words for the user, and a cause for the code to act on."""

from dataclasses import dataclass
from enum import Enum, auto


class Cause(Enum):
    """What is not `NOT_NEURAL` or a `SLEEP_SENSOR` may still be a brain's signal."""

    NOT_NEURAL = auto()
    # Earlier versions kept these as brain channels, so a run that is under way may have them.
    SLEEP_SENSOR = auto()
    TOO_SLOW = auto()
    DEAD = auto()
    # Marked bad, a copy of another, or carrying stimulation.
    FAULTY = auto()
    UNWANTED = auto()


@dataclass(frozen=True)
class Exclusion:
    """`text` is what `Recording.excluded` shows."""

    cause: Cause
    text: str


MARKED_BAD = Exclusion(Cause.FAULTY, "marked bad")


def not_neural(what: str, cause: Cause = Cause.NOT_NEURAL) -> Exclusion:
    return Exclusion(cause, f"not neural: {what}")
