"""What a report says of its states, contacts, rhythms and seizures, and where it must not."""

from dataclasses import asdict, replace
from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest

from gpukit.methods.statemap.page import opening, stay
from gpukit.methods.statemap.states import describing
from gpukit.methods.statemap.states.days import Days
from gpukit.methods.statemap.states.names import Naming
from gpukit.methods.statemap.states.rhythms import Phase
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.states import BOUT, Fault
from gpukit.validation.rhythms import DAY_S, over_the_day, phase_of_events

HOUR = 3600.0


def on_states(run, facts=None, faults=(), unusual=(), **known):
    """Of `run`'s states, with some of what is `known` about them replaced."""
    states = RunStates.open(run.path)
    attrs = {"faults": list(map(asdict, faults)), "unusual": unusual}
    states = replace(states, attrs=states.attrs | attrs)
    if free := known.pop("free", None):
        places = np.arange(states.model.n_states) - free
        model = replace(states.model, reserved=places.clip(-1))
        states = replace(states, kept=SimpleNamespace(model=model, naming=states.naming))
    vars(states).update(known)
    record = {"states": run.info["states"] | (facts or {})}
    parts = opening.findings(states, record), *opening.notices(states)
    table = str(opening._unusual(states))
    return " ".join([*chain(*parts, describing.descriptions(states)), table])


def on_spectrum(rise, channels):
    contrast = np.zeros((6, 3))
    contrast[:channels, 1] = np.log(rise)
    return describing._spectrum(contrast, SimpleNamespace(channels=[*"abcdef"], freqs=[2, 10, 40]))


def on_columns(*contrast):
    return describing._columns(np.array(contrast), SimpleNamespace(channels="ab"))


def on_times(hours):
    """Of a state that holds these `hours` of two days that begin at noon."""
    visits = np.array([(1, HOUR * n, HOUR) for n in range(48)], BOUT)
    states = SimpleNamespace(days=Days(np.zeros(1), np.zeros(1), 12 * HOUR))
    return describing._when(states, visits[hours], visits)


def on_days(days, swing, *noises):
    rng, wave = np.random.default_rng(1), swing * np.sin(np.arange(24) * np.pi / 12)[:, None]
    found = over_the_day(0.5 + wave + rng.normal(0, noises, (days, 24, len(noises))))
    return stay._verdicts("over the day", found, [*"ab"][: len(found)])


def on_events(days):
    onsets = DAY_S * np.array(days)
    rhythm = phase_of_events(onsets, np.array([[0, 8 * DAY_S]]))
    rhythms = SimpleNamespace(onsets={"seizures": onsets}, hour=lambda one: one.peak_s / HOUR)
    return stay._phase(rhythms, Phase("seizures", "", rhythm))


def on_seizures(*groups):
    groups = np.array(groups)
    return stay._likeness(SimpleNamespace(groups=groups, likeness=1.0 * (groups == np.c_[groups])))


@pytest.fixture(scope="module")
def said(planted):
    stretch = {"start": 9, "duration": 5, "score": 9, "peak": 7, "causes": []}
    bouts = RunStates.open(planted.path).bouts()
    n = planted.info["states"]["n_states"]
    return {
        "plain": on_states(planted),
        "set": on_states(planted, {"set": ["states"]}),
        "saved": on_states(planted, {"found_here": False}),
        "reserved": on_states(planted, free=n - 1),
        "one free": on_states(planted, free=1),
        "merged": on_states(planted, naming=Naming(("a",) * n)),
        "dropped": on_states(planted, naming=Naming(tuple("cbadefgh"[:n]), ("c",))),
        "no bouts": on_states(planted, bouts=lambda: bouts[:0]),
        "unvisited": on_states(planted, bouts=lambda: bouts[bouts["state"] < 3]),
        "unusual": on_states(planted, unusual=[stretch]),
        "two contacts": on_states(
            planted,
            summary=replace(RunStates.open(planted.path).summary, channels=["a", "b"]),
            spectra=np.zeros((n, 2, 1)),
        ),
        **{
            kind: on_states(planted, faults=[Fault(0, kind, 9, 99)])
            for kind in ("dead", "noisy", "hum", "gain")
        },
        "many faults": on_states(planted, faults=[Fault(0, "hum", 99 * n, 9) for n in range(11)]),
        "faint": on_spectrum(1.1, 6),
        "up everywhere": on_spectrum(2, 6),
        "down on two": on_spectrum(0.5, 2),
        "usual columns": on_columns(0.3, -0.3),
        "high": on_columns(1, 0),
        "low": on_columns(0, -1),
        "all hours": on_times(slice(None, None, 2)),
        "nights": on_times([12, 13, 14, 36, 37, 38]),
        "one day": on_times(slice(24)),
        "rhythm": on_days(8, 0.3, 0.05),
        "two days": on_days(2, 0.3, 0.05),
        "no rhythm": on_days(8, 0, 0.05),
        "too noisy": on_days(3, 0, 0.5),
        "one too noisy": on_days(3, 0, 0.01, 0.5),
        "locked": on_events(np.arange(7) + 0.25),
        "at any hour": on_events(np.arange(7) * 8 / 7),
        "one cluster": on_events(np.linspace(0.25, 0.26, 7)),
        "alike": on_seizures(1, 1),
        "unlike": on_seizures(1, 2),
        "one apart": on_seizures(1, 1, 2),
    }


@pytest.mark.parametrize(
    ("claim", "true", "false"),
    [
        ("a number chosen from the data", "plain", ["set", "saved", "one free"]),
        ("as --states asked", "set", ["plain", "saved"]),
        ("this recording visits", "saved", ["plain"]),
        ("no second state was found", "one free", ["plain", "merged", "reserved"]),
        ("Reserved labels add 1", "reserved", ["plain"]),
        ("Under their names, they count as 1", "merged", ["plain"]),
        ("The commonest is", "plain", ["merged"]),
        ("Dropped: c", "dropped", ["plain", "merged"]),
        ("No part of this recording has a state", "no bouts", ["plain"]),
        ("never enters it", "unvisited", ["plain"]),
        ("most unusual stretch begins", "unusual", ["plain"]),
        ("No stretch lies far", "plain", ["unusual"]),
        ("No lasting fault was seen", "plain", ["dead", "gain", "two contacts"]),
        ("Contacts were not checked", "two contacts", ["plain"]),
        ("fell to amplifier noise", "dead", ["plain", "noisy"]),
        ("turned noisy", "noisy", ["plain", "dead"]),
        ("picked up mains hum", "hum", ["plain", "noisy"]),
        ("changed in gain", "gain", ["plain", "dead"]),
        ("lists 1 more fault", "many faults", ["hum"]),
        ("close to the mean", "faint", ["up everywhere", "down on two"]),
        ("Stronger at 10 Hz (×2)", "up everywhere", ["faint", "down on two"]),
        ("Weaker at 10 Hz (×0.5) on a, b", "down on two", ["faint", "up everywhere"]),
        ("on most channels", "up everywhere", ["down on two"]),
        ("close to its mean", "usual columns", ["high", "low"]),
        ("High in a", "high", ["usual columns", "low"]),
        ("Low in b", "low", ["usual columns", "high"]),
        ("spread over the recording", "all hours", ["nights", "one day"]),
        ("mostly between 00:18 and 02:42", "nights", ["all hours", "one day"]),
        ("on day 1 only", "one day", ["all hours", "nights"]),
        ("A rhythm over the day, of up to ±", "rhythm", ["two days", "no rhythm", "too noisy"]),
        ("No rhythm", "no rhythm", ["rhythm", "two days", "too noisy"]),
        ("over the day cannot tell", "too noisy", ["rhythm", "no rhythm"]),
        ("for 1 state the test cannot tell", "one too noisy", ["no rhythm"]),
        ("They gather about 06:00", "locked", ["at any hour", "one cluster"]),
        ("it needs events in 3 cycles", "one cluster", ["locked", "at any hour"]),
        ("Seizures 1, 2 are alike", "alike", ["unlike"]),
        ("No two seizures are alike", "unlike", ["alike", "one apart"]),
        ("In no group", "one apart", ["alike", "unlike"]),
    ],
)
def test_a_sentence_is_printed_only_where_it_holds(said, claim, true, false):
    assert claim in said[true]
    assert [case for case in false if claim in said[case]] == []
