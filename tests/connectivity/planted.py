"""Trials in which four groups of channels take turns to share a rhythm."""

from dataclasses import replace

import numpy as np

import gpukit
from gpukit.recording import Event

SFREQ = 250
TIMES = np.arange(-250, 450) / SFREQ
#: The state, from 1, at each sample from 0 to 800 ms.
TURNS = np.repeat([1, 2, 3, 4], 50)
WINDOW = (0, 0.796)


def turns(seed, amplitude=2, n_trials=80, n_channels=16):
    """(trials, channels, samples) of unit white noise, with 37 Hz in turns of 200 ms from 0 s."""
    rng, size = np.random.default_rng(seed), n_channels // 4
    trials = rng.normal(size=(n_trials, n_channels, len(TIMES)))
    for group in range(4):
        span = slice(250 + 50 * group, 300 + 50 * group)
        phases = 2 * np.pi * (37 * TIMES[span] + rng.random((n_trials, 1, 1)))
        trials[:, size * group : size * (group + 1), span] += amplitude * np.cos(phases)
    return trials


def onsets(trials):
    return (np.arange(len(trials)) * len(TIMES) + 250) / SFREQ


def continuous(trials):
    """The trials end to end, with an event "go" in each."""
    events = tuple(Event(onset, 0, "go") for onset in onsets(trials).tolist())
    return replace(gpukit.read(np.hstack(trials), SFREQ), events=events)
