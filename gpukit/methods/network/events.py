"""The network around events: tests against baseline, conditions compared, and causality."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.decoding.schedule import Schedule
from gpukit.engine.analysis import Output
from gpukit.engine.budget import Needs
from gpukit.engine.kept import Found
from gpukit.errors import InputError, Interruption
from gpukit.methods.decode.findings import confounding
from gpukit.methods.network import findings
from gpukit.methods.network.setup import PowerJob, Setup
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.stream import HUB_BLOCKS, put_hubs
from gpukit.methods.network.trials import Cues, TrialPower, evenly, held_trials, trial_power
from gpukit.networks.causality import WINDOW_S, Causality, event_related_causality
from gpukit.networks.centralities import centrality_entropy
from gpukit.networks.checks import Floats
from gpukit.networks.contrasts import (
    ALPHA,
    Comparison,
    against_baseline,
    compare_conditions,
    correlation,
)
from gpukit.networks.controls import across_trials, spread_correlation
from gpukit.networks.onsets import sustained_onset
from gpukit.networks.power import Moments, spectral_change
from gpukit.networks.summaries import Ranking, most_changed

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

    @property
    def after(self) -> int:
        """The step of the span from which a response counts."""
        return max(-self.span.start, 0) if self.span.stop > 1 else 0

    def spans(self, setup: Setup) -> tuple[range, range]:
        return setup.widened(self.baseline), setup.widened(self.span)

    def needs(self, setup: Setup) -> Needs:
        n, spans = len(setup.steps.recording.channels), self.spans(setup)
        trials = len(held_trials(setup.steps, self.cues, spans))
        length, conditions = sum(map(len, spans)), len(self.cues.names)
        power, matrices = 8 * trials * length * n, 8 * len(self.span) * n * n
        raw = min(trials, _RAW_TRIALS * conditions) * length * setup.steps.band.hop
        signals = 120 * raw * (len(self.causality_channels) or min(CAUSALITY_CHANNELS, n))
        shuffles = 3 * self.permutations * trials * (conditions > 1)
        return Needs(
            4 * power + (conditions + 3) * matrices + max(3 * power + shuffles, signals),
            setup.reading_bytes(length, trials * length) + 40 * length * n * n,
            power,
            3 * power + (2 * conditions + 2) * matrices,
        )


def _edges(job: PowerJob, item: tuple[int, Floats], _: object) -> Found:
    half, features = item
    found = Moments.of(job.setup.regression.inside(features))
    return {f"{half} {name}": values for name, values in vars(found).items()}


def _ranks(
    job: PowerJob,
    item: tuple[Floats, Floats, Floats, int, int],
    _: object,
    ranking: Ranking,
    edges: Moments,
    after: int,
) -> Found:
    """A trial's centralities, and its share of its condition's mean matrices."""
    baseline, response, dealt, condition, n_trials = item
    before, during, apart = map(job.setup.regression.inside, (baseline, response, dealt[after:]))
    length, scores = min(len(before), len(during) - after), edges.z(during)
    return {
        "resting": ranking.of(edges.z(before)),
        "ranks": ranking.of(scores),
        "resting_blocks": ranking.of_blocks(before, length),
        "blocks": ranking.of_blocks(during[after:], length),
        "dealt_blocks": ranking.of_blocks(apart, length),
        f"mean {condition}": scores / n_trials,
    }


def _trial_networks(
    output: Output, setup: Setup, ranking: Ranking, job: EventJob, trials: TrialPower
) -> tuple[Floats, list[Floats]]:
    """Each condition's mean matrices, and the trials' `_ranks`. It stores the baseline's hubs."""
    n, conditions = trials.baseline.shape[2], job.cues.conditions[trials.kept]
    odd, even = (Moments(np.zeros((n, n), int), *np.zeros((2, n, n))) for _ in range(2))
    totals = {
        f"{i} {name}": x for i, half in enumerate((odd, even)) for name, x in vars(half).items()
    }
    baselines = [(index % 2, trial) for index, trial in enumerate(trials.baseline)]
    output.tasks("Estimating baselines' networks", _edges, baselines, None, "trials", totals)
    edges, sizes = odd + even, np.bincount(conditions)
    networks = edges.mean, np.stack([odd.mean, even.mean])
    blocks = list(trials.baseline[evenly(np.zeros_like(conditions), HUB_BLOCKS)])
    put_hubs(output, setup, ranking, networks, blocks, "baseline_")
    dealt = across_trials(trials.response, conditions, np.random.default_rng([setup.seed, 4]))

    means = np.zeros((len(sizes), len(job.span), n, n), np.float32)
    results = output.tasks(
        "Estimating trials' networks",
        partial(_ranks, ranking=ranking, edges=edges, after=job.after),
        list(
            zip(trials.baseline, trials.response, dealt, conditions, sizes[conditions], strict=True)
        ),
        unit="trials",
        totals={f"mean {condition}": mean for condition, mean in enumerate(means)},
    )
    return means, [np.stack(part) for part in zip(*(one.values() for one in results), strict=True)]


def around_events(
    output: Output, setup: Setup, ranking: Ranking, job: EventJob, states: StateJob | None
) -> None:
    steps, inner, after = setup.steps, slice(setup.margin, -setup.margin), job.after
    trials = trial_power(output, steps, job.cues, job.zeros, job.spans(setup))
    conditions, names = job.cues.conditions[trials.kept], job.cues.names
    groups = [conditions == index for index in range(len(names))]
    moments = sum((Moments.of(trial[inner]) for trial in trials.baseline), Moments())
    for trial in (*trials.baseline, *trials.response):
        trial[:] = moments.z(trial)
    power, lags = trials.response[:, inner], np.array(job.span) * steps.band.step
    means, (resting, ranks, *by_block) = _trial_networks(output, setup, ranking, job, trials)

    tests = [against_baseline(ranks[group], resting[group]) for group in groups]
    changes = ranks - resting.mean(axis=1, keepdims=True)
    rises = _put_drivers(output, setup, ranking, names, groups, by_block)
    _put_onsets(output, setup, names, [changes[group] for group in groups], lags, rises <= ALPHA)
    if warning := findings.spread_warning(spread_correlation(ranks, power), power.shape[2]):
        output.warn(warning)
    mean_power = np.stack([power[group].mean(axis=0) for group in groups])
    change = np.stack([test.mean for test in tests])
    onsets = np.array([job.cues.events[index].onset for index in trials.kept])
    zeros = job.zeros[trials.kept]
    if np.mean(zeros[:-1] + lags[-1] - onsets[1:] > job.baseline.start * steps.band.step) > 0.5:
        output.warn(
            "Most baselines begin within the span of the trial before. If its response lasts that "
            "long, shorten --baseline."
        )
    output.attrs["conditions"] = names
    cells = "condition lag channel"
    output.put("lag", "lag", lags, "seconds from the event")
    output.put("trial_onset", "trial", onsets, "of the cue, in seconds")
    output.put("trial_delay", "trial", zeros - onsets, "to the aligned event")
    output.put("trial_condition", "trial", conditions, "index into the attribute conditions")
    output.put("trial_power", "trial lag channel", power.astype(np.float32), "z-scored log power")
    output.put("trial_centrality", "trial lag channel", ranks.astype(np.float32))
    output.put("trial_entropy", "trial lag", centrality_entropy(ranks, ranking.entropy), "nats")
    output.put("event_network", "condition target source", means[:, after:].mean(axis=1), "mean z")
    output.put("group_centrality", cells, [ranking.of(mean) for mean in means], "of mean matrices")
    output.put("mean_power", cells, mean_power)
    output.put("change", cells, change, "of centrality, from the trial's own baseline")
    output.put("t", cells, [test.t for test in tests])
    output.put("p", cells, [test.p for test in tests], "after Benjamini and Hochberg")
    output.put("central", "condition channel", [test.central for test in tests])
    output.put("power_correlation", "condition channel", correlation(change, mean_power, 1))

    def compare(_: object) -> Found:
        order = np.argsort(conditions, kind="stable")
        ordered = changes[order], conditions[order]
        return vars(compare_conditions(*ordered, job.permutations, seed=setup.seed))

    if len(names) > 1:
        compared = output.step("Comparing conditions", compare)
        for name in ("distance", "distance_p", "correlation", "correlation_p"):
            output.put(f"pair_{name}", "condition other_condition", compared[name])
        obstacle = confounding(Schedule(conditions, np.c_[onsets, onsets]))
        pairs = findings.condition_findings(
            names, Comparison(**compared), job.permutations, obstacle
        )
        output.claim("conditions", *pairs)

    independent = power.shape[2] - (steps.recording.reference == "average")
    changed = most_changed(rises, mean_power[:, after:])[: min(CAUSALITY_CHANNELS, independent)]
    chosen = job.causality_channels or sorted(changed.tolist())
    some = evenly(conditions, _RAW_TRIALS)
    _put_signals(output, setup, job, onsets[some], zeros[some], [g[some] for g in groups], chosen)
    if states:
        samples = [steps.sample_of(onset)[1] for onset in onsets]
        fitted, hidden = states.fit(output, power, conditions, setup, samples)
        for name, labels in (("state", fitted.labels), ("hidden_state", hidden.labels)):
            output.put(f"trial_{name}", "trial lag", labels, "from 1")
            shares = np.bincount(labels.ravel() - 1, minlength=fitted.k) / labels.size
            output.put(f"{name}_share", "task_state", shares)


def _put_drivers(
    output: Output,
    setup: Setup,
    ranking: Ranking,
    names: list[str],
    groups: list[NDArray[np.bool_]],
    by_block: list[Floats],
) -> Floats:
    """Returns each channel's p (conditions, n)."""
    (resting, blocks, dealt), channels = by_block, setup.steps.recording.channels
    rises = np.stack(
        [findings.rise_p(blocks[g], resting[g], dealt[g], len(groups)) for g in groups]
    )
    said = []
    for name, group, p in zip(names, groups, rises, strict=True):
        lead = f"{ranking.role.title()}s after {name} ({group.sum():,} trials)."
        subjects = [f"{lead} The rise in {channel}'s centrality" for channel in channels]
        said += findings.driver_findings(subjects, blocks[group], resting[group], p)
    output.claim("drivers", *said)
    output.put("driver_p", "condition channel", rises, "for a rise, after Bonferroni")
    output.put("driver", "condition channel", rises <= ALPHA)
    return rises


def _put_onsets(
    output: Output,
    setup: Setup,
    names: list[str],
    changes: list[Floats],
    lags: Floats,
    drivers: NDArray[np.bool_],
) -> None:
    """Date each of the `drivers`, from each condition's `changes` (trials, steps, n)."""
    times, said = np.full((3, *drivers.shape), np.nan), []
    for at, channel in np.argwhere(drivers):
        rng = np.random.default_rng([setup.seed, 5, at, channel])
        onset = sustained_onset(changes[at][..., channel], setup.margin, rng)
        subject = f"Onset of {setup.steps.recording.channels[channel]}'s rise after {names[at]}"
        said.append(one := findings.onset_finding(subject, onset, lags, setup.steps.band.window))
        if one["verdict"] == "found":
            times[:, at, channel] = one["effect"], one["low"], one["high"]
    output.claim("onsets", *said)
    for name, values in zip(("onset", "onset_low", "onset_high"), times, strict=True):
        output.put(name, "condition channel", values, "of a driver's sustained rise, in seconds")


def _put_signals(
    output: Output,
    setup: Setup,
    job: EventJob,
    onsets: Floats,
    zeros: Floats,
    groups: list[NDArray[np.bool_]],
    chosen: list[int],
) -> None:
    """What is taken from the raw signal of a few channels: causality, and spectrograms."""
    steps, band = setup.steps, setup.steps.band

    def cut(times: Floats, span: range) -> Floats:
        return steps.signals(times, span.start * band.hop, (len(span) - 1) * band.hop + 1, chosen)

    before, during = cut(onsets, job.baseline), cut(zeros, job.span)
    start = job.span.start * band.step
    output.put("signal_channel", "signal_channel", np.array(chosen), "index into channels")
    width = min(round(0.5 * band.sfreq), before.shape[2], during.shape[2])
    if width >= 8:
        hz, times, decibels = spectral_change(before, during, band.sfreq, width)
        shown = hz <= 1.5 * band.high
        output.put("spectrogram_freq", "spectrogram_freq", hz[shown], "Hz")
        output.put("spectrogram_lag", "spectrogram_lag", start + times, "seconds from the event")
        dims = "condition signal_channel spectrogram_freq spectrogram_lag"
        output.put("spectrogram", dims, [decibels[g].mean(axis=0)[:, shown] for g in groups], "dB")

    skipped = job.after * band.hop
    tested = during[..., skipped : skipped + _CAUSALITY_WINDOWS * round(WINDOW_S * band.sfreq)]
    freqs = np.linspace(band.low, band.high, _CAUSALITY_FREQS)
    swaps = min(job.permutations, _CAUSALITY_PERMUTATIONS)

    measure = partial(
        event_related_causality, standardize=True, permutations=swaps, seed=setup.seed
    )

    def test(_job: object, parts: tuple[Floats, Floats], _: object) -> Found:
        return vars(measure(*parts, sfreq, freqs))

    sfreq, items = band.sfreq, [(tested[g], before[g]) for g in groups]
    try:
        found = list(output.tasks("Testing causality", test, items, unit="conditions"))
    except InputError as error:
        if job.causality_channels or isinstance(error, Interruption):
            raise
        output.warn(f"Event-related causality is left out. {error}")
        return
    dims = "condition causality_lag causality_freq signal_target signal_source"
    output.put("causality_lag", "causality_lag", start + skipped / band.sfreq + found[0]["times"])
    output.put("causality_freq", "causality_freq", freqs, "Hz")
    output.put("causality_order", "condition", [one["order"] for one in found])
    output.put("causality", dims, [one["zeta"] for one in found], "SdDTF")
    output.put("causality_change", dims, [one["change"] for one in found], "from the baseline")
    output.put("causality_p", dims, [one["p"] for one in found], "corrected within the condition")
    channels, said = [steps.recording.channels[at] for at in chosen], []
    for name, one in zip(job.cues.names, found, strict=True):
        said += findings.flow_findings(name, channels, Causality(**one), swaps, len(found))
    output.claim("flows", *said)
