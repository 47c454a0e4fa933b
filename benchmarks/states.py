"""Lasting states against known ones, beside k-means and hmmlearn told the true count.

    python benchmarks/states.py [--data DIR] [--cache DIR] [--only NAME ...] [--subjects N]

Everything is scored ten times a second, with default settings and no label in the fit. For kappa,
each state takes its commonest label. The baselines get standardised log band power, over 1 s for
planted states and 10 s for sleep. hmmlearn gets its 24 leading components, one covariance for all
states, and k-means' clusters to start from.
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from hmmlearn.hmm import GaussianHMM
from scipy.io import loadmat
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_mutual_info_score, cohen_kappa_score
from sklearn.preprocessing import StandardScaler

import gpukit
from gpukit.backends import get_backend
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.signal import Features, default_freqs, detect_line_freq
from gpukit.simulate import Planted
from gpukit.states import (
    Coarse,
    bouts,
    check_contacts,
    coarse_amplitudes,
    decode,
    fit_states,
)
from gpukit.stay import SFREQ, Stay

RATE = 10
STAGES = ("W", "N2", "N3", "REM")
# Seconds from the start of a stay to a time between nights 2 and 3.
THIRD_DAY = 36 * 3600


@dataclass(frozen=True)
class Problem:
    """Coarse amplitudes, and the true label at each of `times`; "" where there is none."""

    coarse: Coarse
    times: np.ndarray
    truth: np.ndarray

    def between(self, start: float, stop: float) -> "Problem":
        cells, kept = self.coarse.between(start, stop), (self.times >= start) & (self.times < stop)
        whole = self.coarse
        part = Coarse(whole.levels[cells], whole.time[cells], whole.cell_s, whole.hum[cells])
        return Problem(part, self.times[kept], self.truth[kept])


def cached(folder: Path, make: Callable[..., Problem], *arguments: object) -> Problem:
    names = (item.name if isinstance(item, Path) else str(item) for item in arguments)
    path = folder / ("-".join([make.__name__, *names]) + ".npz")
    if not path.exists():
        problem = make(*arguments)
        np.savez(path, times=problem.times, truth=problem.truth, **vars(problem.coarse))
    with np.load(path) as kept:
        coarse = Coarse(kept["levels"], kept["time"], float(kept["cell_s"]), kept["hum"])
        return Problem(coarse, kept["times"], kept["truth"])


def measured(recording: gpukit.Recording, label: Callable[[np.ndarray], np.ndarray]) -> Problem:
    features = Features(default_freqs(recording.sfreq), detect_line_freq(recording))
    times = recording.times(np.arange(0, recording.n_samples, round(recording.sfreq / RATE)))
    return Problem(coarse_amplitudes(recording, features, get_backend("cpu")), times, label(times))


def planted(states: int, subject: int) -> Problem:
    """One state is stationary noise."""
    shape = {"states": states} if states > 1 else {"gain": 0}
    signal, truth = Planted(20 * 60, 32, 250, subject=subject, **shape).whole()
    labels = truth.astype("U2") if states > 1 else np.full(len(truth), "1")
    return measured(gpukit.read(signal, sfreq=250), lambda t: labels[np.round(t * 250).astype(int)])


def night(path: Path) -> Problem:
    recording = gpukit.read(path)
    onsets, labels = zip(*((e.onset, e.label) for e in recording.events), strict=True)
    return measured(recording, lambda t: np.array(labels)[np.searchsorted(onsets, t, "right") - 1])


def segment(folder: Path) -> Problem:
    onsets, stages = np.loadtxt(folder / "segment_stages.csv", delimiter=",", skiprows=1).T
    recording = gpukit.read(np.loadtxt(folder / "segment_data.csv")[None], sfreq=100)
    return measured(
        recording, lambda t: stages.astype("U1")[np.searchsorted(onsets, t, "right") - 1]
    )


def stay(subject: int, clean: bool) -> Problem:
    with tempfile.TemporaryDirectory() as folder:
        Stay(subject, clean=clean).write(folder)
        recording = gpukit.read(sorted(Path(folder).glob("night*/*.edf")))
        clock, labels = np.loadtxt(Path(folder, "truth.csv"), str, delimiter=",", skiprows=1).T
        seconds = (clock.astype("M8[s]") - np.datetime64(clock[0])).astype(float)
        return measured(recording, lambda t: labels[np.searchsorted(seconds, t, "right") - 1])


def mouse(folder: Path) -> Problem:
    with np.load(folder / "baseline.npz") as file:
        table, stages = file["bands"], file["stage"]
    result = gpukit.run(features=table, rate=1 / 4, train_size=100, report=False, progress=False)
    coarse = RunStates.required(result.path).coarse
    coarse = Coarse(coarse.read(slice(None)), coarse.time, coarse.cell_s)
    return Problem(coarse, result.time, stages.astype("U1"))


def ecog(path: Path) -> Problem:
    signal = next(value for name, value in loadmat(path).items() if "eeg" in name)
    recording = gpukit.read(signal.T.astype(np.float32), sfreq=400)
    return measured(recording, lambda t: np.full(len(t), ""))


def names_of(states: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The commonest label of each state."""
    labels, numbers = np.unique(truth, return_inverse=True)
    votes = np.zeros((256, len(labels)))
    np.add.at(votes, (states, numbers), 1)
    return labels[votes.argmax(axis=1)]


def by_gpukit(problem: Problem, later: Problem | None = None) -> list[np.ndarray]:
    """The states at the times of `problem`, and at those of a `later` one under the same model."""
    contacts = check_contacts(problem.coarse) if problem.coarse.hum is not None else None
    freqs = default_freqs(SFREQ) if later else ()
    mended = contacts.mend(problem.coarse, freqs) if contacts else problem.coarse
    model = fit_states(mended)
    found = [decode(model, mended)[0][mended.nearest(problem.times)]]
    if later and contacts:
        mended = check_contacts(later.coarse, contacts.reference).mend(later.coarse, freqs)
        found.append(decode(model, mended)[0][mended.nearest(later.times)])
    return found


def by_baseline(name: str, step_s: float, *problems: Problem) -> list[np.ndarray]:
    """The same for a baseline, which is fitted on the first of `problems`."""
    edges = [problem.coarse.bins(step_s) for problem in problems]
    powers = [
        problem.coarse.means(own).reshape(len(own) - 1, -1).astype(float)
        for problem, own in zip(problems, edges, strict=True)
    ]
    scaler, count = StandardScaler().fit(powers[0]), len(np.unique(problems[0].truth))
    powers = [np.nan_to_num(scaler.transform(power)) for power in powers]
    model = KMeans(count, n_init=5, random_state=0).fit(powers[0])
    if name == "hmmlearn":
        components = PCA(min(24, powers[0].shape[1]), random_state=0).fit(powers[0])
        powers = [components.transform(power) for power in powers]
        means, labels = components.transform(model.cluster_centers_), model.labels_
        # From its own start, it mostly ends in a far worse optimum.
        model = GaussianHMM(count, "tied", n_iter=20, tol=1.0, params="tmc", init_params="")
        model.means_, model.covars_ = means, np.cov(powers[0] - means[labels], rowvar=False)
        model.startprob_ = np.full(count, 1 / count)
        model.transmat_ = 0.9 * np.eye(count) + 0.1 / count
        model.fit(powers[0])
    return [
        np.repeat(model.predict(power) + 1, np.diff(own))[problem.coarse.nearest(problem.times)]
        for problem, own, power in zip(problems, edges, powers, strict=True)
    ]


def methods(step_s: float, baselines: bool) -> dict[str, Callable[..., list[np.ndarray]]]:
    others = ("k-means", "hmmlearn") if baselines else ()
    return {"gpukit": by_gpukit} | {name: partial(by_baseline, name, step_s) for name in others}


def count(states: np.ndarray) -> int:
    return len(np.unique(states[states > 0]))


def show(case: str, method: str, **figures: object) -> None:
    print(f"{case:14}{method:10}", *(f"{k} {v}" for k, v in figures.items()), sep="  ", flush=True)


def summary(values: list[float]) -> str:
    return f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def score_planted(args: argparse.Namespace, states: int) -> None:
    problems = [cached(args.cache, planted, states, subject) for subject in range(args.subjects)]
    for name, method in methods(1, args.baselines).items():
        found = [method(problem)[0] for problem in problems]
        pairs = zip(problems, found, strict=True)
        ami = [adjusted_mutual_info_score(problem.truth, own) for problem, own in pairs]
        show(f"planted-{states}", name, states=[count(own) for own in found], AMI=summary(ami))


def score_noise(args: argparse.Namespace) -> None:
    problems = (cached(args.cache, planted, 1, subject) for subject in range(2 * args.subjects))
    show("noise", "gpukit", states=[count(by_gpukit(problem)[0]) for problem in problems])


def score_sleep(args: argparse.Namespace, case: str, problem: Problem) -> None:
    for name, method in methods(10, args.baselines).items():
        states = method(problem)[0]
        kappa = cohen_kappa_score(problem.truth, names_of(states, problem.truth)[states])
        visit = bouts([(states, problem.times)], np.median(np.diff(problem.times)))["duration"]
        show(case, name, states=count(states), kappa=f"{kappa:.3f}", visit=f"{visit.mean():.0f} s")


def score_nights(args: argparse.Namespace) -> None:
    for path in sorted(args.data.glob("sleep-nights/*/eeg/*.edf")):
        score_sleep(args, path.name[:7], cached(args.cache, night, path))


def score_stays(args: argparse.Namespace) -> None:
    counts: dict[str, list[int]] = {}
    right: dict[str, list[float]] = {}
    for subject in range(args.subjects):
        whole = cached(args.cache, stay, subject, False)
        fitted, later = whole.between(0, THIRD_DAY), whole.between(THIRD_DAY, np.inf)
        scored = np.isin(later.truth, STAGES)
        for name, method in methods(10, args.baselines).items():
            states, placed = method(fitted, later)
            named = names_of(states, fitted.truth)[placed]
            counts.setdefault(name, []).append(count(states))
            right.setdefault(name, []).append((named == later.truth)[scored].mean())
    for name in counts:
        show("stays", name, states=counts[name], night_3=summary(right[name]))


def score_contacts(args: argparse.Namespace) -> None:
    """Each stay is judged whole, as nights 1 and 2, and as night 3 against those."""
    for clean in (False, True):
        missed = spurious = 0
        for subject in range(args.subjects):
            whole, truth = cached(args.cache, stay, subject, clean), Stay(subject, clean=clean)
            planted = {(kind, name) for kind, names in truth.faults.items() for name in names}
            first = check_contacts(whole.between(0, THIRD_DAY).coarse)
            third = check_contacts(whole.between(THIRD_DAY, np.inf).coarse, first.reference)
            early = {fault for fault in planted if fault[0] == "dead"}
            for contacts, due in (
                (check_contacts(whole.coarse), planted),
                (first, early),
                (third, planted),
            ):
                found = [(fault.kind, truth.names[fault.channel]) for fault in contacts.faults]
                missed += len(due - set(found))
                spurious += len(found) - len(due & set(found))
        show("clean stays" if clean else "stays", "contacts", missed=missed, spurious=spurious)


def score_seizures(args: argparse.Namespace) -> None:
    """Each real seizure has 10 s. It is repeated for up to ten minutes, amid the 10 s before it.

    Contacts that hum before the seizure too are counted apart.
    """
    cases, mistaken, humming = 0, 0, set()
    for number in range(1, 5):
        before, during = (
            cached(
                args.cache, ecog, args.data / f"ecog-seizures/sz{number}_{part}_clean.mat"
            ).coarse
            for part in ("pre", "ict")
        )
        for repeats in (0, 1, 6, 12, 24, 60):
            parts = [before] * 60 + [during] * repeats + [before] * 60
            levels = np.concatenate([part.levels for part in parts])
            time, hum = np.arange(len(levels)) * before.cell_s, np.vstack([p.hum for p in parts])
            faults = check_contacts(Coarse(levels, time, before.cell_s, hum)).faults
            found = {(number, fault.channel, fault.kind) for fault in faults}
            humming |= {fault for fault in found if fault[2] == "hum" and not repeats}
            cases, mistaken = cases + bool(repeats), mistaken + len(found - humming)
    show("seizures", "contacts", cases=cases, faults=mistaken, humming_before=len(humming))


def main() -> None:
    cases: dict[str, Callable[[argparse.Namespace], None]] = {
        **{f"planted-{n}": partial(score_planted, states=n) for n in (3, 8, 20)},
        "noise": score_noise,
        "stays": score_stays,
        "contacts": score_contacts,
    }
    real: dict[str, Callable[[argparse.Namespace], None]] = {
        "nights": score_nights,
        "mouse": lambda a: score_sleep(a, "mouse", mouse(a.data / "mouse-sleep")),
        "segment": lambda a: score_sleep(
            a, "segment", cached(a.cache, segment, a.data / "sleep-segment")
        ),
        "seizures": score_seizures,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("GPUKIT_TEST_DATA"))
    parser.add_argument("--cache", type=Path, help="keeps the coarse amplitudes between runs")
    parser.add_argument("--only", nargs="+", choices=[*cases, *real])
    parser.add_argument("--subjects", type=int, default=10)
    parser.add_argument("--no-baselines", dest="baselines", action="store_false")
    args = parser.parse_args()
    cases |= real if args.data else {}
    if absent := set(args.only or ()) - set(cases):
        parser.error(f"--data is needed for {', '.join(sorted(absent))}")
    with tempfile.TemporaryDirectory() as scratch:
        args.cache = args.cache or Path(scratch)
        args.cache.mkdir(parents=True, exist_ok=True)
        for name in args.only or cases:
            cases[name](args)


if __name__ == "__main__":
    main()
