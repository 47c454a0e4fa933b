"""`gpukit decode --event`: classes from band power, and the mu-band control rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit.decoding.burg import MU, WINDOW_S, mu_power
from gpukit.decoding.control import STEPS, TARGET, chance_level, held_out_commands, steer
from gpukit.decoding.lda import decode_classes, modulated
from gpukit.engine.analysis import Output
from gpukit.methods.network.events import networks_of
from gpukit.methods.network.setup import Setup
from gpukit.methods.network.steps import Cues, in_order, trial_power
from gpukit.networks.centralities import pagerank
from gpukit.networks.checks import Floats
from gpukit.networks.dbn import graph_of
from gpukit.networks.power import zscore

# In baseline standard deviations, as in the thesis's figure 5.8.
_THRESHOLDS = {"power": 0.5, "central": 0.75}


@dataclass(frozen=True)
class ClassJob:
    """Classes from `span` seconds after each cue. `baseline` is in steps."""

    cues: Cues
    span: tuple[float, float]
    baseline: range
    select: str
    permutations: int
    shuffle: bool
    control_channels: list[int]


def put_classes(output: Output, setup: Setup, job: ClassJob) -> None:
    """Every feature comes from its own trial alone, so that no fold learns from another."""
    steps, inner = setup.steps, slice(setup.margin, -setup.margin)
    onsets = np.array([event.onset for event in job.cues.events])
    span = steps.between(*job.span)
    with output.stage("Reading trials", len(onsets), "trials") as advance:
        # The networks stop a kernel short of the span's end, so that a last trial is not lost.
        stop = max(span.stop, span.start + setup.margin + 2)
        spans = setup.widened(job.baseline), range(span.start - setup.margin, stop)
        trials = trial_power(steps, job.cues, onsets, spans, output.threads, advance)
    if trials.losses:
        output.warn(trials.losses)
    labels, onsets = job.cues.conditions[trials.kept], onsets[trials.kept]
    if job.shuffle:
        labels = np.random.default_rng([setup.seed, 1]).permutation(labels)
        output.warn("The labels are shuffled, so every result should be at chance.")

    def centralities(trial: int) -> tuple[Floats, Floats]:
        parts, base = (
            (trials.baseline[trial], trials.response[trial]),
            trials.baseline[trial, inner],
        )
        before, during = (pagerank(graph_of(networks_of(setup, zscore(x, base)))) for x in parts)
        advance(1)
        return during.mean(axis=0) - before.mean(axis=0), before.std(axis=0)

    with output.stage("Estimating networks", len(labels), "trials") as advance:
        central = np.stack(list(in_order(centralities, range(len(labels)), output.threads)), axis=1)
    power = trials.response[:, setup.margin : setup.margin + len(span)].mean(axis=1)
    before = trials.baseline[:, inner]
    evidence: dict[str, Any] = {
        "power": (power - before.mean(axis=1), before.std(axis=1)),
        "central": central,
    }
    pools = {
        name: modulated(changes, _THRESHOLDS[name] if job.select == "threshold" else None, sd)
        for name, (changes, sd) in evidence.items()
    }
    with output.stage("Decoding classes"):
        found = decode_classes(power, labels, pools, permutations=job.permutations, seed=setup.seed)
    output.attrs |= {"conditions": job.cues.names, "pools": found.pools}
    output.put("trial_onset", "trial", onsets, "seconds")
    output.put("trial_condition", "trial", labels, "index into the attribute conditions")
    output.put("trial_predicted", "trial", found.predicted, "held out, from all channels")
    output.put("trial_power", "trial channel", power, "mean log power")
    output.put("trial_change", "trial channel", evidence["power"][0], "less the baseline's")
    output.put("size", "size", found.sizes, "channels in a subset")
    output.put("accuracy", "pool size draw", found.accuracy, "balanced")
    output.put("chosen", "pool channel", found.chosen, "share of folds")
    output.put("shuffled_accuracy", "shuffle", found.shuffled)
    chance = 1 / len(job.cues.names)
    output.note(classes={"accuracy": found.score, "chance": chance, "p": found.p})
    if job.control_channels:
        _put_control(output, setup, job, onsets, 1 - 2 * labels)


def _put_control(output: Output, setup: Setup, job: ClassJob, onsets: Floats, cues: Any) -> None:
    steps, sfreq = setup.steps, setup.steps.recording.sfreq
    width = round(WINDOW_S * sfreq)
    count = min(int((job.span[1] - job.span[0]) / WINDOW_S + 1e-9), STEPS)
    firsts = [steps.sample_of(onset)[1] + round(job.span[0] * sfreq) for onset in onsets]
    signals = [steps.recording.read(a, a + count * width)[job.control_channels] for a in firsts]
    power = mu_power(signals, sfreq, MU)
    commands = held_out_commands(power, cues, setup.seed)
    output.put("control_channel", "control_channel", np.array(job.control_channels))
    output.put("mu_power", "trial window control_channel", power, "dB, by Burg's method")
    output.put("command", "trial window", commands, "+1 is towards the first condition")

    moved = float(np.mean(commands != 0))
    right = (commands * cues[:, None] > 0).sum() / max((commands != 0).sum(), 1)
    # Windows of one trial are not independent, so the test counts trials.
    votes = np.sign(commands.sum(axis=1)) * cues
    won, decided = int((votes > 0).sum()), int((votes != 0).sum())
    coin = chance_level((0.5, 0, 0.5), target=1, steps=1)
    facts: dict[str, Any] = {"moved": moved, "accuracy": float(right), "windows": count}
    facts |= {"won": won, "decided": decided, "p": coin.p_value(won, decided) if decided else 1.0}
    facts["chance"] = chance_level().probability
    if count >= 2 * TARGET:
        run, chance = (
            steer(commands, cues),
            chance_level((moved / 2, 1 - moved, moved / 2), steps=count),
        )
        hits = int(run.success.sum())
        facts["cursor"] = {
            "successes": hits,
            "duration": float(run.duration[run.success].mean()) if hits else None,
            "chance": chance.probability,
            "p": chance.p_value(hits, len(cues)),
        }
    output.note(control=facts)
