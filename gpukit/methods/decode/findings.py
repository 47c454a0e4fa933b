"""What `gpukit decode` claims, from arrays."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from gpukit.decoding.following import BLOCKS, Following
from gpukit.decoding.schedule import Schedule
from gpukit.methods.weighing import Floats, too_few, weighed
from gpukit.validation.inference import LEVEL
from gpukit.validation.verdicts import Finding

# Effects that matter: so much of the way from chance to no errors, and so high an r.
_KAPPA, _R = 0.3, 0.2
_FAST_SHARE = 0.25


def confounding(schedule: Schedule) -> str:
    """The obstacle, if the classes follow the passing of time."""
    return schedule.confounded * (
        f"the trials come in only {schedule.n_blocks} blocks, so a drift or a step in gain would "
        "look the same"
    )


def decoded(measure: str, score: float, nulls: Floats, p: float, schedule: Schedule) -> Finding:
    """Whether the balanced accuracy `score` beats those of the `schedule`'s moved labels."""
    counts = np.bincount(schedule.classes)
    chance, n = 1 / len(counts), len(counts) ** 2 / (1 / counts).sum()
    # Folds share their training trials, so the scores scatter more than those of n coins.
    n = min(n, chance * (1 - chance) / max(nulls.var(), 1e-9)) if len(nulls) > 1 else n
    n = min(n, schedule.n_blocks) if schedule.confounded else n
    low, high = stats.beta.ppf([LEVEL / 2, 1 - LEVEL / 2], n * score + 0.5, n * (1 - score) + 0.5)
    return weighed(
        f"{measure}, where chance is {chance:.0%}",
        (score, min(low, score), max(high, score)),
        f"labels moved among neighbouring {'blocks' if schedule.blocked else 'trials'}",
        "anything else that goes with the classes, such as movement or muscle",
        p=p,
        found=p <= LEVEL and score > chance,
        absent=high < chance + _KAPPA * (1 - chance),
        obstacle=confounding(schedule) or too_few(len(nulls), "--permutations"),
    )


def followed(names: Sequence[str], found: Following) -> list[Finding]:
    """For each target, whether the filter follows what it does within blocks of time."""
    findings = []
    for name, r, low, high, p, fast in zip(names, *vars(found).values(), strict=True):
        reason = "the target changes so slowly that a drift would look the same"
        if fast >= _FAST_SHARE:
            reason = "too few of the blocks agree"
        findings.append(
            weighed(
                f"Held-out r between {name} and its estimate, within {BLOCKS} blocks of time that "
                "each lose their trend",
                (r, low, high),
                "the target turned over in random blocks, with a linear regression standing in "
                "for the filter",
                "an artefact that goes with the target",
                p=p,
                found=p <= LEVEL and low > 0,
                absent=high < _R and fast >= _FAST_SHARE,
                reason=reason,
            )
        )
    return findings
