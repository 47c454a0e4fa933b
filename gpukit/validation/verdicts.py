"""The three answers that a test can give, and the sentence that states one."""

import math
from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

Verdict = Literal["found", "not found", "cannot tell"]


class Finding(TypedDict):
    """One claim, with all that a reader needs to weigh it.

    `measure` names the `effect`, whose 95 % interval is `low` to `high`. `null` is what the effect
    was tested against, `caveat` what that null does not rule out, and `reason` why the test cannot
    tell.
    """

    verdict: Verdict
    measure: str
    effect: float
    low: float
    high: float
    null: str
    caveat: str
    p: NotRequired[float]
    reason: NotRequired[str]


def verdict_of(significant: bool, powerful: bool) -> Verdict:
    """A failed test shows an absence only if it would have seen an effect that matters."""
    return "found" if significant else "not found" if powerful else "cannot tell"


def overall(findings: Iterable[Finding]) -> Verdict:
    """The verdict on "any of these"."""
    verdicts = {finding["verdict"] for finding in findings}
    return verdict_of("found" in verdicts, verdicts == {"not found"})


def stated(finding: Finding, form: str = ".2g") -> str:
    """`finding` in words, its effect first. `form` is the format of its numbers."""
    if math.isnan(finding["effect"]):
        return f"{finding['measure']}: {finding['verdict']}, since {finding['reason']}."
    effect, low, high = (format(finding[key], form) for key in ("effect", "low", "high"))  # type: ignore[literal-required]
    interval = "no interval" if math.isnan(finding["low"]) else f"95 % interval {low} to {high}"
    lead = f"{finding['measure']}: {effect} ({interval})."
    null = finding["null"] + (f" (p = {finding['p']:.2g})" if "p" in finding else "")
    if finding["verdict"] == "found":
        return f"{lead} Found, against {null}. This does not rule out {finding['caveat']}."
    if finding["verdict"] == "not found":
        return f"{lead} Not found, against {null}."
    return f"{lead} Cannot tell, against {null}: {finding.get('reason', 'the test has no power')}."
