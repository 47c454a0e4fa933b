"""The network around events: tests against baseline, conditions compared, and causality."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from gpukit.engine.analysis import Output
from gpukit.errors import InputError
from gpukit.methods.network.setup import Setup
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.steps import Cues, evenly, in_order, trial_power
from gpukit.methods.network.stream import Ranking, put_hubs
from gpukit.networks.causality import WINDOW_S, event_related_causality
from gpukit.networks.centralities import centrality_entropy
from gpukit.networks.checks import Floats
from gpukit.networks.contrasts import ALPHA, against_baseline, compare_conditions, correlation
from gpukit.networks.power import Moments

CAUSALITY_CHANNELS = 6
# Of each condition, for causality and spectrograms.
_RAW_TRIALS = 150
_CAUSALITY_FREQS, _CAUSALITY_WINDOWS, _CAUSALITY_PERMUTATIONS = 8, 10, 499


@dataclass(frozen=True)
class EventJob:
    """Trials from `span` about `zeros`, each with a `baseline` about its cue. Both are in steps."""

    cues: Cues
    zeros: Floats
    span: range
    baseline: range
    permutations: int
    causality_channels: list[int]


def networks_of(setup: Setup, features: Floats) -> Floats:
    """The matrices (steps, target, source) of one trial's `features`, less their margins."""
    batches = setup.regression.batches(features, setup.margin, len(features) - setup.margin)
    return np.concatenate([matrices for _, matrices in batches])


def block_means(matrices: Floats, length: int) -> Floats:
    """Means over the fewest blocks of `length` steps that cover `matrices`.

    Noise averages out of signed coefficients, but not out of their magnitudes. So a driver shows
    far more clearly in a block's network than in the mean of its steps' centralities.
    """
    starts = np.linspace(0, len(matrices) - length, math.ceil(len(matrices) / length)).astype(int)
    return np.stack([matrices[start : start + length].mean(axis=0) for start in starts])


def around_events(
    output: Output, setup: Setup, ranking: Ranking, job: EventJob, states: StateJob | None
) -> None:
    steps, inner = setup.steps, slice(setup.margin, -setup.margin)
    with output.stage("Reading trials", len(job.zeros), "trials") as advance:
        spans = setup.widened(job.baseline), setup.widened(job.span)
        trials = trial_power(steps, job.cues, job.zeros, spans, output.threads, advance)
    if trials.losses:
        output.warn(trials.losses)
    conditions, names = job.cues.conditions[trials.kept], job.cues.names
    groups = [conditions == index for index in range(len(names))]
    moments = sum((Moments.of(trial[inner]) for trial in trials.baseline), Moments())
    for trial in (*trials.baseline, *trials.response):
        trial[:] = moments.z(trial)
    power, lags = trials.response[:, inner], np.array(job.span) * steps.band.step
    after = max(-job.span.start, 0) if job.span.stop > 1 else 0
    length = min(len(job.baseline), len(job.span) - after)

    def edges_of(features: Floats) -> Moments:
        advance(1)
        return Moments.of(networks_of(setup, features))

    def ranks_of(trial: int) -> tuple[Floats, ...]:
        before, during = (networks_of(setup, x[trial]) for x in (trials.baseline, trials.response))
        blocks = (ranking.of(block_means(part, length)) for part in (before, during[after:]))
        # A root evens out the long tail of a driver's values, which would weaken the t-test.
        blocks = (np.cbrt(ranks) for ranks in blocks)
        advance(1)
        return edges.z(during), ranking.of(edges.z(before)), ranking.of(edges.z(during)), *blocks

    n = power.shape[2]
    means, found = np.zeros((len(names), len(lags), n, n), np.float32), []
    with output.stage("Estimating trials' networks", 2 * len(power), "passes") as advance:
        odd, even = (
            sum(in_order(edges_of, trials.baseline[first::2], output.threads), Moments())
            for first in (0, 1)
        )
        edges = odd + even
        results = in_order(ranks_of, range(len(power)), output.threads)
        for condition, (matrices, *ranked) in zip(conditions, results, strict=True):
            means[condition] += matrices / groups[condition].sum()
            found.append(ranked)
    resting, ranks, resting_blocks, blocks = (np.stack(part) for part in zip(*found, strict=True))
    del found

    tests = [against_baseline(ranks[group], resting[group]) for group in groups]
    rises = np.stack([against_baseline(blocks[g], resting_blocks[g]).rise_p for g in groups])
    rises = np.minimum(rises * len(groups), 1)
    mean_power, change = (
        np.stack([power[g].mean(axis=0) for g in groups]),
        np.stack([t.mean for t in tests]),
    )
    onsets = np.array([job.cues.events[index].onset for index in trials.kept])
    overlap = (
        job.zeros[trials.kept][:-1] + lags[-1] - onsets[1:] > job.baseline.start * steps.band.step
    )
    if overlap.mean() > 0.5:
        output.warn(
            "Most baselines begin within the span of the trial before. If its response lasts that "
            "long, shorten --baseline."
        )
    output.attrs["conditions"] = names
    cells = "condition lag channel"
    output.put("lag", "lag", lags, "seconds from the event")
    output.put("trial_onset", "trial", onsets, "of the cue, in seconds")
    output.put("trial_delay", "trial", job.zeros[trials.kept] - onsets, "to the aligned event")
    output.put("trial_condition", "trial", conditions, "index into the attribute conditions")
    output.put("trial_power", "trial lag channel", power.astype(np.float32), "z-scored log power")
    output.put("trial_centrality", "trial lag channel", ranks.astype(np.float32))
    output.put("trial_entropy", "trial lag", centrality_entropy(ranks, ranking.entropy), "nats")
    put_hubs(output, ranking, edges.mean, np.stack([odd.mean, even.mean]), "baseline_")
    output.put("event_network", "condition target source", means[:, after:].mean(axis=1), "mean z")
    output.put("group_centrality", cells, [ranking.of(mean) for mean in means], "of mean matrices")
    output.put("mean_power", cells, mean_power)
    output.put("change", cells, change, "of centrality, from the trial's own baseline")
    output.put("t", cells, [test.t for test in tests])
    output.put("p", cells, [test.p for test in tests], "after Benjamini and Hochberg")
    output.put("central", "condition channel", [test.central for test in tests])
    output.put("driver_p", "condition channel", rises, "for a rise, after Bonferroni")
    output.put("driver", "condition channel", rises <= ALPHA)
    output.put("power_correlation", "condition channel", correlation(change, mean_power, 1))

    if len(names) > 1:
        with output.stage("Comparing conditions"):
            order = np.argsort(conditions, kind="stable")
            changes = (ranks - resting.mean(axis=1, keepdims=True))[order]
            compared = compare_conditions(
                changes, conditions[order], job.permutations, seed=setup.seed
            )
        for name in ("distance", "distance_p", "correlation", "correlation_p"):
            output.put(f"pair_{name}", "condition other_condition", getattr(compared, name))

    with output.stage("Testing causality"):
        chosen = job.causality_channels or _most_changed(setup, rises, mean_power[:, after:])
        some = evenly(conditions, _RAW_TRIALS)
        zeros, members = job.zeros[trials.kept][some], [group[some] for group in groups]
        _put_signals(output, setup, job, onsets[some], zeros, members, chosen)
    if states:
        fitted, hidden = states.fit(output, power, conditions, setup.seed)
        for name, labels in (("state", fitted.labels), ("hidden_state", hidden.labels)):
            output.put(f"trial_{name}", "trial lag", labels, "from 1")
            shares = np.bincount(labels.ravel() - 1, minlength=fitted.k) / labels.size
            output.put(f"{name}_share", "task_state", shares)


def _most_changed(setup: Setup, rises: Floats, power: Floats) -> list[int]:
    """The drivers, and then the channels whose power changes most."""
    n = rises.shape[1]
    order = np.lexsort([-np.abs(power).mean(axis=1).max(axis=0), rises.min(axis=0).clip(0, ALPHA)])
    independent = n - (setup.steps.recording.reference == "average")
    return sorted(order[: min(CAUSALITY_CHANNELS, independent)].tolist())


def _put_signals(
    output: Output,
    setup: Setup,
    job: EventJob,
    onsets: Floats,
    zeros: Floats,
    groups: list[Any],
    chosen: list[int],
) -> None:
    """What is taken from the raw signal of a few channels: causality, and spectrograms."""
    steps, band = setup.steps, setup.steps.band

    def cut(times: Floats, span: range) -> Floats:
        firsts = (steps.sample_of(time)[1] + span.start * band.hop for time in times)
        size = (len(span) - 1) * band.hop + 1
        return np.stack([steps.recording.read(a, a + size)[chosen] for a in firsts], dtype=float)

    before, during = cut(onsets, job.baseline), cut(zeros, job.span)
    start = job.span.start * band.step
    output.put("signal_channel", "signal_channel", np.array(chosen), "index into channels")
    width = min(round(0.5 * band.sfreq), before.shape[2], during.shape[2])
    if width >= 8:
        spectra = []
        for part in (before, during):
            hz, times, power = signal.spectrogram(part, band.sfreq, "hann", width, width * 7 // 8)
            spectra.append(10 * np.log10(power.clip(1e-30)))
        shown = hz <= 1.5 * band.high
        decibels = spectra[1] - spectra[0].mean(axis=3, keepdims=True)
        output.put("spectrogram_freq", "spectrogram_freq", hz[shown], "Hz")
        output.put("spectrogram_lag", "spectrogram_lag", start + times, "seconds from the event")
        dims = "condition signal_channel spectrogram_freq spectrogram_lag"
        output.put("spectrogram", dims, [decibels[g].mean(axis=0)[:, shown] for g in groups], "dB")

    skipped = max(-job.span.start, 0) * band.hop if job.span.stop > 1 else 0
    tested = during[..., skipped : skipped + _CAUSALITY_WINDOWS * round(WINDOW_S * band.sfreq)]
    freqs = np.linspace(band.low, band.high, _CAUSALITY_FREQS)
    options: Any = {
        "permutations": min(job.permutations, _CAUSALITY_PERMUTATIONS),
        "seed": setup.seed,
    }
    try:
        found = [
            event_related_causality(tested[g], before[g], band.sfreq, freqs, **options)
            for g in groups
        ]
    except InputError as error:
        if job.causality_channels:
            raise
        output.warn(f"Event-related causality is left out. {error}")
        return
    dims = "condition causality_lag causality_freq signal_target signal_source"
    output.put("causality_lag", "causality_lag", start + skipped / band.sfreq + found[0].times)
    output.put("causality_freq", "causality_freq", freqs, "Hz")
    output.put("causality_order", "condition", [one.order for one in found])
    output.put("causality", dims, [one.zeta for one in found], "SdDTF")
    output.put("causality_change", dims, [one.change for one in found], "from the baseline")
    output.put("causality_p", dims, [one.p for one in found], "corrected within the condition")
