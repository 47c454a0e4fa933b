"""How well each preset's regions carry known states over to later data.

    python benchmarks/presets.py [--data DIR] [--methods robust k-means published] [--only NAME ...]

A map of 20 regions is fitted on 2,400 training frames. Each region takes the commonest label of
its frames, and is scored on later data placed on that map. The baseline is k-means, with 20
clusters, on log band power over two seconds.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d
from sklearn.cluster import KMeans

import gpukit
from gpukit.signal import default_freqs
from gpukit.simulate import Planted

REGIONS, TRAIN_SIZE = 20, 2400
# The rate at which `published` is scored. Its frames are instants, so a higher one only adds more.
PUBLISHED_RATE = 50
PAIRS = {
    "eyes": ("eeg-motor/S001R01.edf", "eeg-motor/S001R02.edf"),
    "arithmetic-0": ("eeg-arithmetic/Subject00_1.edf", "eeg-arithmetic/Subject00_2.edf"),
    "arithmetic-1": ("eeg-arithmetic/Subject01_1.edf", "eeg-arithmetic/Subject01_2.edf"),
}

# The signal and each sample's label, for the fitted part and the scored one; and the sample rate.
Problem = tuple[list[tuple[np.ndarray, np.ndarray]], float]


def planted(subject: int) -> Problem:
    signal, states = Planted(20 * 60, 32, 250, subject=subject).whole()
    cut = 14 * 60 * 250
    return [(signal[:, :cut], states[:cut]), (signal[:, cut:], states[cut:])], 250


def pair(paths: list[Path]) -> Problem:
    """36 s of each file and then 24 s, with a second of nothing between the files."""
    recordings = [gpukit.read(path) for path in paths]
    sfreq, parts = recordings[0].sfreq, []
    for start, stop in ((0, 36), (36, 60)):
        first, second = (r.read(round(start * sfreq), round(stop * sfreq)) for r in recordings)
        gap = np.full((len(first), round(sfreq)), np.nan, np.float32)
        labels = np.repeat([1, 0, 2], [first.shape[1], gap.shape[1], second.shape[1]])
        parts.append((np.concatenate([first, gap, second], axis=1), labels))
    return parts, sfreq


def by_map(preset: str, problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    (fitted, scored), sfreq = problem
    options = {"sfreq": sfreq, "report": False, "progress": False}
    options["rate"] = PUBLISHED_RATE if preset == "published" else None
    first = gpukit.run(fitted[0], preset=preset, regions=REGIONS, train_size=TRAIN_SIZE, **options)
    for result, (_, labels) in ((first, fitted), (first.map.apply(scored[0], **options), scored)):
        yield result.region, labels[np.round(result.time * sfreq).astype(int)]


def by_kmeans(problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    parts, sfreq = problem
    step, model = round(sfreq / 10), None
    for signal, labels in parts:
        columns = []
        for channel in signal:
            channel = np.nan_to_num(channel[None] - np.nanmean(channel))
            power = gpukit.morlet_amplitudes(channel, sfreq, default_freqs(sfreq))[:, 0] ** 2
            columns.append(uniform_filter1d(power, round(2 * sfreq), axis=0)[::step])
        known = labels[::step] > 0
        features = np.log(np.hstack(columns)[known].clip(1e-20))
        model = model or KMeans(REGIONS, n_init=3, random_state=0).fit(features)
        yield model.predict(features) + 1, labels[::step][known]


def accuracy(found: Iterator[tuple[np.ndarray, np.ndarray]]) -> float:
    (regions, labels), (later, truth) = found
    votes = np.zeros((max(regions.max(), later.max()) + 1, labels.max() + 1))
    np.add.at(votes, (regions, labels), 1)
    return float((votes.argmax(axis=1)[later] == truth)[truth > 0].mean())


def main() -> None:
    methods = {
        "robust": partial(by_map, "robust"),
        "k-means": by_kmeans,
        "published": partial(by_map, "published"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPUKIT_TEST_DATA"))
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    parser.add_argument("--only", nargs="+")
    args = parser.parse_args()
    problems: dict[str, Callable[[], Problem]] = {
        f"planted-{subject}": partial(planted, subject) for subject in range(3)
    }
    for name, files in PAIRS.items() if args.data else ():
        problems[name] = partial(pair, [args.data / file for file in files])
    for name in args.only or problems:
        problem = problems[name]()
        scores = (f"{method} {accuracy(methods[method](problem)):.3f}" for method in args.methods)
        print(f"{name:14}", *scores, sep="  ", flush=True)


if __name__ == "__main__":
    main()
