"""A short hospital stay whose truth is known: three nights of an hour, with seizures and faults.

A night has wake, N2, N3 and REM, with spindles, spikes, movements and electrode pops. Spikes crowd
the two minutes before each seizure, and a minute of suppression follows it. Unless the stay is
clean, one contact falls to amplifier noise during night 2, and on night 3 one shaft gains 60 % and
one contact hums. None of those three is a state of the brain.
"""

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal as dsp

from gpukit.errors import InputError

Signal = NDArray[np.float64]
Truth = NDArray[np.str_]

SFREQ, SECONDS = 128, 3780
#: Onset and length in seconds, by night.
SEIZURES = {1: [(1250, 62)], 2: [(700, 55), (2900, 70)], 3: [(2500, 58)]}
_TYPED = ("1 min", "Seizure"), ("55 s", "seizure"), ("1:10", "Sz"), ("58", "seizure ")
_FILES = (0, 2100, "Lights off"), (2280, SECONDS, "Recording resumed")
_SHAFTS = "LA", "LH", "RH", "RA", "LF", "RF"
_CYCLE = (
    *(("W", 270), ("N2", 420), ("N3", 480), ("N2", 180), ("REM", 330)),
    *(("W", 90), ("N2", 360), ("N3", 420), ("N2", 240), ("REM", 420), ("W", 600)),
)
# Microvolts in each stage, by band in Hz.
_RHYTHMS: dict[tuple[float, float], dict[str, float]] = {
    (0.5, 2.5): {"W": 5, "N2": 30, "N3": 95, "REM": 6},
    (4, 7): {"W": 4, "N2": 5, "N3": 4, "REM": 18},
    (8, 11): {"W": 20, "N2": 2, "N3": 1, "REM": 5},
    (18, 50): {"W": 7, "N2": 2, "N3": 1.5, "REM": 4},
}
_SPINDLES_A_SECOND = {"W": 0, "N2": 0.1, "N3": 0.03, "REM": 0}
_SPIKES_A_SECOND = {"W": 0.02, "N2": 0.08, "N3": 0.14, "REM": 0.01}
_POPPING, _DEATH_S, _GAIN, _RANGE_UV = 4, 1500, 1.6, 3200


@dataclass(frozen=True)
class Stay:
    """One simulated patient.

    Parameters
    ----------
    subject : int
        Sets the anatomy and all that is left to chance.
    contacts : tuple of int
        The contacts on each shaft.
    clean : bool
        Leave out the three faults.

    Examples
    --------
    >>> Stay(subject=0).faults["dead"]
    ['RH6']
    """

    subject: int = 0
    contacts: tuple[int, ...] = (7, 7, 6)
    clean: bool = False

    def __post_init__(self) -> None:
        if self.subject < 0:
            raise InputError(f"The subject must be 0 or more; got {self.subject}.")
        shafts = self.contacts
        if not 2 <= len(shafts) <= len(_SHAFTS) or min(shafts) < 1 or sum(shafts[1:]) < 5:
            raise InputError(
                f"A stay needs 2 to {len(_SHAFTS)} shafts, with five contacts or more beyond the "
                f"first shaft; got {shafts}."
            )

    @property
    def names(self) -> list[str]:
        """The contacts, shaft by shaft."""
        shafts = zip(_SHAFTS, self.contacts, strict=False)
        return [f"{shaft}{i + 1}" for shaft, n in shafts for i in range(n)]

    @property
    def faults(self) -> dict[str, list[str]]:
        """The contacts that have each kind of fault."""
        return {} if self.clean else {kind: self.names[at] for kind, at in self._faulty.items()}

    @property
    def _faulty(self) -> dict[str, slice]:
        dead, first = sum(self.contacts) - 1 - self.subject % 3, self.contacts[0]
        return {
            "dead": slice(dead, dead + 1),
            "gain": slice(first),
            "hum": slice(first + 1, first + 2),
        }

    def night(self, number: int) -> tuple[Signal, Truth]:
        """Night 1, 2 or 3: microvolts (contacts and then an ECG, samples); each second's truth."""
        signal, truth = _brain(self.subject, number, len(self.names))
        rng, n = np.random.default_rng([self.subject, number, 1]), signal.shape[1]
        if number > 1 and not self.clean:
            since = _DEATH_S * SFREQ if number == 2 else 0
            signal[self._faulty["dead"], since:] = rng.normal(0, 1.2, n - since)
        if number == 3 and not self.clean:
            signal[self._faulty["gain"]] *= _GAIN
            signal[self._faulty["hum"]] += 60 * _mains(n)
        beats = np.convolve(np.arange(n) % 115 == 0, 900 * dsp.windows.gaussian(15, 1.5), "same")
        return np.vstack([signal, beats + rng.normal(0, 15, n)]), truth

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write `night1` to `night3`, each two EDF+ files with a pause between them.

        Beside them go `truth.csv`, second by second on the clock, and `diary.csv`, the seizures as
        a person would type them.
        """
        out, labels = Path(path), [*(f"EEG {name}-Ref" for name in self.names), "ECG1"]
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(f"{out} holds something already. Remove it, or name another folder.")
        seconds, onsets = [], []
        for number, seizures in SEIZURES.items():
            signal, truth = self.night(number)
            began = datetime(2025, 3, 9 + number, 23, 30 + 2 * number, 11)
            _write_night(out / f"night{number}", signal, labels, began)
            clock = [began + timedelta(seconds=second) for second in range(SECONDS)]
            seconds += [(at.isoformat(), label) for at, label in zip(clock, truth, strict=True)]
            onsets += [clock[onset] for onset, _ in seizures]
        diary = [
            (f"{onset:%d/%m/%Y}", f"{onset:%H:%M:%S}", *typed)
            for onset, typed in zip(onsets, _TYPED, strict=True)
        ]
        _write_table(out / "truth.csv", [("clock", "truth"), *seconds])
        _write_table(out / "diary.csv", [("Date", "Time", "Duration", "Type"), *diary])


def _write_table(path: Path, rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def _write_night(folder: Path, signal: Signal, labels: list[str], began: datetime) -> None:
    import edfio

    folder.mkdir(parents=True, exist_ok=True)
    limits = -_RANGE_UV, _RANGE_UV
    for part, (first, stop, note) in enumerate(_FILES, 1):
        start = began + timedelta(seconds=first)
        rows = signal[:, first * SFREQ : stop * SFREQ].clip(*limits)
        edfio.Edf(
            [
                edfio.EdfSignal(
                    row, SFREQ, label=label, physical_dimension="uV", physical_range=limits
                )
                for label, row in zip(labels, rows, strict=True)
            ],
            recording=edfio.Recording(startdate=start.date()),
            starttime=start.time(),
            annotations=[edfio.EdfAnnotation(20, None, note)],
        ).write(folder / f"part{part}.edf")


def _brain(subject: int, number: int, channels: int) -> tuple[Signal, Truth]:
    anatomy, rng = np.random.default_rng([subject, 0]), np.random.default_rng([subject, number])
    visits = [[stage] * round(length * rng.uniform(0.85, 1.15)) for stage, length in _CYCLE * 2]
    stages = np.concatenate(visits)[:SECONDS]
    signal, truth = _sleep(stages, channels, anatomy, rng), stages.astype("U12")
    focus = anatomy.integers(channels - 2) + np.arange(3)
    _add_transients(signal, stages, focus, [onset for onset, _ in SEIZURES[number]], rng)
    for onset, length in SEIZURES[number]:
        _add_seizure(signal, onset, length, focus)
        truth[onset - 120 : onset], truth[onset : onset + length] = "before", "seizure"
        truth[onset + length : onset + length + 60] = "after"
    _add_artefacts(signal, truth, rng)
    return signal * anatomy.uniform(0.6, 1.4, (channels, 1)) + 3 * _mains(signal.shape[1]), truth


def _sleep(
    stages: Truth, channels: int, anatomy: np.random.Generator, rng: np.random.Generator
) -> Signal:
    """A steep background that is partly common to all contacts, and each stage's rhythms."""
    n = len(stages) * SFREQ
    hz = np.fft.rfftfreq(n, 1 / SFREQ).clip(0.5)
    pink = np.fft.irfft(np.fft.rfft(rng.standard_normal((channels + 1, n))) / hz**0.9, n)
    pink /= pink.std(axis=1, keepdims=True)
    signal = 30 * pink[1:] + 12 * pink[0]
    window = np.hanning(41) / np.hanning(41).sum()
    for band, heights in _RHYTHMS.items():
        height = np.convolve(np.pad([heights[s] for s in stages], 20, "edge"), window, "valid")
        weights = anatomy.uniform(0.2, 1.1, (channels, 1))
        signal += np.repeat(height, SFREQ) * weights * _rhythm(rng, channels, n, band)
    return signal


def _add_transients(
    signal: Signal,
    stages: Truth,
    focus: NDArray[np.int64],
    onsets: list[int],
    rng: np.random.Generator,
) -> None:
    """Spindles everywhere, and spikes at the focus."""
    t = np.arange(SFREQ // 2) / SFREQ
    spike = 0.45 * np.exp(-(((t - 0.2) / 0.07) ** 2)) - np.exp(-(((t - 0.05) / 0.014) ** 2))
    field = np.outer([1, 0.8, 0.4], spike)
    for second, stage in enumerate(stages[:-4]):
        at = second * SFREQ + rng.integers(SFREQ)
        if rng.random() < _SPINDLES_A_SECOND[stage]:
            length = round(SFREQ * rng.uniform(0.7, 1.6))
            phase = 2 * np.pi * rng.normal(13, 0.6) * np.arange(length) / SFREQ
            heights = 45 * rng.uniform(0.3, 1, (len(signal), 1))
            signal[:, at : at + length] += heights * (np.hanning(length) * np.sin(phase))
        soon = any(0 < onset - second < 120 for onset in onsets)
        if rng.random() < (0.8 if soon else _SPIKES_A_SECOND[stage]):
            signal[focus, at : at + len(spike)] += rng.uniform(250, 500) * field


def _add_seizure(signal: Signal, onset: int, length: int, focus: NDArray[np.int64]) -> None:
    """A fast onset at the focus that slows and spreads, and the suppression after it."""
    t = np.arange(length * SFREQ) / SFREQ
    hz = np.where(t < 8, 32 - t, 9 - 6.5 * (t - 8) / (length - 8))
    phase = 2 * np.pi * np.cumsum(hz) / SFREQ
    for row, trace in enumerate(signal[:, onset * SFREQ :]):
        spread = 220 * ((t - 12 - row) / 12).clip(0, 1)
        height = 45 + 450 * (t / 12).clip(0, 1) if row in focus else spread
        wave = np.sin(phase + row) + np.sin(2 * phase + row) / 2 + np.sin(3 * phase) / 4
        trace[: len(t)] += height * wave
        trace[len(t) :][: 60 * SFREQ] *= np.linspace(0.25, 0.9, 60 * SFREQ)


def _add_artefacts(signal: Signal, truth: Truth, rng: np.random.Generator) -> None:
    """Movements in wake, which are entered in `truth`, and pops of one contact."""
    for second in rng.choice(np.flatnonzero(truth[:-20] == "W"), 8):
        n = int(rng.integers(4, 14)) * SFREQ
        sway = 350 * _rhythm(rng, 1, n, (0.3, 3)) * rng.uniform(0.5, 1.5, (len(signal), 1))
        muscle = 70 * _rhythm(rng, len(signal), n, (20, 60))
        signal[:, second * SFREQ :][:, :n] += dsp.windows.tukey(n, 0.4) * (sway + muscle)
        truth[second : second + n // SFREQ] = "movement"
    decay = np.exp(-np.arange(3 * SFREQ) / SFREQ / 0.4)
    for second in rng.integers(10, SECONDS - 10, 14):
        signal[_POPPING, second * SFREQ :][: len(decay)] += rng.choice([-1500, 1500]) * decay


def _rhythm(rng: np.random.Generator, rows: int, n: int, band: tuple[float, float]) -> Signal:
    passing = dsp.butter(3, band, "band", fs=SFREQ, output="sos")
    rhythm = dsp.sosfiltfilt(passing, rng.standard_normal((rows, n)))
    return rhythm / rhythm.std(axis=1, keepdims=True)


def _mains(n: int) -> Signal:
    return np.sin(2 * np.pi * 50 * np.arange(n) / SFREQ)
