"""Weeks of regions with six seizures, which a warning precedes or does not."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.claims.levels import slow
from gpukit.validation.events import before_events
from gpukit.validation.tracks import DAY_S, Track

STEP_S, HOUR_S, DAYS, SEIZURES = 60.0, 3600.0, 7, 6
#: Sleep has the first six regions. The last is rare, unless it warns.
REGIONS, SLEEP_REGIONS = 20, 6
TIMES = np.arange(0, DAYS * DAY_S, STEP_S)
DAY, HOUR = (TIMES // DAY_S).astype(int), TIMES % DAY_S / HOUR_S


def at_night(rng, asleep):
    return rng.integers(DAYS, size=SEIZURES) * DAY_S + rng.uniform(0, 6 * HOUR_S, SEIZURES)


def on_one_day(rng, asleep):
    hours = 2 + 3.5 * np.arange(SEIZURES) + rng.random(SEIZURES)
    return rng.integers(DAYS) * DAY_S + HOUR_S * hours


def in_pairs(rng, asleep):
    """Two on each of three days in a row."""
    days = np.repeat(rng.integers(DAYS - 2) + np.arange(3), 2)
    return days * DAY_S + HOUR_S * (np.tile([9, 14], 3) + rng.uniform(0, 3, SEIZURES))


def at_any_time(rng, asleep):
    return rng.uniform(HOUR_S, DAYS * DAY_S, SEIZURES)


def from_sleep(rng, asleep):
    return rng.choice(TIMES[asleep], SEIZURES)


def week(seed, timing, varying=0.0, rhythm=0.01, naps=False, warning=False):
    """The regions, sleep and wake as states, and the onsets.

    The regions' shares vary between days by the factor exp(`varying`), with a memory of `rhythm`
    days. A `warning` takes a fifth of the hour before onsets, against 2 % otherwise.
    """
    rng = np.random.default_rng(seed)
    asleep = (rng.normal(7, 0.7, DAYS)[DAY] > HOUR) | (rng.normal(23, 0.7, DAYS)[DAY] < HOUR)
    if naps:
        asleep = slow(rng, 240, 1, len(TIMES))[:, 0] > 0.4
    onsets = np.sort(timing(rng, asleep))
    weights = np.exp(varying * slow(rng, rhythm, REGIONS - 1, DAYS))[DAY]
    weights *= (np.arange(REGIONS - 1) < SLEEP_REGIONS) == asleep[:, None]
    ends = weights.cumsum(axis=1)
    regions = (rng.random(len(TIMES))[:, None] * ends[:, -1:] > ends).sum(axis=1) + 1
    track = Track(TIMES, regions, REGIONS, STEP_S)
    chance = np.where(track.covered(onsets - HOUR_S, onsets) & warning, 0.2, 0.02)
    regions[rng.random(len(TIMES)) < chance] = REGIONS
    return track, replace(track, classes=1 + asleep, count=2), onsets


def warned(timing, seed, **kind):
    """With naps, controls are matched for state. A warning must be found in its own region."""
    track, states, onsets = week(seed, timing, **kind)
    lengths, matching = np.full(SEIZURES, 60.0), states if kind.get("naps") else None
    found = before_events(track, onsets, lengths, (HOUR_S, 10), HOUR_S, states=matching)
    astray = kind.get("warning") and REGIONS not in found.get("found", [REGIONS])
    return "cannot tell" if astray and found["verdict"] == "found" else found["verdict"]


NULLS = {
    "seizures at night": partial(warned, at_night),
    "six on one day, and days that differ": partial(warned, on_one_day, varying=0.5),
    "pairs, and days that differ": partial(warned, in_pairs, varying=0.5),
    "at any time, and days that differ": partial(warned, at_any_time, varying=0.5),
    "pairs, and a rhythm of days": partial(warned, in_pairs, varying=0.5, rhythm=2),
    "from sleep at odd hours, matched for state": partial(warned, from_sleep, naps=True),
}
PLANTED = {
    "a warning at night": partial(warned, at_night, warning=True),
    "a warning in sleep, matched for state": partial(warned, from_sleep, naps=True, warning=True),
}
