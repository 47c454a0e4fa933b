"""Shared states against scored ones, the tests' error rates, and the cost of many participants.

    python benchmarks/cohorts.py [--data DIR] [--work DIR] [--only NAME ...]

A state is named by its commonest label in the other participants, and accuracy is the mean over
participants. The baseline is k-means with six clusters, on each patient's spectra less their mean.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score

import gpukit
from gpukit.cohort.comparing import measures_of, values_of
from gpukit.dynamics.switching import Tally
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.states import Coarse
from gpukit.states.shared import MOST_STEPS, TIMESCALE_S, Sample, fit_shared_states
from gpukit.states.spectrum import common_bands, implant_spectrum
from gpukit.stay import Stay
from gpukit.validation import rhythms
from gpukit.validation.groups import between_groups, within_patients
from gpukit.validation.rhythms import DAY_S

QUICK = {"preset": "robust", "rate": 1, "train_size": 1000, "report": False, "progress": False}
IMPLANTS = (7, 7, 6), (4, 5), (5, 6, 4), (8, 5), (3, 3, 3, 3), (6, 5), (2, 8), (4, 5, 5)
TRIALS, BANDS, STAGES = 200, common_bands([]), ("W", "N2", "N3", "REM")
#: A patient's spectrum, and the true label of each of its cells.
Scored = tuple[Coarse, np.ndarray]


def accuracy(
    states: Sequence[np.ndarray], truths: Sequence[np.ndarray], labels: Sequence[str]
) -> float:
    k = max(map(np.max, states)) + 1
    votes = np.array(
        [
            [np.bincount(s[t == label], minlength=k) for label in labels]
            for s, t in zip(states, truths, strict=True)
        ]
    )
    named = (votes.sum(axis=0) - votes).argmax(axis=1)
    return float(
        np.mean([own[n, range(k)].sum() / own.sum() for own, n in zip(votes, named, strict=True)])
    )


def following(states: Sequence[np.ndarray]) -> float:
    who = np.repeat(np.arange(len(states)), list(map(len, states)))
    return adjusted_mutual_info_score(who, np.concatenate(states))


def by_kmeans(patients: Sequence[Scored]) -> list[np.ndarray]:
    edges = [spectrum.bins(TIMESCALE_S) for spectrum, _ in patients]
    steps = [spectrum.means(own)[:, 0] for (spectrum, _), own in zip(patients, edges, strict=True)]
    steps = [np.nan_to_num(own - np.nanmean(own, axis=0)) for own in steps]
    model = KMeans(6, n_init=3, random_state=0).fit(np.concatenate(steps))
    return [
        np.repeat(model.predict(own), np.diff(at)) for own, at in zip(steps, edges, strict=True)
    ]


def score(
    case: str, cohort: gpukit.Cohort, truth: Callable[..., np.ndarray], labels: Sequence[str]
) -> list[Scored]:
    """`truth(run, times)` gives labels."""
    runs = [cohort[name] for name in cohort.participants]
    states, truths = [run["shared_state"] for run in runs], [truth(run, run.time) for run in runs]
    stored = [RunStates.required(run.path) for run in runs]
    spectra = [implant_spectrum(one.mended, one.freqs, BANDS) for one in stored]
    patients = [(own, truth(run, own.time)) for own, run in zip(spectra, runs, strict=True)]
    baseline = accuracy(by_kmeans(patients), [own for _, own in patients], labels)
    print(
        f"{case}: {max(map(np.max, states))} states, "
        f"accuracy {accuracy(states, truths, labels):.3f} "
        f"(k-means {baseline:.3f}); AMI with the patient {following(states):.3f} "
        f"(that of the true labels {following(truths):.3f})"
    )
    return patients


def nights(args: argparse.Namespace) -> None:
    def truth(run: gpukit.Result, times: np.ndarray) -> np.ndarray:
        events = run.events
        return events.label.to_numpy(str)[np.searchsorted(events.onset, times, "right") - 1]

    cohort = gpukit.run_cohort(
        args.data / "sleep-nights", args.work / "nights", shared_states=True, **QUICK
    )
    patients = score("nights", cohort, truth, ("W", "N3"))
    excerpts("4 minutes of both", patients, [("W", "N3")], 2)
    excerpts("a third only W, a third only N3", patients, [("W", "N3"), ("W",), ("N3",)], 2)
    excerpts("each has one state", patients, [("W",), ("N3",)], 2)
    whole, rng = patients[cohort.participants.index("sub-018")], np.random.default_rng(0)
    copies = [through_an_implant(whole, rng) for _ in range(24)]
    excerpts("a minute of four stages, in 24 copies of one night", copies, [STAGES], 1)


def through_an_implant(patient: Scored, rng: np.random.Generator) -> Scored:
    """With contrasts that differ by 30 %, a random slope, and a peak or trough an octave wide."""
    (spectrum, truth), octaves = patient, np.log2(BANDS)
    mean = np.nanmean(levels := spectrum.levels[:], axis=0)
    peak = np.exp(-2 * (octaves - rng.uniform(1, 4.5)) ** 2)
    offset = rng.normal(0, 0.12) * octaves + rng.normal(0, 0.25) * peak
    levels = mean + (levels - mean) * rng.lognormal(0, 0.3) + offset - offset.mean()
    return Coarse(levels.astype(np.float32), spectrum.time, spectrum.cell_s), truth


def excerpts(
    case: str, patients: Sequence[Scored], courses: Sequence[Sequence[str]], minutes: int
) -> None:
    """Fit and score on `minutes` of each stage of one of the `courses`: the mean of ten draws."""
    found, labels = [], sorted({stage for own in courses for stage in own})
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cut = [
            excerpt(one, courses[(n + seed) % len(courses)], minutes, rng)
            for n, one in enumerate(patients)
        ]
        samples = [Sample.of(spectrum, TIMESCALE_S, MOST_STEPS) for spectrum, _ in cut]
        model, truths = fit_shared_states(samples, BANDS), [own for _, own in cut]
        both = [model.decode(spectrum)[0] for spectrum, _ in cut], by_kmeans(cut)
        found.append([len(model.spectra), *(accuracy(own, truths, labels) for own in both)])
    said = "{:.1f} states, {:.3f} (k-means {:.3f})".format(*np.mean(found, axis=0))
    print(f"  excerpts, {case}: {said}", flush=True)


def excerpt(
    patient: Scored, stages: Sequence[str], minutes: int, rng: np.random.Generator
) -> Scored:
    """So many random valid `minutes` of each of `stages`, end to end."""
    (spectrum, truth), n = patient, patient[0].whole_cells(60)
    missing = np.isnan(spectrum.levels[:]).any(axis=(1, 2)).cumsum()
    whole = (spectrum.time[n:] - spectrum.time[:-n] < 61) & (missing[n:] == missing[:-n])
    firsts = [
        rng.choice(np.flatnonzero(whole & (truth[n:] == one) & (truth[:-n] == one)), minutes)
        for one in stages
    ]
    cells = (np.reshape(firsts, (-1, 1)) + np.arange(n)).ravel()
    time = np.arange(len(cells)) * spectrum.cell_s
    return Coarse(spectrum.levels[cells], time, spectrum.cell_s), truth[cells]


def stays(args: argparse.Namespace) -> None:
    def truth(run: gpukit.Result, times: np.ndarray) -> np.ndarray:
        path = root / Path(run.path).name / "truth.csv"
        clock, labels = np.loadtxt(path, str, delimiter=",", skiprows=1).T
        seconds = (clock.astype("M8[s]") - np.datetime64(clock[0])).astype(float)
        return labels[np.searchsorted(seconds, times, "right") - 1]

    root = args.work / "stays"
    for subject, contacts in enumerate(IMPLANTS):
        if not (root / f"p{subject}/diary.csv").exists():
            Stay(subject, contacts).write(root / f"p{subject}")
    cohort = gpukit.run_cohort(
        root, args.work / "stays-out", shared_states=True, events="diary.csv", **QUICK
    )
    excerpts("a minute of each stage", score("stays", cohort, truth, STAGES), [STAGES], 1)


def sequence(rng: np.random.Generator, habits: np.ndarray, hours: float = 8) -> np.ndarray:
    """The measures of a night among four states, whose mean bouts are `habits` seconds."""
    state = np.cumsum(rng.integers(1, 4, 2000)) % 4
    length = rng.gamma(2, habits[state] / 2)
    start = np.cumsum(length) - length
    kept = start < 3600 * hours
    return values_of(Tally.of(state[kept] + 1, start[kept], length[kept], 4), range(4))


def groups(args: argparse.Namespace) -> None:
    """Each patient's mean bouts scatter by 25 %, and by 10 % between sessions."""
    measures, usual = measures_of("abcd"), np.array([600, 400, 500, 300])
    for test, n, factor in [(between_groups, n, 1.0) for n in (4, 10, 30)] + [
        *((between_groups, 10, factor) for factor in (1.5, 1.75, 2.0)),
        *((within_patients, 10, factor) for factor in (1.0, 1.5)),
    ]:
        rng, found = np.random.default_rng(0), 0
        for _ in range(TRIALS):
            habits = usual * rng.lognormal(0, 0.25, (2, n, 4))
            if test is within_patients:
                habits = habits[0] * rng.lognormal(0, 0.1, (2, n, 4))
            habits[1, :, 0] *= factor
            values = (np.array([sequence(rng, own) for own in side]) for side in habits)
            found += any(one["verdict"] == "found" for one in test(*values, measures))
        print(f"{test.__name__}, {n} a side, one state's bouts × {factor:g}: {found / TRIALS:.1%}")


def phases(args: argparse.Namespace) -> None:
    """A cluster of one to six events in three hours, about once a day; κ is von Mises'."""
    for days, hours, kappa in (
        *((days, 24, 0) for days in (3, 5, 10, 30)),
        (10, 8, 0),
        *((days, 24, 4) for days in (5, 7, 10)),
        *((days, 24, 2) for days in (10, 14)),
    ):
        rng, found, rayleigh = np.random.default_rng(0), 0, 0
        recorded = np.arange(days)[:, None] * DAY_S + [0, 3600 * hours]
        for _ in range(TRIALS):
            firsts = DAY_S * (
                rng.integers(days, size=days) + (0.3 + rng.vonmises(0, kappa, days) / 2 / np.pi) % 1
            )
            onsets = np.repeat(firsts, rng.integers(1, 7, days))
            onsets = (onsets + rng.uniform(0, 3 * 3600, len(onsets))) % (days * DAY_S)
            onsets = onsets[onsets % DAY_S < 3600 * hours]
            found += rhythms.phase_of_events(onsets, recorded).finding["verdict"] == "found"
            rayleigh += abs(np.exp(2j * np.pi * onsets / DAY_S).sum()) ** 2 > 3 * len(onsets)
        print(
            f"phase, {days} days of {hours} h, κ {kappa}: {found / TRIALS:.1%} "
            f"(Rayleigh's {rayleigh / TRIALS:.1%})"
        )


def states_by_the_clock(args: argparse.Namespace) -> None:
    """Shares of three states that wander with a memory of hours and of days, and drift."""
    from scipy.signal import lfilter
    from scipy.special import softmax

    for days, period, height in (
        (4, 1, 0),
        (10, 1, 0),
        (4, 1, 1),
        (10, 1, 1),
        (10, 3, 0),
        (28, 7, 0),
        (28, 7, 1),
    ):
        rng, found, t = np.random.default_rng(0), 0, np.arange(48 * days)[:, None] / 48
        for _ in range(TRIALS):
            noise = rng.normal(size=(2, 200 + len(t), 3))
            pull = lfilter([0.6], [1, -0.8], noise[0], 0) + lfilter(
                [0.06], [1, -0.985], noise[1], 0
            )
            pull = (
                pull[200:] + t / days * [1, 0, 0] + np.sin(2 * np.pi * t / period) * [0, height, 0]
            )
            shares = softmax(pull, axis=1).reshape(days, 48, 3)
            tested = (
                rhythms.over_the_day(shares)
                if period == 1
                else rhythms.over_days(rhythms.daily_shares(shares))
            )
            found += any(one.finding["verdict"] == "found" for one in tested)
        what = "over the day" if period == 1 else "over days"
        print(
            f"rhythm {what}, {days} days, {'planted' if height else 'none'}: {found / TRIALS:.1%}"
        )


def scaling(args: argparse.Namespace) -> None:
    """A minute of three channels each. The first cohort, of one, compiles the kernels."""
    flags = (
        "--sfreq 64 --rate 2 --train-size 60 --perplexity 10 --sigma 2 --workers 1 --shared-states"
    )
    for n in (1, 10, 100):
        with tempfile.TemporaryDirectory() as scratch:
            for k in range(n):
                (folder := Path(scratch, f"study/sub-{k}")).mkdir(parents=True)
                np.save(folder / "a.npy", np.random.default_rng(k).normal(0, 20, (3, 60 * 64)))
            command = [
                sys.executable,
                "-m",
                "gpukit",
                "cohort",
                "study",
                "--out",
                "out",
                *flags.split(),
            ]
            command += ["--no-report"] * (not args.reports)
            child = subprocess.Popen(
                command, cwd=scratch, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            _, status, used = os.wait4(child.pid, 0)
            seconds = used.ru_utime + used.ru_stime
            print(
                f"{n} participants: status {status}, {seconds:.1f} CPU s, "
                f"peak {used.ru_maxrss / 1000:.0f} MB"
            )


def main() -> None:
    cases = {
        one.__name__: one for one in (nights, stays, groups, phases, states_by_the_clock, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPUKIT_TEST_DATA"))
    parser.add_argument("--work", type=Path, help="keeps the stays and the runs")
    parser.add_argument("--only", nargs="+", choices=cases)
    parser.add_argument("--reports", action="store_true", help="write the pages too, in scaling")
    args = parser.parse_args()
    if "nights" in (args.only or ()) and not args.data:
        parser.error("--data is needed for nights")
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        for name in args.only or [name for name in cases if args.data or name != "nights"]:
            cases[name](args)


if __name__ == "__main__":
    main()
