"""How often `validate` claims what is not there, and finds what is.

    python benchmarks/false_findings.py surrogates [--preset robust] [--count 20]
    python benchmarks/false_findings.py warnings [--count 300]

`surrogates` tests recordings of correlated 1/f noise, with planted states and without. `warnings`
tests simulated weeks with six seizures at night, with a warning state and without.
"""

import argparse

import numpy as np

import gpukit
from gpukit.backends import get_backend
from gpukit.signal import Features, default_freqs
from gpukit.signal.kept import KeptSignal
from gpukit.simulate import Planted
from gpukit.validation.events import DAY_S, RegionTrack, before_events
from gpukit.validation.surrogates import beyond_surrogates

SFREQ, CHANNELS, SECONDS, SURROGATES = 128, 12, 120, 19
STEP_S, REGIONS, SLEEP_REGIONS, HOUR_S = 10.0, 20, 6, 3600.0


def claims(seed: int, planted: bool, preset: str, surrogates: int = SURROGATES) -> list[dict]:
    """The tests of one recording."""
    made = Planted(SECONDS, CHANNELS, SFREQ, subject=seed, seed=seed, gain=3.0 * planted)
    recording, freqs = gpukit.read(made.whole()[0], sfreq=SFREQ), default_freqs(SFREQ)
    kept = KeptSignal.take(recording, np.array([[0, recording.n_samples]]), freqs[-1])
    backend = get_backend("cpu", None)
    return beyond_surrogates(kept, Features(freqs), preset, backend, count=surrogates)["tests"]


def week(seed: int, warning: bool) -> tuple[RegionTrack, np.ndarray]:
    """Regions through a week, and the onsets of six seizures between midnight and six.

    Sleep, from about 23:00 to about 07:00, has regions of its own, and a visit lasts a minute. The
    last region is rare; with a `warning` it takes a fifth of the visits in the hour before onsets.
    """
    rng = np.random.default_rng(seed)
    times = np.arange(0, 7 * DAY_S, STEP_S)
    day, hour = (times // DAY_S).astype(int), times % DAY_S / HOUR_S
    asleep = (hour < rng.normal(7, 0.7, 7)[day]) | (hour > rng.normal(23, 0.7, 7)[day])
    onsets = np.sort(rng.integers(7, size=6) * DAY_S + rng.uniform(0, 6 * HOUR_S, 6))
    visit = np.cumsum(rng.random(len(times)) < STEP_S / 60)
    sleeping = rng.integers(1, SLEEP_REGIONS + 1, visit[-1] + 1)[visit]
    waking = rng.integers(SLEEP_REGIONS + 1, REGIONS, visit[-1] + 1)[visit]
    track = RegionTrack(times, np.where(asleep, sleeping, waking), REGIONS, STEP_S)
    chance = np.where(track.covered(onsets - HOUR_S, onsets) & warning, 0.2, 0.02)
    track.regions[rng.random(visit[-1] + 1)[visit] < chance] = REGIONS
    return track, onsets


def warned(seed: int, warning: bool) -> list[int]:
    """The regions that are called a warning in one week."""
    track, onsets = week(seed, warning)
    return list(before_events(track, onsets, np.full(6, 60.0), (HOUR_S, 10), HOUR_S)["found"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=["surrogates", "warnings"])
    parser.add_argument("--preset", choices=["robust", "published"], default="robust")
    parser.add_argument("--count", type=int)
    args = parser.parse_args()
    if args.test == "warnings":
        seeds = range(args.count or 300)
        false = np.mean([bool(warned(seed, False)) for seed in seeds])
        true = np.mean([REGIONS in warned(seed, True) for seed in seeds])
        print(f"{len(seeds)} weeks: a false warning in {false:.1%}, the planted one in {true:.1%}")
        return
    for planted in (True, False):
        found = []
        for seed in range(args.count or 20):
            tests = claims(seed, planted, args.preset)
            found.append([test["found"] for test in tests])
            print(seed, *(f"{t['effect']:5.1f} (p {t['p']:.3f})" for t in tests), flush=True)
        counts = zip(tests, np.sum(found, axis=0), strict=True)
        print(
            f"{'Planted' if planted else 'Noise'}: a claim in {np.any(found, axis=1).sum()} of "
            f"{len(found)};",
            ", ".join(f"{test['preset']} {test['statistic']} in {n}" for test, n in counts),
            flush=True,
        )


if __name__ == "__main__":
    main()
