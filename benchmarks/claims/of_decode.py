"""The claims of `decode`, and of the test between groups of units."""

from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.claims.harness import Claim
from gpukit.decoding import compare_unit_groups, decode_classes, decode_movement
from gpukit.decoding.control import tried_rule
from gpukit.decoding.following import following
from gpukit.decoding.schedule import Schedule
from gpukit.methods.decode.findings import decoded, followed
from gpukit.validation.inference import LEVEL

TRIALS, DRAWS = 60, 19


def trials(seed, block, nuisance, effect, channels):
    """Features (trials, 4 windows, channels), and their schedule. A `block` of 0 is random."""
    rng, at = np.random.default_rng(seed), np.arange(TRIALS)
    labels = at // block % 2 if block else rng.permutation(at % 2)
    every = 1 if nuisance == "overlap" else 6
    windows = rng.normal(size=(every * TRIALS + 4, channels))
    features = windows[every * at[:, None] + np.arange(4)]
    if nuisance == "uneven":
        labels = (rng.random(TRIALS) < np.where(at < TRIALS // 2, 0.2, 0.8)).astype(int)
    added = {
        "ramp": 3 * at[:, None] / TRIALS,
        "step": 2.0 * (at[:, None] >= TRIALS // 2),
        "uneven": 2.0 * (at[:, None] >= TRIALS // 2),
        "walk": 0.3 * rng.normal(size=(TRIALS, channels)).cumsum(axis=0),
        "files": rng.normal(size=(TRIALS, channels))[at // max(block, 1)],
    }.get(nuisance, np.zeros((TRIALS, 1)))
    features += added[:, None]
    features[..., 0] += effect * labels[:, None]
    spans = every * at[:, None] + [0, 4]
    return features, spans, Schedule(labels, spans)


def classes(block, nuisance, effect, seed):
    features, spans, schedule = trials(seed, block, nuisance, effect, 6)
    options = {"sizes": [], "draws": 1, "spans": spans, "permutations": DRAWS, "seed": seed}
    found = decode_classes(features.mean(axis=1), schedule.classes, **options)
    return decoded("", found.score, found.shuffled, found.p, schedule)["verdict"]


def control(block, nuisance, effect, seed):
    features, _, schedule = trials(seed, block, nuisance, effect, 2)
    return decoded("", *tried_rule(features, schedule, DRAWS, seed)[1:], schedule)["verdict"]


def of_trials(name, case):
    nulls = {
        "noise, random order": (0, ""),
        "overlapping trials, blocks of 5": (5, "overlap"),
        "a ramp, two blocks": (30, "ramp"),
        "a ramp, blocks of 5": (5, "ramp"),
        "a random walk, blocks of 5": (5, "walk"),
        "a gain for each block of 5": (5, "files"),
        "a step, two blocks": (30, "step"),
        "a step, with one class commoner after it": (0, "uneven"),
    }
    planted = {"1.2 SD, random order": (0, ""), "1.2 SD on a ramp, blocks of 3": (3, "ramp")}
    return Claim(
        name,
        {null: partial(case, *how, 0) for null, how in nulls.items()},
        {effect: partial(case, *how, 1.2) for effect, how in planted.items()},
        cases=120,
    )


def smooth(rng, shape, memory):
    """Noise of unit variance that forgets over `memory` steps, along its first axis."""
    keep = 1 - 1 / memory
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), axis=0)


def target(kind, nuisance, effect, seed):
    rng, at = np.random.default_rng(seed), np.arange(1000)[:, None]
    hand = {
        "walk": rng.normal(size=at.shape).cumsum(axis=0) / 15,
        "quick": smooth(rng, at.shape, 8),
        "slow": np.sin(at / 150 + rng.uniform(0, 7)),
    }[kind]
    features = smooth(rng, (1000, 6), 2) + effect * hand * [1, -1, 0, 0, 0, 0]
    features += {
        "ramp": 3 * at / 1000,
        "step": 3.0 * (at > rng.integers(200, 800)),
        "walk": rng.normal(size=features.shape).cumsum(axis=0) / 5,
    }.get(nuisance, 0)
    estimates = decode_movement(features, hand, gap=2).estimates
    return followed([""], following(features, hand, estimates, seed))[0]["verdict"]


def unit_groups(spread, effect, seed):
    rng, labels = np.random.default_rng(seed), np.arange(12) % 2
    hand = smooth(rng, (120, 1), 3)
    tuning = 0.3 * rng.lognormal(0, spread, 12) + effect * labels
    rates = hand * tuning + rng.normal(size=(120, 12))
    found = compare_unit_groups(rates, hand, labels, 3, folds=2, seed=seed)
    return "found" if found.p[0] <= LEVEL else "cannot tell"


CLAIMS = [
    of_trials("decode: classes", classes),
    of_trials("decode: control rule", control),
    Claim(
        "decode: a target",
        {
            "noise": partial(target, "quick", "", 0),
            "a random walk, and a ramp": partial(target, "walk", "ramp", 0),
            "a random walk, and a step": partial(target, "walk", "step", 0),
            "random walks in both": partial(target, "walk", "walk", 0),
            "a slow sine, and random walks": partial(target, "slow", "walk", 0),
        },
        {
            "0.4 SD": partial(target, "quick", "", 0.4),
            "0.4 SD on a ramp": partial(target, "quick", "ramp", 0.4),
        },
        cases=200,
    ),
    Claim(
        "decode: groups of units",
        {"like units": partial(unit_groups, 0, 0), "unlike units": partial(unit_groups, 0.7, 0)},
        {"one group tuned three times as well": partial(unit_groups, 0.2, 0.6)},
        planted_cases=20,
    ),
]
