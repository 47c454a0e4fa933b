"""The claims of `gpukit validate` and of a run's own report, on arrays.

States are fitted and decoded as a run does it, from the coarse amplitudes of `levels`.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks.claims import levels, weeks
from benchmarks.claims.harness import Claim
from gpukit.states import decode, fit_states
from gpukit.states.agreement import AGREEMENT
from gpukit.validation import sequences
from gpukit.validation.meaning import enrichment
from gpukit.validation.states import StateSteps, distinct, memory
from gpukit.validation.tracks import Track, following_files
from gpukit.validation.verdicts import verdict_of

SURROGATES = 39
NULLS = {
    "noise with pops": levels.noise,
    "a ramp in gain": levels.gain_ramp,
    "steps in gain": levels.gain_steps,
    "slow drift": levels.drift,
    "steps from day to day": levels.lasting_steps,
    "files that differ": levels.files,
    "a continuum": levels.continuum,
    "a skewed continuum": levels.skewed_continuum,
    "a smooth cycle": levels.cycle,
}
PLANTED = {
    "states": levels.states,
    "states in drift": levels.states_in_drift,
    "gradual changes": levels.gradual_states,
    "faint states": levels.faint_states,
}


@cache
def fitted(make, seed):
    """The states' steps and track, and the finding on them."""
    coarse, files = levels.recording(make, seed)
    model = fit_states(coarse)
    states = decode(model, coarse)[0]
    steps = StateSteps.of(model, coarse, states, files, model.n_states)
    track = Track(coarse.time, states, model.n_states, coarse.cell_s, files)
    return steps, track, distinct(steps, SURROGATES)


def real(make, seed):
    return fitted(make, seed)[2]["verdict"]


def remembering(make, seed):
    steps, _, states = fitted(make, seed)
    return memory(steps, states, SURROGATES)["verdict"]


def meaning_of(make, seed, labels):
    _, track, states = fitted(make, seed)
    masks = {str(label): labels == label for label in np.unique(labels)}
    return enrichment(track, masks, states["verdict"] == "found")["verdict"]


def unrelated(make, seed):
    """Labels in equal blocks, as tasks come, or in bouts of any length, as sleep stages do."""
    rng = np.random.default_rng([seed, 1])
    blocks = np.arange(levels.CELLS) * rng.choice([2, 3, 4, 6, 12]) // levels.CELLS
    bouts = levels.chain(rng, 4, rng.choice([30, 100, 400]))
    return meaning_of(make, seed, blocks % rng.integers(2, 4) if rng.random() < 0.6 else bouts)


def related(make, wrong, seed):
    """Labels of the planted states, in epochs of five cells; a share of the time is `wrong`."""
    rng = np.random.default_rng([seed, 1])
    labels = np.repeat(levels.truth(seed)[::5], 5)
    astray = rng.random(levels.CELLS // 20).repeat(20) < wrong
    return meaning_of(make, seed, np.where(astray, levels.chain(rng, 2, 20), labels))


def named(seed):
    """Many real states, merged under the names of unrelated labels that they agree with."""
    rng, count = np.random.default_rng(seed), 8 + seed % 13
    found, task = levels.chain(rng, count, 40) + 1, levels.chain(rng, 2, 60) == 1
    share = np.bincount(found, task) / np.bincount(found).clip(1)
    name = np.where(share >= AGREEMENT, -1, np.where(1 - share >= AGREEMENT, 0, range(len(share))))
    classes = np.unique(name[found], return_inverse=True)[1] + 1
    track = Track(np.arange(levels.CELLS, dtype=float), classes, classes.max(), 1.0)
    return enrichment(track, {"task": task, "rest": ~task}, True, unmerged=found)["verdict"]


def filed(visit, bound, seed):
    """Classes that change every `visit` frames or so, and have their own file if `bound`."""
    rng, n = np.random.default_rng(seed), 4000
    files = np.arange(n) * rng.choice([2, 3, 6, 14]) // n
    classes = levels.chain(rng, count := rng.choice([3, 6, 20]), visit, n)
    if bound:
        classes = np.where(levels.chain(rng, 10, 20, n) > 0, files * count + classes, classes)
    track = Track(np.arange(n, dtype=float), classes + 1, classes.max() + 1, 1.0, files)
    return verdict_of(following_files(track) > 0, False)


def filed_states(make, seed):
    """The states of a recording that is cut into files where nothing happens."""
    track = fitted(make, seed)[1]
    files = np.arange(levels.CELLS) * (2 + seed % 5) // levels.CELLS
    return verdict_of(following_files(replace(track, files=files)) > 0, False)


def compared(visit, regular, longer, seed):
    """Two runs of one chain; in the second, every `longer`-th visit goes to state 1."""
    rng = np.random.default_rng(seed)
    ours, theirs = (levels.chain(rng, 5, visit, 10_000, regular) + 1 for _ in range(2))
    if longer:
        theirs[np.cumsum(np.diff(theirs, prepend=0) != 0) % longer == 0] = 1
    return sequences.compare([ours.astype("u2")], [theirs.astype("u2")], 5)


def differing(*case):
    return compared(*case)["verdict"]


def moving_otherwise(*case):
    return verdict_of(len(compared(*case)["transitions"]["found"]) > 0, False)


def cases(test, makers):
    return {name: partial(test, make) for name, make in makers.items()}


CLAIMS = [
    Claim("validate: distinct states", cases(real, NULLS), cases(real, PLANTED), cases=180),
    Claim(
        "validate: a label goes with a state",
        cases(unrelated, NULLS | {"states in drift": levels.states_in_drift})
        | {"states named after the labels": named},
        {
            "labels of the states": partial(related, levels.states, 0),
            "half of them wrong": partial(related, levels.states_in_drift, 0.5),
        },
        cases=220,
        planted_cases=20,
    ),
    Claim(
        "validate: memory beyond a Markov chain",
        {
            "a Markov chain": partial(remembering, levels.states),
            "the same in drift": partial(remembering, levels.states_in_drift),
            "a faint chain": partial(remembering, levels.faint_states),
            "a continuum": partial(remembering, levels.continuum),
        },
        {"visits of regular length": partial(remembering, levels.regular_states)},
        planted_cases=20,
    ),
    Claim("validate: a warning before seizures", weeks.NULLS, weeks.PLANTED, 300, 100, short=4),
    Claim(
        "run: states follow the files",
        {
            "states": partial(filed_states, levels.states),
            "states in drift": partial(filed_states, levels.states_in_drift),
            "brief visits": partial(filed, 10, False),
            "visits as long as files": partial(filed, 600, False),
        },
        {"classes of each file's own": partial(filed, 30, True)},
    ),
    *(
        Claim(
            f"validate: two runs differ in {what}",
            {
                "brief visits": partial(test, 10, 1, 0),
                "long visits": partial(test, 120, 1, 0),
                "visits of very unequal length": partial(test, 40, 0.3, 0),
            },
            {f"a state gains one visit in {every}": partial(test, visit, 1, every)},
            cases=150,
        )
        for what, test, visit, every in (
            ("shares of time", differing, 20, 5),
            ("transitions", moving_otherwise, 10, 3),
        )
    ),
]
