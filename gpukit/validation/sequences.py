"""The dynamics of a run's regions with their uncertainty, and the difference between two runs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.dynamics import dwelling, hierarchy, uncertainty
from gpukit.validation.inference import LEVEL
from gpukit.validation.records import Difference, Dynamics, RunComparison
from gpukit.validation.tracks import called
from gpukit.validation.verdicts import Finding, verdict_of
from gpukit.wording import percent

Sequences = list[NDArray[np.uint16]]

_DRAWS, _TAIL = 999, 1e-4
# Blocks that are shorter than this are not independent, and fewer do not show their spread.
_VISITS_A_BLOCK, _FEWEST_BLOCKS = 5, 10
# The difference in a share of the time that would matter.
_PLAIN = 0.05


def collapsed(sequences: Sequences) -> Sequences:
    """One label a visit. An invalid stretch ends a sequence."""
    chunks = [
        (labels.astype(np.uint16), numbers.astype(np.uint32))
        for labels, numbers in dynamics.collapse(dynamics.chunks_of(sequences))
    ]
    labels, numbers = map(np.concatenate, zip(*chunks, strict=True))
    return np.split(labels, np.flatnonzero(numbers[1:] != numbers[:-1]) + 1)


def _counts(sequences: Sequences, n_regions: int, lag: int) -> NDArray[np.int64]:
    counter = dynamics.LagCounter(n_regions, lag)
    for chunk in dynamics.chunks_of(sequences):
        counter.add(*chunk)
    return counter.counts[0]


def describe(
    sequences: Sequences, n_regions: int, second: int, seed: int = 0, distinct: bool = False
) -> Dynamics:
    """All that `validate` says of the transitions. Lags and lengths are in frames.

    `second` is a second in frames: groups are sought at that lag, or at the mean visit if longer.
    Noise and continua fall into groups too, so without `distinct` states there is one.
    """
    changes = collapsed(sequences)
    steps, moves = _counts(sequences, n_regions, 1), _counts(changes, n_regions, 1)
    visits = np.bincount(np.concatenate(changes), minlength=n_regions + 1)[1:]
    edges, dwells = dwelling.dwell_counts(sequences, n_regions)
    lag = max(round(steps.sum() / visits.sum()), second)
    tests = {
        (unit, own): uncertainty.chapman_kolmogorov(labels, own, seed)
        for unit, labels, lags in (
            ("frames", sequences, {1, lag, 10 * lag}),
            ("changes", changes, {1}),
        )
        for own in sorted(lags)
    }
    outside = np.delete(np.arange(n_regions), uncertainty.connected(steps))
    ends = dwelling.dead_ends(steps, visits > 0)
    found: Dynamics = {
        "frames": uncertainty.spectra(sequences, n_regions, seed),
        "changes": uncertainty.spectra(changes, n_regions, seed),
        # Regions that a smoothed Markov chain passes through fail this test too.
        "markov": [
            {"unit": unit, "lag": own, "error": test.error, "p": test.p, "verdict": "cannot tell"}
            for (unit, own), test in tests.items()
            if test
        ],
        "bits_a_frame": dwelling.entropy_rate(steps),
        "bits_a_change": dwelling.entropy_rate(moves),
        "dwell_edges": edges,
        "dwell_counts": dwells,
        "never_visited": np.flatnonzero(visits == 0) + 1,
        "unconnected": outside[visits[outside] > 0] + 1,
        "never_left": np.array(ends["never_left"]),
        "never_entered": np.array(ends["never_entered"]),
    }
    if (later := _counts(sequences, n_regions, lag)).any():
        groups = hierarchy.metastable_groups(later)
        groups = groups if distinct else groups.clip(max=1)
        found["hierarchy"] = {
            "lag": lag,
            "metastable": groups,
            "staying": later[groups[:, None] == groups].sum() / later.sum(),
            "information": hierarchy.information(later),
            "bottleneck": hierarchy.bottleneck(later, seed),
        }
    return found


def compare(
    ours: Sequences,
    theirs: Sequences,
    n_regions: int,
    seed: int = 0,
    names: Sequence[str] = (),
    doubt: str = "",
) -> RunComparison:
    """Occupancy (K,), and each transition's share of all changes (K, K), in two runs.

    The classes are regions, or states with `names`. With a reason to `doubt`, nothing is found.
    """
    frames, moves = [], []
    for run in (ours, theirs):
        changes = collapsed(run)
        count = int(np.clip(sum(map(len, changes)) // _VISITS_A_BLOCK, 1, uncertainty.BLOCKS))
        blocks = np.array_split(np.concatenate(run), count)
        frames.append(np.array([np.bincount(b, minlength=n_regions + 1)[1:] for b in blocks]))
        moves.append(uncertainty.block_counts(changes, 1, n_regions)[:, 0])
    enough = min(map(len, frames)) >= _FEWEST_BLOCKS
    occupancy, transitions = (_difference(counts, seed, enough) for counts in (frames, moves))
    if doubt := doubt or "one of the two has too few visits" * (not enough):
        for part in (occupancy, transitions):
            part["found"] = part["found"][:0]
    gaps, differing = occupancy["ours"] - occupancy["theirs"], occupancy["found"].ravel() - 1
    row = max(differing if len(differing) else range(n_regions), key=lambda n: abs(gaps[n]))
    powerful = not doubt and np.abs([occupancy["low"], occupancy["high"]]).max() < _PLAIN
    finding = Finding(
        verdict=verdict_of(len(differing) > 0, bool(powerful)), effect=gaps[row],
        low=occupancy["low"][row], high=occupancy["high"][row],
        measure=f"The clearest change is in {called(names, row)}, with "
        f"{percent(occupancy['ours'][row])} of the time here and "
        f"{percent(occupancy['theirs'][row])} there, a difference",
        null="resampled blocks of each run",
        caveat="another gain or reference, other hours of the day, or a fit to only one of the two",
    )  # fmt: skip
    if finding["verdict"] == "cannot tell":
        finding["reason"] = doubt or "the runs are too short to show a modest difference"
    return RunComparison(
        enough=enough, occupancy=occupancy, transitions=transitions, finding=finding,
        verdict=finding["verdict"],
    )  # fmt: skip


def _difference(runs: list[NDArray[np.int64]], seed: int, enough: bool) -> Difference:
    """The shares in two `runs` of blocks of counts, and a 95 % interval for each difference.

    `found` are those, numbered from 1, that differ at the level of the whole family. Without
    `enough` blocks there are none, and no interval.
    """
    from scipy.stats import norm, t

    used = sum(counts.sum(axis=0) for counts in runs) > 0

    def shares(counts: NDArray[np.number]) -> NDArray[np.float64]:
        return np.divide(counts, max(counts.sum(), 1), dtype=float)

    ours, theirs = (shares(counts.sum(axis=0)) for counts in runs)
    first, second = (
        np.array(list(map(shares, uncertainty.resampled(counts[:, used], _DRAWS, [seed, number]))))
        for number, counts in enumerate(runs)
    )
    low, high, spread = np.zeros((3, *ours.shape))
    # The spread of few blocks is itself uncertain, most of all in the tail that a family tests.
    n, seen = max(min(map(len, runs)), 2), (ours - theirs)[used]
    wider = t.isf(_TAIL, n - 1) / norm.isf(_TAIL) * np.sqrt(n / (n - 1))
    draws, tails = seen + wider * (first - second - seen), [LEVEL / 2, 1 - LEVEL / 2]
    low[used], high[used] = np.quantile(draws, tails, axis=0)
    # A single count is the least that two samples can be told apart by.
    spread[used] = np.hypot(draws.std(axis=0), 1 / max(min(counts.sum() for counts in runs), 1))
    largest = (np.abs(draws - seen) / spread[used]).max(axis=1, initial=0)
    found = np.argwhere(np.abs(ours - theirs) > np.quantile(largest, 1 - LEVEL) * spread) + 1
    if not enough:
        low, high, found = low * np.nan, high * np.nan, found[:0]
    return {"ours": ours, "theirs": theirs, "low": low, "high": high, "found": found}
