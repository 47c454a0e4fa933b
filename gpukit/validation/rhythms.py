"""Rhythms of states over the day and over days, and the phase at which events fall.

The cycle is the unit. Ten seizures in one night are one night's evidence, and so are its thousand
minutes of sleep; tests that count events or minutes, such as Rayleigh's, find a rhythm in anything.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.verdicts import Finding, verdict_of

Floats = NDArray[np.float64]

DAY_S = 86_400.0
FEWEST_CYCLES = 3
#: The shortest rhythm over days that daily values can show, in days.
SHORTEST_DAYS = 2.5
_DRAWS, _PHASES = 1999, 288
# The share of a day that must be valid for its own sine wave to be fitted.
_WHOLE = 0.75
# What would matter: a swing by a tenth of the time, and a locking halfway to perfect.
_SWING, _LOCKING = 0.1, 0.5
# The mean vector of a quarter of a cycle. In less, a phase is only the time since recording began.
_QUARTER = 0.9


@dataclass(frozen=True)
class Rhythm:
    """A `finding` about a cycle of `period_s`, which peaks `peak_s` after time 0.

    `cycles` were the test's units. What could not be estimated is NaN.
    """

    finding: Finding
    period_s: float
    peak_s: float
    cycles: int


def _finding(
    measure: str,
    null: str,
    caveat: str,
    sizes: tuple[float, float],
    p: float,
    matters: float,
    reason: str = "",
) -> Finding:
    """`sizes` are the effect and half its interval. With a p of NaN there was no test."""
    effect, half = sizes
    if not reason and not effect + half < matters:
        reason = f"the interval allows {matters:g}"
    finding: Finding = {
        "verdict": verdict_of(bool(p <= LEVEL), not reason),
        "measure": measure,
        "effect": effect,
        "low": float(np.maximum(effect - half, 0)),
        "high": float(np.minimum(effect + half, max(effect, 1))),
        "null": null,
        "caveat": caveat,
    }
    if np.isfinite(p):
        finding["p"] = float(p)
    if finding["verdict"] == "cannot tell":
        finding["reason"] = reason
    return finding


def _resultant(cycles: NDArray[np.complex128]) -> tuple[float, float]:
    """The length of the mean of each cycle's vector (n,), and half its 95 % interval."""
    if (n := len(cycles)) < 2:
        return float(abs(cycles[0])) if n else np.nan, np.nan
    along = (cycles * np.exp(-1j * np.angle(cycles.mean()))).real
    return float(along.mean()), float(stdtrit(n - 1, 1 - LEVEL / 2) * along.std(ddof=1) / n**0.5)


def _peak(vector: complex, period_s: float) -> float:
    return float(np.angle(vector) / (2 * np.pi) % 1 * period_s) if vector else np.nan


def over_the_day(shares: Floats, seed: int = 0) -> list[Rhythm]:
    """Whether each state keeps to the clock, against days that are each turned by a random angle.

    `shares` (n_days, n_bins, K) are NaN where a bin was not recorded. The effect is the amplitude
    of a 24-hour sine wave, as a share of the time. The p-values hold for all the states together.

    Examples
    --------
    >>> night = np.tile(np.arange(24) < 8, (5, 1))[..., None]
    >>> (rhythm,) = over_the_day(night.astype(float))
    >>> rhythm.finding["verdict"], round(rhythm.peak_s / 3600)
    ('found', 4)
    """
    seen, middles = (
        np.isfinite(shares[..., 0]),
        (np.arange(shares.shape[1]) + 0.5) / shares.shape[1],
    )
    days = np.flatnonzero(seen.mean(axis=1) >= _WHOLE)
    waves = np.column_stack([middles**0, np.cos(2 * np.pi * middles), np.sin(2 * np.pi * middles)])

    def fitted(slope: Floats) -> Floats:
        left = (shares[day] - np.outer(middles - 0.5, slope) for day in days)
        fits = [
            np.linalg.lstsq(waves[seen[d]], y[seen[d]])[0] for d, y in zip(days, left, strict=True)
        ]
        return np.reshape(fits, (len(days), 3, shares.shape[2]))

    fits, p, reason = fitted(np.zeros(shares.shape[2])), np.full(shares.shape[2], np.nan), ""
    if len(days) >= FEWEST_CYCLES:
        # A steady drift gives every day the same sawtooth, which would keep to the clock.
        fits = fitted(np.polyfit(days, fits[:, 0], 1)[0])
    vectors = fits[:, 1] + 1j * fits[:, 2]
    if len(days) >= FEWEST_CYCLES:
        turns = np.exp(2j * np.pi * np.random.default_rng(seed).random((1 + _DRAWS, len(days))))
        turns[0] = 1
        p = familywise(np.abs(turns @ vectors).round(9))
    else:
        reason = f"it needs {FEWEST_CYCLES} nearly whole days, and has {len(days)}"
    words = "amplitude", "days that are each turned by a random angle", "the ward's routine"
    return [
        Rhythm(
            _finding(*words, _resultant(own), its, _SWING, reason),
            DAY_S,
            _peak(own.sum(), DAY_S),
            len(days),
        )
        for own, its in zip(vectors.T, p, strict=True)
    ]


def daily_shares(shares: Floats) -> Floats:
    """Each day's shares (n_days, K), allowing for the hours that it lacks; NaN if it lacks many."""
    known, seen = np.ma.masked_invalid(shares), np.isfinite(shares[..., 0]).sum(axis=1)
    usual = known.mean(axis=0)
    daily = ((known - usual).mean(axis=1) + usual.mean(axis=0)).filled(np.nan)
    return np.where(seen[:, None] >= np.median(seen[seen > 0]) / 2, daily, np.nan)


def over_days(daily: Floats, seed: int = 0) -> list[Rhythm]:
    """Each state's strongest rhythm of several days, against days that only follow their last.

    `daily` (n_days, K) is NaN for a day that is missing. Only periods that fit three times are
    tried. The p-values allow for that search, and for all the states.

    Examples
    --------
    >>> weekly = 0.3 + 0.1 * np.sin(2 * np.pi * np.arange(28) / 7)
    >>> round(over_days(weekly[:, None])[0].period_s / DAY_S)
    7
    """
    days, k = np.flatnonzero(np.isfinite(daily[:, 0])), daily.shape[1]
    words = "amplitude", "days that only follow the day before", "changes of medication"
    n, least = len(days), int(np.ceil(FEWEST_CYCLES * SHORTEST_DAYS))
    if n < least:
        reason = f"it needs {least} days, and has {n}"
        return [
            Rhythm(_finding(*words, (np.nan, np.nan), np.nan, _SWING, reason), np.nan, np.nan, 0)
        ] * k
    # Importing it takes a second, which every report and the viewer would pay.
    from scipy.signal import lfilter

    span = days[-1] - days[0] + 1
    freqs = np.arange(FEWEST_CYCLES / span, 1 / SHORTEST_DAYS + 1e-9, 1 / (8 * span))
    trend = np.column_stack([days**0, days])
    detrend = np.eye(n) - trend @ np.linalg.pinv(trend)
    angles = 2 * np.pi * freqs[:, None] * (days + 0.5)
    waves = detrend @ np.stack([np.cos(angles), np.sin(angles)], axis=2)
    axes, next_day = np.linalg.qr(waves)[0], np.diff(days) == 1

    def peaks(series: Floats) -> tuple[Floats, Floats]:
        """Power (m, n_freqs) over that of each series' first-order model, and its memory."""
        left = series @ detrend
        total = np.square(left).sum(axis=1) + 1e-18
        memory = ((left[:, 1:] * left[:, :-1])[:, next_day].sum(axis=1) / total).clip(0)[:, None]
        red = (1 - memory**2) / (1 - 2 * memory * np.cos(2 * np.pi * freqs) + memory**2)
        return np.square(left @ axes).sum(axis=2).T / total[:, None] / red, memory[:, 0]

    found, noise = [], np.random.default_rng(seed).normal(size=(_DRAWS, 30 + days[-1] + 1))
    for series, power, memory in zip(daily[days].T, *peaks(daily[days].T), strict=True):
        # A short series shows less memory than it has.
        copies = lfilter([1], [1, -min(memory + (2 + 4 * memory) / n, 0.95)], noise)[:, 30 + days]
        p = (1 + np.sum(peaks(copies)[0].max(axis=1) >= power.max())) / (1 + _DRAWS)
        wave, period_s = waves[power.argmax()], DAY_S / freqs[power.argmax()]
        fit = np.linalg.lstsq(wave, series @ detrend)[0]
        error = np.sqrt(np.square(series @ detrend - wave @ fit).sum() / (n - 4) * 2 / n)
        sizes = float(np.hypot(*fit)), float(stdtrit(n - 4, 1 - LEVEL / 2) * error)
        finding = _finding(*words, sizes, min(p * k, 1), _SWING)
        found.append(
            Rhythm(
                finding,
                period_s,
                _peak(complex(*fit), period_s),
                int(span * DAY_S / period_s + 1e-6),
            )
        )
    return found


def phase_of_events(
    onsets: Floats, recorded: Floats, period_s: float = DAY_S, families: int = 1, seed: int = 0
) -> Rhythm:
    """Whether events keep to one phase of a cycle that begins at time 0.

    Each cycle with events gives one vector. In the null, its events move together to a random place
    within the time that was `recorded` (n, 2) in that cycle. The effect runs from 0, for no more
    locking than those hours imply, to 1. The p-value holds for so many `families` of events.

    Examples
    --------
    >>> week = np.array([[0, 7 * DAY_S]])
    >>> phase_of_events(DAY_S * np.arange(6) + 7200, week).finding["verdict"]
    'found'
    >>> phase_of_events(7200 + 60 * np.arange(6.0), week).finding["verdict"]
    'cannot tell'
    """
    step = period_s / _PHASES
    n_cycles = int(max(recorded.max(), onsets.max(initial=0)) // period_s) + 1
    counts = np.bincount((onsets // step).astype(int), minlength=n_cycles * _PHASES)
    middles = (np.arange(len(counts)) + 0.5) * step
    begun, ended = (np.searchsorted(np.sort(ends), middles) for ends in recorded.T)
    open_ = ((begun > ended) | (counts > 0)).reshape(n_cycles, _PHASES)
    phasors, rng = np.exp(2j * np.pi * middles[:_PHASES] / period_s), np.random.default_rng(seed)
    total, vectors, expected = np.zeros(1 + _DRAWS, complex), [], []
    for own, hours in zip(counts.reshape(n_cycles, _PHASES), open_, strict=True):
        if own.any():
            # Entry s is the cycle's vector once its events have moved s recorded steps on.
            moved = (
                np.fft.ifft(np.fft.fft(own[hours]).conj() * np.fft.fft(phasors[hours])) / own.sum()
            )
            expected.append(phasors[hours].mean())
            vectors.append(moved[0] - expected[-1])
            total += moved[np.append(0, rng.integers(len(moved), size=_DRAWS))] - expected[-1]
    p, reason = min(np.mean(np.abs(total) >= abs(total[0]) - 1e-9) * families, 1), ""
    if len(vectors) < FEWEST_CYCLES:
        p, reason = np.nan, f"it needs events in {FEWEST_CYCLES} cycles, and has {len(vectors)}"
    elif (narrowness := np.abs(expected).mean()) > 1 - _LOCKING:
        p, reason = p if narrowness < _QUARTER else np.nan, "too little of each cycle was recorded"
    null = "each cycle's events moved together within its recorded time"
    caveat = "that the events follow a state, such as sleep, or that more are noticed by day"
    finding = _finding("locking", null, caveat, _resultant(np.array(vectors)), p, _LOCKING, reason)
    return Rhythm(
        finding, period_s, _peak(np.sum(vectors) + np.sum(expected), period_s), len(vectors)
    )
