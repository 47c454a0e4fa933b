from types import SimpleNamespace

import numpy as np
import pytest

from gpukit.methods.statemap.page import stay
from gpukit.methods.statemap.states.days import Days
from gpukit.methods.statemap.states.names import Naming
from gpukit.methods.statemap.states.rhythms import Rhythms
from gpukit.states import BOUT
from gpukit.validation.rhythms import DAY_S, over_days, over_the_day, phase_of_events

HOUR = 3600


def found(rhythms):
    return any(one.finding["verdict"] == "found" for one in rhythms)


@pytest.mark.parametrize("hours", [24, 8])
def test_neither_clusters_nor_the_recorded_hours_make_a_phase(hours):
    rng, false = np.random.default_rng(0), 0
    recorded = np.arange(8)[:, None] * DAY_S + [0, hours * HOUR]
    for _ in range(200):
        onsets = np.repeat(rng.uniform(0, 7.9 * DAY_S, 10), 5) + rng.uniform(0, HOUR, 50)
        false += found([phase_of_events(onsets[onsets % DAY_S < hours * HOUR], recorded)])
    assert false <= 20


def test_a_planted_phase_is_found_where_it_lies():
    rng, recorded = np.random.default_rng(1), np.array([[0, 10 * DAY_S]])
    onsets = DAY_S * np.arange(10) + rng.normal(15 * HOUR, 2 * HOUR, (100, 10))
    tested = [phase_of_events(own, recorded) for own in onsets]
    assert sum(found([one]) for one in tested) >= 95
    assert np.mean([one.peak_s for one in tested]) == pytest.approx(15 * HOUR, abs=600)


def test_an_absence_is_stated_only_with_enough_cycles_and_hours():
    onsets = np.random.default_rng(2).uniform(0, 30 * DAY_S, 300)
    nights = np.arange(30)[:, None] * DAY_S + [0, 4 * HOUR]
    verdicts = [
        phase_of_events(onsets, np.array([[0, 30 * DAY_S]])),
        phase_of_events(onsets[onsets % DAY_S < 4 * HOUR], nights),
        phase_of_events(onsets[onsets < 2 * DAY_S], np.array([[0, 2 * DAY_S]])),
    ]
    assert [one.finding["verdict"] for one in verdicts] == ["not found", *["cannot tell"] * 2]


@pytest.mark.parametrize(("hours", "verdict"), [(1, "cannot tell"), (8, "found")])
def test_a_phase_needs_more_than_an_hour_of_each_day(hours, verdict):
    recorded = np.arange(6)[:, None] * DAY_S + [0, hours * HOUR]
    assert phase_of_events(recorded[:, 0] + 60, recorded).finding["verdict"] == verdict


def test_a_drift_is_no_rhythm():
    rng = np.random.default_rng(3)
    ramps = np.linspace(0, 1, 12 * 24).reshape(12, 24, 1) + rng.normal(0, 0.02, (40, 12, 24, 1))
    assert sum(found(over_the_day(one)) for one in ramps) <= 5
    walks = np.cumsum(rng.normal(0, 0.02, (40, 24, 1)), axis=1)
    assert sum(found(over_days(one)) for one in walks) <= 5


def planted_stay():
    """From 09:00, four weeks of sleep about 03:00, longest on days 2, 9, ...; seizures follow."""
    days, rng = np.arange(28), np.random.default_rng(4)
    half = HOUR * (4 + 1.5 * np.cos(2 * np.pi * (days + 0.5 - 1.5) / 7) + rng.normal(0, 0.1, 28))
    middles = days * DAY_S + 18 * HOUR
    edges = np.r_[0, np.column_stack([middles - half, middles + half]).ravel(), 28 * DAY_S]
    visits = np.array([*zip(np.arange(57) % 2 + 1, edges, np.diff(edges), strict=False)], BOUT)
    onsets = (2 + 7 * np.arange(4)) * DAY_S + 12 * HOUR
    events = np.column_stack([onsets, [60] * 4, [0, 1, 0, 1]])
    parts = np.array([[0, 28 * DAY_S, 0, 0]])
    return SimpleNamespace(
        bouts=lambda: visits,
        days=Days(np.zeros(1), np.array([21.0 * HOUR]), 12.0 * HOUR),
        naming=Naming(("wake", "sleep")),
        summary=SimpleNamespace(events=events, event_labels=["Sz", "seizure"], parts=parts),
    )


def test_a_stays_rhythms_are_given_by_its_clock():
    rhythms = Rhythms.of(planted_stay())
    states, events = rhythms.tables().values()
    assert set(states["verdict"]) == set(events["verdict"]) == {"found"}
    assert states["peak_hour"][:2] == pytest.approx([15, 3], abs=0.1)
    # The first Fourier term of a square wave that is up for a third of the day.
    assert states["amplitude"][1] == pytest.approx(2 / np.pi * np.sin(np.pi / 3), abs=0.03)
    assert states["period_days"][2:] == pytest.approx([7, 7], rel=0.02)
    assert states["first_peak_days"][3] == pytest.approx(1.5, abs=0.2)
    assert events["hour"][0] == pytest.approx(21, abs=0.1)
    after = {"rhythm of sleep": 1.0, "rhythm of wake": -2.5}[events["cycle"][1]]
    assert events["days_after_peak"][1] == pytest.approx(after, abs=0.2)
    said = " ".join(item for item in stay._rhythms(rhythms) if isinstance(item, str))
    assert "sleep (peak at 03:00)" in said
    assert "They gather about 21:00" in said
