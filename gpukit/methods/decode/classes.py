"""`gpukit decode --event`: classes from band power, and the mu-band control rule."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpukit.decoding.burg import MU, WINDOW_S, mu_power
from gpukit.decoding.control import STEPS, control_scores, tried_rule
from gpukit.decoding.lda import Decoded, decode_classes, modulated
from gpukit.decoding.schedule import Schedule
from gpukit.engine.analysis import Output
from gpukit.engine.budget import Needs
from gpukit.engine.kept import Found
from gpukit.methods.decode.findings import confounding, decoded
from gpukit.methods.network.setup import PowerJob, Setup
from gpukit.methods.network.trials import Cues, held_trials, trial_power
from gpukit.networks.centralities import pagerank
from gpukit.networks.checks import Floats
from gpukit.networks.dbn import graph_of
from gpukit.networks.power import zscore
from gpukit.recording.names import listing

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
    cursor: bool

    def spans(self, setup: Setup) -> tuple[range, range]:
        """The steps that are read of a baseline and of a response."""
        span = setup.steps.between(*self.span)
        # The networks stop a kernel short of the span's end, so that a last trial is not lost.
        stop = max(span.stop, span.start + setup.margin + 2)
        return setup.widened(self.baseline), range(span.start - setup.margin, stop)

    def needs(self, setup: Setup) -> Needs:
        n, spans = len(setup.steps.recording.channels), self.spans(setup)
        trials, length = len(held_trials(setup.steps, self.cues, spans)), sum(map(len, spans))
        power = 8 * trials * length * n
        signals = 48 * trials * len(spans[1]) * setup.steps.band.hop * len(self.control_channels)
        each = setup.reading_bytes(length, trials * length) + 32 * length * n * n
        return Needs(
            2 * power + signals + 64 * n * n, each, 20 * trials * n, power + 40 * trials * n
        )


def _centralities(job: PowerJob, trial: tuple[Floats, Floats], _: object) -> Found:
    base, regression = trial[0][job.setup.margin : -job.setup.margin], job.setup.regression
    before, during = (pagerank(graph_of(regression.inside(zscore(x, base)))) for x in trial)
    return {"change": during.mean(axis=0) - before.mean(axis=0), "sd": before.std(axis=0)}


def put_classes(output: Output, setup: Setup, job: ClassJob) -> None:
    """Every feature comes from its own trial alone, so that no fold learns from another."""
    steps, inner = setup.steps, slice(setup.margin, -setup.margin)
    onsets = np.array([event.onset for event in job.cues.events])
    span = steps.between(*job.span)
    trials = trial_power(output, steps, job.cues, onsets, job.spans(setup))
    labels, onsets = job.cues.conditions[trials.kept], onsets[trials.kept]
    if job.shuffle:
        labels = np.random.default_rng([setup.seed, 1]).permutation(labels)
        output.warn("The labels are shuffled, so every result should be at chance.")

    items = list(zip(trials.baseline, trials.response, strict=True))
    central = list(output.tasks("Estimating networks", _centralities, items, unit="trials"))
    power = trials.response[:, setup.margin : setup.margin + len(span)].mean(axis=1)
    before = trials.baseline[:, inner]
    evidence = {
        "power": (power - before.mean(axis=1), before.std(axis=1)),
        "central": tuple(np.stack([one[name] for one in central]) for name in ("change", "sd")),
    }
    pools = {
        name: modulated(changes, _THRESHOLDS[name] if job.select == "threshold" else None, sd)
        for name, (changes, sd) in evidence.items()
    }
    reach, n = steps.band.window / 2, power.shape[1]
    spans = onsets[:, None] + [job.span[0] - reach, job.span[1] + reach]
    schedule, sizes = Schedule(labels, spans), [*2 ** np.arange((n - 1).bit_length()), n]
    decode = partial(
        decode_classes, sizes=sizes, spans=spans, permutations=job.permutations, seed=setup.seed
    )
    found = Decoded(**output.step("Decoding classes", lambda _: vars(decode(power, labels, pools))))
    output.attrs |= {"conditions": job.cues.names, "pools": list(map(str, found.pools))}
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
    if cause := confounding(schedule):
        output.warn(f"The accuracy is no evidence of decoding: {cause}.")
    output.note(schedule={"blocked": schedule.blocked, "overlapping": schedule.overlapping})
    measure = f"Balanced accuracy on {len(labels)} held-out trials of {listing(job.cues.names)}"
    output.claim("classes", decoded(measure, found.score, found.shuffled, found.p, schedule))
    if job.control_channels:
        _put_control(output, setup, job, onsets, schedule)


def _put_control(
    output: Output, setup: Setup, job: ClassJob, onsets: Floats, schedule: Schedule
) -> None:
    steps, sfreq = setup.steps, setup.steps.recording.sfreq
    width = round(WINDOW_S * sfreq)
    count = min(int((job.span[1] - job.span[0]) / WINDOW_S + 1e-9), STEPS)

    def control(_: object) -> Found:
        first = round(job.span[0] * sfreq)
        power = mu_power(
            steps.signals(onsets, first, count * width, job.control_channels), sfreq, MU
        )
        tried = tried_rule(power, schedule, job.permutations, setup.seed)
        return dict(zip(("power", "commands", "score", "nulls", "p"), (power, *tried), strict=True))

    power, commands, score, nulls, p = output.step("Trying the control rule", control).values()
    channels = listing([steps.recording.channels[at] for at in job.control_channels])
    measure = f"Held-out trials in which the mu-band rule on {channels} ends on the right side"
    output.claim("control", decoded(measure, score, nulls, p, schedule))
    output.attrs["show_cursor"] = job.cursor
    output.put("control_channel", "control_channel", np.array(job.control_channels))
    output.put("mu_power", "trial window control_channel", power, "dB, by Burg's method")
    output.put("command", "trial window", commands, "+1 is towards the first condition")
    output.note(control=control_scores(commands, 1 - 2 * schedule.classes) | {"p": p})
