"""Small patients who wake and sleep, each behind another implant, rate and gain."""

from datetime import timedelta

import numpy as np
from scipy import signal as dsp

from tests.recording.writers import NOON, edf

SMALL = {"freqs": (1, 30, 10), "rate": 2, "train_size": 60, "perplexity": 10, "sigma": 2}
SMALL |= {"workers": 1, "chunk_seconds": 200}
_TYPED = "--freqs 1 30 10 --rate 2 --train-size 60 --perplexity 10 --sigma 2 --workers 1"
FLAGS = [*_TYPED.split(), "--chunk-seconds", "200"]
BOUT_S = 40


def write(path, stages, seed, start=NOON, channels=None):
    """`stages` has a letter for each bout: W has a rhythm at 10 Hz, and S one at 1.5 Hz."""
    rng, sfreq = np.random.default_rng(seed), (64, 100, 80)[seed % 3 if channels is None else 0]
    shape = channels or 1 + seed % 3, len(stages) * BOUT_S * sfreq
    x = dsp.lfilter([1], [1, -0.8], rng.normal(size=shape))
    for stage, band, height in (("W", (8, 12), 6), ("S", (1, 2.5), 25)):
        rhythm = dsp.sosfilt(
            dsp.butter(2, band, "band", fs=sfreq, output="sos"), rng.normal(size=shape)
        )
        x += height * rhythm * np.repeat(np.array(list(stages)) == stage, BOUT_S * sfreq)
    path.parent.mkdir(parents=True, exist_ok=True)
    edf(path, (x * 10 * (1 + seed % 4)).astype(int), sfreq=sfreq, start=start)
    rows = "".join(f"{n * BOUT_S}\t{BOUT_S}\t{stage}\n" for n, stage in enumerate(stages))
    events = path.with_name(path.name.replace("eeg.edf", "events.tsv"))
    events.write_text(f"onset\tduration\ttrial_type\n{rows}")


def subject(root, name, stages, seed):
    write(root / name / "eeg" / f"{name}_task-rest_eeg.edf", stages, seed)


def session(root, name, label, stages, seed, day):
    path = root / name / label / "eeg" / f"{name}_{label}_task-rest_eeg.edf"
    write(path, stages, seed, NOON + timedelta(days=day, hours=1), channels=2)
