"""Rare and new states: a planted one that fills 0.1 % of the time, and a real seizure.

python benchmarks/rare_states.py [--data DIR] [--only planted|seizure]
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

import gpukit
from gpukit.simulate import Planted

SFREQ, CHANNELS = 100, 12
QUIET = {"report": False, "progress": False}


def with_rare_state(seconds: float, length: float, folder: Path) -> gpukit.Recording:
    """Eight planted states, and once a ninth: a rhythm on two channels, for `length` s."""
    signal = Planted(seconds, CHANNELS, SFREQ).whole()[0]
    onset, n = round(0.6 * seconds), round(length * SFREQ)
    hz = np.fft.rfftfreq(n, 1 / SFREQ)
    white = np.fft.rfft(np.random.default_rng(0).standard_normal((2, n)))
    # Like the other eight, it has three times the background's amplitude in its band.
    rhythm = np.fft.irfft(
        white * 3 / np.sqrt(hz.clip(0.5)) * np.exp(-0.5 * ((hz - 41) / 5) ** 2), n
    )
    scale = (
        np.diff(signal[3:5]).std(axis=1)
        / np.diff(np.fft.irfft(white / np.sqrt(hz.clip(0.5)))).std()
    )
    signal[3:5, onset * SFREQ :][:, :n] += scale[:, None] * rhythm
    (folder / "events.csv").write_text(f"onset,duration,label\n{onset},{length},rare\n")
    return gpukit.read(signal, sfreq=SFREQ, events=folder / "events.csv")


def during(result: gpukit.Result, recording: gpukit.Recording) -> np.ndarray:
    (event,) = recording.events
    return (result.time >= event.onset) & (result.time < event.onset + event.duration)


def own_region(result: gpukit.Result, rare: np.ndarray) -> tuple[float, float]:
    """The share of the `rare` frames in their commonest region, and their share of that region."""
    inside = result.region == np.bincount(result.region[rare]).argmax()
    return float(inside[rare].mean()), float(rare[inside].mean())


def seizure(data: Path, preset: str) -> list[float]:
    """The shares of frames that are novel before and during the fourth seizure."""
    folder, options = data / "ecog-seizures", {"sfreq": 400, **QUIET}
    before = [folder / f"sz{n}_pre_clean.mat" for n in (1, 2, 3)]
    state_map = gpukit.fit(before, preset=preset, **options)
    files = (folder / f"sz4_{when}_clean.mat" for when in ("pre", "ict"))
    return [float(state_map.apply(file, **options).novel.mean()) for file in files]


def planted() -> None:
    with tempfile.TemporaryDirectory() as folder:
        recording = with_rare_state(15_000, 15, Path(folder))
    options = {"preset": "robust", "regions": 20, "train_size": 2400, "rate": 2, **QUIET}
    for use in ({"withhold": "rare"}, {"reserve": "rare"}, {}):
        result = gpukit.run(recording, chunk_seconds=600, **options, **use)
        rare = during(result, recording)
        print(
            "{}: {:.0%} of it in one region, {:.0%} of which it fills;".format(
                next(iter(use), "neither"), *own_region(result, rare)
            ),
            f"novel: {result.novel[rare].mean():.0%} of it, {result.novel[~rare].mean():.1%} else",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPUKIT_TEST_DATA"))
    parser.add_argument("--only", choices=["planted", "seizure"])
    args = parser.parse_args()
    for preset in ("robust", "published") if args.data and args.only != "planted" else ():
        before, ictal = seizure(args.data, preset)
        print(f"{preset}: novel before {before:.1%}, during {ictal:.1%}", flush=True)
    if args.only != "seizure":
        planted()


if __name__ == "__main__":
    main()
