"""The claims of `network`."""

from functools import cache, partial

import numpy as np

from benchmarks.claims.harness import Claim
from gpukit import networks as nets
from gpukit.clustering.valleys import valley_of
from gpukit.methods.network import findings
from gpukit.methods.weighing import distinct_states
from gpukit.networks.controls import across_trials, shifted_shares
from gpukit.networks.dbn import Regression
from gpukit.networks.onsets import sustained_onset
from gpukit.networks.summaries import Ranking

SFREQ, STEP, WINDOW, CHANNELS = 250, 0.016, 0.128, 6
REGRESSION, RANKING = Regression(intercept=True), Ranking("pagerank", "out", "histogram")
MARGIN = REGRESSION.radius + 1


def signal(rng, kind, on, shape):
    """White noise (..., channels, samples), in which `kind` happens where `on` (samples,) is."""
    x, time = rng.normal(size=shape), np.arange(shape[-1]) / SFREQ
    if kind == "driver":
        x[..., 1:4, :] += on * (np.roll(x[..., :1, :], 4, axis=-1) - 0.7 * x[..., 1:4, :])
    elif kind == "louder":
        x[..., 0, :] *= 1 + 2 * on
    elif kind == "spread":
        bursts = rng.normal(size=(*shape[:-2], shape[-1] // 25 + 1)).repeat(25, axis=-1)
        x[..., 0, :] *= np.exp(0.7 * on * bursts[..., : shape[-1]])
    elif kind == "ramp":
        x *= 1 + time / time[-1]
    elif kind == "step":
        x[..., :3, :] *= 1 + on * (time > time[-1] * 0.7)
    elif kind == "reference":
        x -= x.mean(axis=-2, keepdims=True)
    return x


NULLS = {
    "noise": "",
    "one channel grows louder": "louder",
    "one channel's power spreads more": "spread",
    "a ramp in gain": "ramp",
    "a step in gain on three channels": "step",
    "the average reference": "reference",
}


def verdict(said):
    return said[0]["verdict"]


def hub(kind, seed):
    """The baseline is the first quarter, so z-scoring does not even out what happens later."""
    rng, samples = np.random.default_rng(seed), 4 * 1200 + 28
    x = signal(rng, kind, np.arange(samples) > samples // 4, (CHANNELS, samples))
    power = nets.band_power(x, SFREQ)
    blocks = nets.zscore(power, power[:300]).reshape(12, -1, CHANNELS)
    means = nets.time_varying_network(blocks, intercept=True).mean(axis=1)
    halves = RANKING.of(np.stack([means[half::2].mean(axis=0) for half in (0, 1)]))
    shares = np.stack([shifted_shares(block, REGRESSION, RANKING, rng) for block in blocks])
    return verdict(findings.hub_findings([""] * CHANNELS, halves, shares)[1])


def trials(rng, kind, n, start=0.0):
    """Power in a baseline, and from the cue on, each with its margins; `kind` from `start` s on."""
    time = (np.arange(4 * 212 + 28) - 4 * 115 - 16) / SFREQ
    power = nets.band_power(signal(rng, kind, time >= start, (n, CHANNELS, len(time))), SFREQ)
    power = nets.zscore(power, power[:, :98])
    return power[:, :98], power[:, 98:]


def driver(kind, seed):
    rng = np.random.default_rng(seed)
    before, during = trials(rng, kind, 24)
    dealt = across_trials(during, np.zeros(24, int), rng)
    blocks, resting, apart = (
        np.stack([RANKING.of_blocks(REGRESSION.inside(trial), 64) for trial in part])
        for part in (during, before, dealt)
    )
    p = findings.rise_p(blocks, resting, apart, 1)
    return verdict(findings.driver_findings([""] * CHANNELS, blocks, resting, p))


def changes(before, during):
    """Each step's centrality less its baseline's, on edges that are z-scored against that."""
    rest, event = (np.stack([REGRESSION.inside(t) for t in part]) for part in (before, during))
    resting, ranks = (RANKING.of((m - rest.mean((0, 1))) / rest.std((0, 1))) for m in (rest, event))
    return ranks - resting.mean(axis=1, keepdims=True)


@cache
def dated(kind, start, seed):
    rng = np.random.default_rng(seed)
    own = changes(*trials(rng, kind, 40, start))[..., 0]
    lags = STEP * np.arange(own.shape[1])
    return findings.onset_finding("", sustained_onset(own, MARGIN, rng), lags, WINDOW)


def onset(kind, start, right, seed):
    """An onset counts as found if its interval holds the truth just when it should be `right`."""
    said = dated(kind, start, seed)
    holds = kind == "driver" and said["low"] <= start <= said["high"]
    return "found" if said["verdict"] == "found" and holds == right else "cannot tell"


def conditions(first, second, seed):
    rng = np.random.default_rng(seed)
    parts = zip(trials(rng, first, 16), trials(rng, second, 16), strict=True)
    found = nets.compare_conditions(
        changes(*map(np.concatenate, parts)), np.repeat([0, 1], 16), 99, seed=seed
    )
    return verdict(findings.condition_findings(["", ""], found, 99))


def flow(kind, seed):
    on = np.arange(150) >= 50
    x = signal(np.random.default_rng(seed), kind, on, (30, CHANNELS, 150))[:, [0, 1, 4]]
    options = {"standardize": True, "permutations": 99, "seed": seed}
    found = nets.event_related_causality(x[..., 50:], x[..., :50], SFREQ, [70, 95, 120], **options)
    return verdict(findings.flow_findings("", "abc", found, 99, 1))


@cache
def task_valley(kind, seed):
    rng, time = np.random.default_rng(seed), np.arange(60 * SFREQ) / SFREQ
    gain = {
        "ramp": 1 + 2 * time / 60,
        "step": 1 + 2 * (time > rng.uniform(20, 40)),
        "walk": np.exp(rng.normal(size=len(time)).cumsum() / 100),
        "files": 1 + 2 * (time // 5 % 2),
        "cycle": np.exp(0.7 * np.sin(time * rng.uniform(1, 2))),
        "states": 1 + 1.5 * (rng.random(30) < 0.5)[(time // 2).astype(int)],
    }.get(kind, 1)
    x = rng.normal(size=(CHANNELS, len(time)))
    x[:2] *= gain
    power = nets.zscore(nets.band_power(x, SFREQ))
    files = (STEP * np.arange(len(power)) + WINDOW / 2) // (5 if kind == "files" else 60)
    return valley_of(power, WINDOW / STEP, files)


def task_states(kind, seed):
    return distinct_states(task_valley(kind, seed), "")["verdict"]


def task_count(kind, seed):
    return "not found" if task_valley(kind, seed).single else "found"


def communities(rates, share, seed):
    """Two groups of six trains, which take a `share` of their spikes from their group's."""
    rng = np.random.default_rng(seed)
    common = [rng.uniform(0, 20, 20 * rate) for rate in rates]
    trains = [
        np.where(rng.random(len(own)) < share, own, rng.uniform(0, 20, len(own)))
        for own in common * 6
    ]
    found = nets.spike_communities(trains, [0.02, 0.1], seed=seed)
    return findings.community_finding(found.modularities)["verdict"]


def each(case, kinds):
    return {name: partial(case, kind) for name, kind in kinds.items()}


DRIVER = {"one channel feeds three": "driver"}
CLOUDS = {"noise": "", "a ramp in gain": "ramp"}
DRIFTS = {
    "a step in gain": "step",
    "a gain for each file": "files",
    "a random walk": "walk",
    "a smooth cycle": "cycle",
}
STATES = {"two channels 2.5 times as loud, for 2 s at a time": "states"}
CLAIMS = [
    Claim("network: a hub", each(hub, NULLS), each(hub, DRIVER), planted_cases=20),
    Claim("network: a driver", each(driver, NULLS), each(driver, DRIVER), planted_cases=20),
    Claim(
        "network: an onset",
        {
            "no rise": partial(onset, "", 0.5, False),
            "a rise at 0.5 s, dated wrongly": partial(onset, "driver", 0.5, False),
        },
        {"a rise at 0.7 s, dated rightly": partial(onset, "driver", 0.7, True)},
        planted_cases=20,
    ),
    Claim("network: a flow", each(flow, NULLS), each(flow, DRIVER), cases=180),
    Claim(
        "network: conditions differ",
        {
            name: partial(conditions, kind, kind)
            for name, kind in (CLOUDS | {"one driver in both": "driver"}).items()
        },
        {"a driver in one": partial(conditions, "driver", "")},
        planted_cases=20,
    ),
    Claim("network: over 1 state", each(task_count, CLOUDS), each(task_count, STATES)),
    Claim(
        "network: distinct states",
        each(task_states, CLOUDS | DRIFTS),
        each(task_states, STATES),
    ),
    Claim(
        "network: spike communities",
        {
            "one rate": partial(communities, (5, 5), 0),
            "two rates": partial(communities, (4, 16), 0),
        },
        {"70 % of spikes shared": partial(communities, (5, 5), 0.7)},
        planted_cases=20,
    ),
]
