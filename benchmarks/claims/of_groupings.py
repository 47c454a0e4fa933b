"""The claims of `curves` and of `microstates`."""

from functools import cache, partial

import numpy as np

from benchmarks.claims.harness import Claim
from benchmarks.claims.of_network import DRIFTS, each
from gpukit.backends import get_backend
from gpukit.clustering.valleys import valley_of
from gpukit.connectivity import microstates
from gpukit.connectivity.graphs import GraphSeries
from gpukit.curves import splines
from gpukit.curves.distances import Measure
from gpukit.curves.mantel import patterns
from gpukit.curves.states import States
from gpukit.methods.curves.findings import timing_finding
from gpukit.methods.microstates.findings import change_finding, order_finding
from gpukit.methods.weighing import distinct_states

SFREQ, CHANNELS, WINDOWS, LENGTH = 250, np.arange(12), 200, 64
GROUPINGS = np.stack([CHANNELS % 3, CHANNELS // 4, CHANNELS // 2 % 3])


def windows(rng, kind):
    """Signal (windows, channels, samples)."""
    x, at = rng.normal(size=(WINDOWS, len(CHANNELS), LENGTH)), np.arange(WINDOWS)
    state = rng.integers(3, size=WINDOWS // 5).repeat(5)
    if kind in ("one", "groupings", "power on one"):
        groups = GROUPINGS[state * (kind == "groupings")]
        x = 0.6 * x + rng.normal(size=(WINDOWS, 3, LENGTH))[at[:, None], groups]
    gain = {
        "ramp": 1 + at / WINDOWS,
        "step": 1 + 1.0 * (at > rng.integers(50, 150)),
        "walk": np.exp(rng.normal(size=WINDOWS).cumsum() / 20),
        "files": 1.0 + at // 20 % 2,
        "cycle": np.exp(0.2 * np.sin(at * rng.uniform(0.2, 0.4))),
    }.get(kind, np.ones(WINDOWS))
    x[:, :4] *= gain[:, None, None]
    if kind.startswith("power"):
        x *= 1 + (GROUPINGS[state] == 0)[..., None]
    return x


def pattern(x):
    starts, cpu = LENGTH * np.arange(WINDOWS), get_backend("cpu")
    found = Measure(sfreq=SFREQ).between(splines.fit(np.hstack(x)), starts, LENGTH, cpu)
    return patterns(found.distance).astype(np.float32)


def curve_valley(kind, seed):
    files = np.arange(WINDOWS) // (20 if kind == "files" else WINDOWS)
    return valley_of(pattern(windows(np.random.default_rng(seed), kind)), 1, files)


def curve_count(kind, seed):
    return "not found" if curve_valley(kind, seed).single else "found"


def curve_states(kind, seed):
    return distinct_states(curve_valley(kind, seed), "")["verdict"]


def timing(kind, seed):
    rng, cpu = np.random.default_rng(seed), get_backend("cpu")
    rows = pattern(x := windows(rng, kind))
    turns = (np.arange(LENGTH) + rng.integers(LENGTH, size=(*x.shape[:2], 1))) % LENGTH
    states = States.of(rows, 10, cpu)
    cuts, agreement = states.control(pattern(np.take_along_axis(x, turns, 2)), cpu)
    k, parts = states.tree.best, valley_of(rows).parts
    own = states.tree.cuts[k - 1]
    return timing_finding(own, cuts[k - 1], np.array(agreement[1:k]), parts)["verdict"]


TIMES, TRIALS = np.arange(-125, 175) / SFREQ, 40
GRAPHS = GraphSeries(SFREQ, (0, 0.4), (-0.2, 0), (30, 45), "hilbert", 0.1)


def locked(rng, kind):
    """Trials (trials, channels, samples), in which groups of four channels share 37 Hz."""
    x = rng.normal(size=(TRIALS, len(CHANNELS), len(TIMES)))
    wave = np.cos(2 * np.pi * (37 * TIMES + rng.random((TRIALS, 1, 1))))
    if kind in ("one", "weak", "always"):
        x[:, :4] += wave * {"one": 2 * (TIMES >= 0), "weak": 0.6 * (TIMES >= 0), "always": 1}[kind]
    elif kind == "turns":
        x += 2 * wave * (CHANNELS[:, None] // 4 == TIMES // 0.135)
    elif kind == "ramp":
        x *= np.linspace(1, 2, TRIALS)[:, None, None] + TIMES
    elif kind == "mixed":
        x += x.mean(axis=1, keepdims=True) * 3
    return x


def graphs_of(x, groups):
    return GRAPHS.of(x, TIMES[0], SFREQ, groups, get_backend("cpu"))[0]


def fits_of(graphs, ks, rng):
    return microstates.fit(graphs, ks, GRAPHS.gap, 10, rng, get_backend("cpu"))


@cache
def chosen(kind, seed):
    """The number of states, and the verdict on more than one."""
    rng, ks = np.random.default_rng(seed), range(1, 13)
    halves = [half for _ in range(5) for half in np.split(rng.permutation(TRIALS), 2)]
    graphs = graphs_of(locked(rng, kind), halves)
    pairs = [(fits_of(one, ks, rng), graphs[at ^ 1]) for at, one in enumerate(graphs)]
    terms = {k: np.mean([microstates.agreement(f[k], g) for f, g in pairs], axis=0) for k in ks}
    k = microstates.fewest_near_best({k: own.mean() for k, own in terms.items()})
    rival = k if k > 1 else max(ks[1:], key=lambda k: terms[k].mean())
    return k, change_finding(rival, terms[rival] - terms[1], terms[1].mean())["verdict"]


def count(kind, seed):
    return "found" if chosen(kind, seed)[0] > 1 else "not found"


def change(kind, seed):
    return chosen(kind, seed)[1]


def order(kind, seed):
    """The controls are trials that are rotated in time, as for Epochs."""
    rng, k = np.random.default_rng(seed), 3 if kind == "turns" else 1 + seed % 3
    x = locked(rng, kind)

    def gev(trials):
        return fits_of(graphs_of(trials, [np.arange(TRIALS)])[0], [k], rng)[k].gev

    turns = rng.integers(len(TIMES), size=(19, TRIALS))
    controls = [gev(np.stack([*map(partial(np.roll, axis=1), x, own)])) for own in turns]
    return order_finding(gev(x), np.array(controls))["verdict"]


CLOUDS = {"noise": "", "one constant grouping": "one", "a ramp in gain on four channels": "ramp"}
POWER = {"states of power": "power", "states of power, on one grouping": "power on one"}
GROUPED = {"three groupings": "groupings"}
NETWORKS = {"noise": "", "one constant network": "one", "one weak network": "weak"}
TURNS = {"three networks in turn": "turns"}
UNLOCKED = {
    "noise": "",
    "a network that is always on": "always",
    "a ramp in gain": "ramp",
    "one source in all channels": "mixed",
}
CLAIMS = [
    Claim("curves: over 1 state", each(curve_count, CLOUDS), each(curve_count, GROUPED)),
    Claim(
        "curves: distinct states",
        each(curve_states, CLOUDS | DRIFTS),
        each(curve_states, GROUPED | POWER),
        cases=140,
    ),
    Claim("curves: beyond power", each(timing, POWER | CLOUDS), each(timing, GROUPED)),
    Claim("microstates: over 1 state", each(count, NETWORKS), each(count, TURNS)),
    Claim("microstates: several networks", each(change, NETWORKS), each(change, TURNS)),
    Claim("microstates: order", each(order, UNLOCKED), each(order, TURNS), planted_cases=20),
]
