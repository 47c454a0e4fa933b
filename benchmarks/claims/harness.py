"""A kind of claim with its cases, and the rates at which it is made."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from scipy.stats import binom

from gpukit.validation.inference import LEVEL
from gpukit.validation.verdicts import Verdict

#: From a seed to what the product says of the data that the seed makes.
Case = Callable[[int], Verdict]
Tallies = dict[str, Counter[Verdict]]

#: The first seed of the reported figures. Tests and development use lower ones.
FIRST_SEED = 1_000_000
MOST_FALSE, LEAST_POWER = 0.1, 0.8
# A null stands out if a true rate of `LEVEL` gives as many false claims less often than this.
_CHANCE = 0.01


@dataclass(frozen=True)
class Claim:
    """One kind of claim: `nulls` in which it is false, and `planted` effects that make it true.

    The `cases` are spread evenly over the nulls, and `planted_cases` over the effects. The short
    form takes `short` of each null and effect.
    """

    name: str
    nulls: Mapping[str, Case]
    planted: Mapping[str, Case] = field(default_factory=dict)
    cases: int = 100
    planted_cases: int = 40
    short: int = 1


@dataclass(frozen=True)
class Outcome:
    """The verdicts on each null and each planted effect, and the CPU seconds that they took."""

    name: str
    nulls: Tallies
    planted: Tallies
    seconds: float

    def faults(self) -> list[str]:
        """The targets that are missed. A few cases miss one only if chance cannot be the cause."""
        false, n = _found(self.nulls)
        faults = [f"false in {false} of {n}"] * (false > MOST_FALSE * n and not _few(false, n))
        for null, tally in self.nulls.items():
            if _unlikely(tally["found"], tally.total()):
                faults.append(f"{null} stands out")
        true, n = _found(self.planted)
        if true < LEAST_POWER * n and not _few(n - true, n):
            faults.append(f"found in only {true} of {n}")
        return faults

    def rows(self) -> Iterator[str]:
        """Lines of the table that `HEADER` begins."""
        for kind, tallies in (("null", self.nulls), ("planted", self.planted)):
            whole = {f"**every {kind} case**": sum(tallies.values(), Counter[Verdict]())}
            for case, tally in (tallies | whole if len(tallies) > 1 else tallies).items():
                shares = (f"{tally[verdict] / tally.total():.0%}" for verdict in _VERDICTS)
                yield f"| {self.name} | {kind} | {case} | {tally.total()} | {' | '.join(shares)} |"


_VERDICTS: tuple[Verdict, ...] = ("found", "not found", "cannot tell")
HEADER = f"| claim | truth | case | cases | {' | '.join(_VERDICTS)} |\n{'| --- ' * 7}|"


def measure(claim: Claim, short: bool = False, first_seed: int = FIRST_SEED) -> Outcome:
    """Run the cases of `claim`. No two of its nulls, or of its effects, share a seed."""

    def tallies(cases: Mapping[str, Case], total: int) -> Tallies:
        each = claim.short if short else math.ceil(total / max(len(cases), 1))
        return {
            name: Counter(case(first_seed + 1000 * number + n) for n in range(each))
            for number, (name, case) in enumerate(cases.items())
        }

    began = time.process_time()
    nulls, planted = tallies(claim.nulls, claim.cases), tallies(claim.planted, claim.planted_cases)
    return Outcome(claim.name, nulls, planted, time.process_time() - began)


def _found(tallies: Tallies) -> tuple[int, int]:
    return sum(t["found"] for t in tallies.values()), sum(t.total() for t in tallies.values())


def _unlikely(errors: int, n: int) -> bool:
    return bool(binom.sf(errors - 1, n, LEVEL) < _CHANCE)


def _few(errors: int, n: int) -> bool:
    return n < 20 and errors < n and not _unlikely(errors, n)
