"""The default path against a float64 exhaustive search, on finished runs.

python benchmarks/accuracy.py DATA     fit and check DATA/ecog-seizures and DATA/eeg-motor
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray

import gpukit
from gpukit.backends import Layout, get_backend
from gpukit.backends.reference import Reference
from gpukit.embedding.neighbors import neighborhood
from gpukit.methods.statemap.maps import StoredMap
from gpukit.signal import Features, Stretch

WINDOWS, WINDOW_FRAMES, DRAWN = 16, 1024, 128


def measure(folder: Path, recording: gpukit.Recording, changes: bool = False) -> dict[str, float]:
    """Shares of the affinity kept and of the regions that are equal, on 2,048 frames.

    The frames come from 16 windows spread over the run, which has a frame at every sample. With
    `changes`, the windows lie on events' onsets, and the frames within a quarter of a second.
    """
    cpu, reference, rng = get_backend("cpu"), Reference(), np.random.default_rng(0)
    stored = StoredMap.open(folder)
    training, fill, watershed = stored.array("training"), stored.array("fill"), stored.watershed()
    features = Features(tuple(stored.space.freqs), stored.settings.line_freq or 0)
    k, perplexity = neighborhood(len(training), stored.settings.perplexity or 32)
    index = cpu.index(training, "kl", len(stored.space.freqs))

    if changes:
        onsets = np.array([round(event.onset * recording.sfreq) for event in recording.events])
        middles, reach = rng.choice(onsets[2:-2], WINDOWS, replace=False), recording.sfreq / 4
    else:
        middles, reach = rng.integers(recording.n_samples, size=WINDOWS), np.inf
    chosen, frames, found = [], [], []
    for middle in middles.tolist():
        segment = next(s for s in recording.segments if middle < s.stop)
        first = max(middle - WINDOW_FRAMES // 2, segment.first)
        samples = np.arange(first, min(first + WINDOW_FRAMES, segment.stop))
        stretch = Stretch(recording, segment, first, int(samples[-1]) + 1, features)
        samples = samples[stretch.valid(samples)]
        rows = rng.choice(np.flatnonzero(abs(samples - middle) <= reach), DRAWN, replace=False)
        found.append(index.search(stretch.frames(samples, cpu, fill), k, 0)[0][rows])
        exactly = Stretch(recording, segment, first, int(samples[-1]) + 1, features)
        frames.append(exactly.frames(samples, reference, fill)[rows])
        chosen.append(samples[rows])

    neighbors, distances = reference.index(training, "kl").search(np.concatenate(frames), k)
    weights = reference.affinities(distances, perplexity)
    hits = [np.isin(a, b) for a, b in zip(neighbors, np.concatenate(found), strict=True)]
    places = reference.place(neighbors, weights, Layout.of(stored.array("points")))
    regions = xarray.open_zarr(folder / "result.zarr")["region"].values[np.concatenate(chosen)]
    return {
        "affinity": float((weights * hits).sum(axis=1).mean()),
        "regions": float((watershed.region_of(places) == regions).mean()),
    }


def real(data: Path, work: Path) -> dict[str, dict[str, float]]:
    """`measure` on the two real data sets, each on its own map with the default settings."""
    recordings = {
        "ecog-seizures": gpukit.read(sorted((data / "ecog-seizures").glob("sz*.mat")), 400),
        "eeg-motor": gpukit.read(sorted((data / "eeg-motor").glob("*.edf"))),
    }
    for name, recording in recordings.items():
        gpukit.run(recording, out=work / name, report=False, progress=False)
    return {name: measure(work / name, recording) for name, recording in recordings.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, shares in real(Path(sys.argv[1]), Path(scratch)).items():
            print(f"{name}: affinity {shares['affinity']:.4f}, regions {shares['regions']:.4f}")
