"""`gpukit microstates`: subjects' graphs, the choice of states, the control, and the store."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.threads import in_parallel, one_blas_thread
from gpukit.connectivity import microstates as states
from gpukit.connectivity.microstates import Fit, Floats
from gpukit.connectivity.phases import locking, settling
from gpukit.connectivity.subjects import Subject, is_epochs
from gpukit.dynamics import transition_matrix
from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.inputs import describe, sites_of
from gpukit.errors import InputError
from gpukit.methods.microstates.settings import MicrostateSettings
from gpukit.recording.names import NameIndex, listing
from gpukit.signal.trials import Trials, require_band
from gpukit.store.records import Record, digest

_KS = range(3, 13)
_SPLITS = 5
_FEW_TRIALS = 20
# Phase locking changes no faster than its band is wide, so faster rates only cost time.
_ENOUGH_RATE = 250
_MOST_GRAPHS = 1000


def prepare(inputs: object, settings: MicrostateSettings, reading: Record) -> Prepared:
    items = inputs if isinstance(inputs, list | tuple) else []
    if settings.group and len(items) < 2:
        raise InputError(
            "A group needs two inputs or more: a file, a folder or a quoted pattern a subject."
        )
    several = settings.group or any(map(is_epochs, items))
    subjects = [
        Subject.of(one, settings.event, **reading) for one in (items if several else [inputs])
    ]
    sfreq = min(subject.recording.sfreq for subject in subjects)
    require_band(settings.band, sfreq)
    window, baseline = _spans(subjects, settings, sfreq)
    labels = sorted({label for subject in subjects for label in subject.labels})
    settings = replace(settings, event=labels, window=window, baseline=baseline)
    job = MicrostateJob(subjects, settings, window, baseline)
    described = describe(*(subject.recording for subject in subjects))
    described["digest"] = digest(described["digest"], [(s.onsets, s.extent) for s in subjects])
    described["epochs"] = any(subject.extent for subject in subjects)
    return Prepared(job, described, {n: v for n, v in vars(settings).items() if n != "group"})


def _spans(
    subjects: Sequence[Subject], settings: MicrostateSettings, sfreq: float
) -> list[tuple[float, float]]:
    """The window and the baseline. Their defaults are shortened to what Epochs cover."""
    extents = np.array([subject.extent or (-np.inf, np.inf) for subject in subjects])
    first, last = float(extents[:, 0].max()), float(extents[:, 1].min())
    usual, spans = {"window": (0, min(0.62, last)), "baseline": (max(-0.2, first), 0)}, []
    for name, given in {"window": settings.window, "baseline": settings.baseline}.items():
        start, stop = given or usual[name]
        if not first - 1 / sfreq <= start < stop <= last + 1 / sfreq:
            raise InputError(
                f"The Epochs run from {first:g} to {last:g} s, which does not hold the {name}"
                f"{'' if given is None else f' {start:g} to {stop:g} s'}. Set `{name}`."
            )
        spans.append((max(float(start), first), min(float(stop), last)))
    return spans


class MicrostateJob:
    """Called with an `Output`, it fills the store. One subject's trials are held at a time."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        settings: MicrostateSettings,
        window: tuple[float, float],
        baseline: tuple[float, float],
    ) -> None:
        self._subjects, self._settings = subjects, settings
        sfreq = min(subject.recording.sfreq for subject in subjects)
        (start, stop), (early, late) = window, baseline
        enough = max(_ENOUGH_RATE, 4 * (settings.band[1] - settings.band[0]))
        step = max(int(sfreq / enough), math.ceil((stop - start) * sfreq / _MOST_GRAPHS), 1)
        self._rate = rate = sfreq / step
        self._times = np.arange(math.ceil(start * rate - 1e-6), stop * rate + 1e-6) / rate
        self._baseline = np.arange(math.ceil(early * rate - 1e-6), late * rate - 1e-6) / rate
        self._gap = max(math.ceil(states.GAP_S * rate - 1e-9), 1)
        self._ks = [settings.states] if settings.states else list(_KS)
        if len(self._baseline) < 3:
            raise InputError(
                f"The baseline {early:g} to {late:g} s holds {len(self._baseline)} graph(s) at "
                f"{rate:g} a second, and needs 3. Give a longer --baseline."
            )
        if len(self._times) <= (self._ks[0] - 1) * self._gap:
            raise InputError(
                f"The window {start:g} to {stop:g} s has no room for {self._ks[0]} states that "
                f"start {1000 * states.GAP_S:g} ms apart. Give a longer --window or fewer --states."
            )
        if len(self._channels) < 3:
            sources = listing([name for s in subjects for name in s.recording.sources], 3)
            raise InputError(
                f"A graph needs 3 channels, and {sources} has {len(self._channels)} usable in "
                "every subject. `gpukit info` says which are left out."
            )

    @cached_property
    def _channels(self) -> dict[str, list[int]]:
        """The channels that all subjects have, and each subject's row for them."""
        names = self._subjects[0].recording.channels
        found = [NameIndex(s.recording.channels).match(names) for s in self._subjects]
        rows = zip(names, zip(*found, strict=True), strict=True)
        return {name: list(at) for name, at in rows if None not in at}

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, *key])

    def _trials(self, number: int) -> Trials:
        subject, (window, baseline) = self._subjects[number], (self._times, self._baseline)
        span = min(window[0], baseline[0]), max(window[-1], baseline[-1])
        margin = settling(subject.recording.sfreq, self._settings.band, self._settings.mode)
        return subject.trials(span, margin)

    def _columns(self, number: int, trials: Trials, times: Floats) -> NDArray[np.intp]:
        columns = np.rint((times - trials.times[0]) * self._subjects[number].recording.sfreq)
        return columns.astype(np.intp).clip(0, len(trials.times) - 1)

    def _graphs(
        self, number: int, trials: Trials, data: Floats, groups: Sequence[NDArray[np.intp]]
    ) -> tuple[Floats, Floats]:
        """Steps M1 and M2 on `data`: each group's graphs, and the first one's phase locking."""
        settings, n = self._settings, len(self._times)
        rows = [at[number] for at in self._channels.values()]
        columns = self._columns(number, trials, np.concatenate([self._times, self._baseline]))
        sfreq = self._subjects[number].recording.sfreq
        values = locking(
            data[:, rows], sfreq, settings.band, settings.mode, groups, columns, self._backend,
            self._threads,
        )  # fmt: skip
        plain = values[0, :n].copy()
        for one in values:
            one[:n] = states.strongest(states.zscores(one[:n], one[n:]), settings.keep)
        return values[:, :n], plain

    def _fit(self, graphs: Floats, ks: Sequence[int], *key: int) -> dict[int, Fit]:
        restarts = self._settings.restarts
        return states.fit(graphs, ks, self._gap, restarts, self._rng(*key), self._backend)

    def __call__(self, output: Output) -> None:
        self._backend: Backend = output.backend
        self._threads: int = output.threads
        first = self._subjects[0].recording
        sites, names = sites_of(first), list(self._channels)
        everyone = (name for subject in self._subjects for name in subject.recording.channels)
        others = list(dict.fromkeys(everyone))
        if any(len(s.recording.channels) > len(names) for s in self._subjects):
            matched = NameIndex(names)
            lost = [name for name in others if matched.match([name]) == [None]]
            output.warn(f"Not every subject has {listing(lost)}, so these are left out.")
        output.attrs |= sites | {"channels": names, "graph_rate": self._rate}
        output.attrs["subjects"] = [listing(s.recording.sources, 2) for s in self._subjects]
        with one_blas_thread():
            means, own = self._connect(output)
            found = self._choose(output, means)
            self._put(output, means[0], own, found)
            self._control(output, found)

    def _connect(self, output: Output) -> tuple[Floats, list[Floats]]:
        """The group's graphs from all trials and then from pairs of halves; and each subject's."""
        n_subjects, own, counts = len(self._subjects), [], []
        shown = np.arange(
            min(self._times[0], self._baseline[0]), self._times[-1] + 1e-9, 1 / self._rate
        )
        means: Any = 0
        plain = evoked = means
        with output.stage("Phase locking", n_subjects, "subjects") as advance:
            for number in range(n_subjects):
                trials = self._trials(number)
                self._remark(output, number, trials)
                groups, rng = [np.arange(len(trials.data))], self._rng(0, number)
                for _ in range(0 if self._settings.states else _SPLITS):
                    groups += np.array_split(rng.permutation(groups[0]), 2)
                graphs, values = self._graphs(number, trials, trials.data, groups)
                own.append(graphs[0].copy())
                counts.append(len(trials.data))
                mean = trials.data.mean(axis=0)[[at[number] for at in self._channels.values()]]
                level = mean[:, self._columns(number, trials, self._baseline)].mean(axis=1)
                evoked += (mean[:, self._columns(number, trials, shown)].T - level) / n_subjects
                means += graphs / n_subjects
                plain += values / n_subjects
                advance(1)
        output.put("time", "time", self._times, "seconds from the event")
        output.put("phase_locking", "time pair", plain, "mean over subjects")
        output.put("graph", "time pair", means[0], "the strongest z-scores, mean over subjects")
        output.put("evoked_time", "evoked_time", shown, "seconds from the event")
        output.put("evoked", "evoked_time channel", evoked, "microvolts, less the baseline")
        output.put("n_trials", "subject", counts)
        return means, own

    def _remark(self, output: Output, number: int, trials: Trials) -> None:
        subject, settings = self._subjects[number], self._settings
        name, notes = listing(subject.recording.sources, 2), [trials.losses]
        if len(trials.data) < _FEW_TRIALS:
            notes.append(f"Phase locking over only {len(trials.data)} trials is mostly noise.")
        if subject.extent:
            wanted = settling(subject.recording.sfreq, settings.band, settings.mode) / 2
            spans = np.array([settings.window, settings.baseline])
            if min(spans.min() - subject.extent[0], subject.extent[1] - spans.max()) < wanted:
                notes.append(
                    f"The filter feels the epochs' ends. Cut them {wanted:.2g} s or more beyond "
                    "the baseline and the window."
                )
        elif np.median(np.diff(subject.room(trials), axis=0)) < np.ptp(self._times):
            notes.append("There is little room to move the onsets, so the p-value is too high.")
        for note in filter(None, notes):
            output.warn(f"{name}: {note}")

    def _choose(self, output: Output, means: Floats) -> Fit:
        """Step M6."""
        with output.stage("Finding states", len(means), "fits") as advance:

            def one(index: int) -> Any:
                fits = self._fit(means[index], self._ks, 1, index)
                advance(1)
                other = index + 1 if index % 2 else index - 1
                return {k: fit.score(means[other]) for k, fit in fits.items()} if index else fits

            fits, *halves = in_parallel(one, range(len(means)), self._threads)
        scores = {
            k: float(np.mean([half[k] for half in halves])) if halves else math.nan
            for k in fits
            if all(k in half for half in halves)
        }
        if not scores:
            raise InputError(
                "Phase locking rises above its baseline at too few times to find states. The "
                "channels may be copies of each other, or the window too short."
            )
        k = self._settings.states or states.fewest_near_best(scores)
        output.put("n_states", "n_states", list(scores))
        output.put("held_out", "n_states", list(scores.values()), "cosine with the other half")
        for name in ("gev", "weighted_gev", "cv"):
            output.put(name, "n_states", [getattr(fits[n], name) for n in scores])
        output.note(n_states=k, gev=fits[k].gev)
        return fits[k]

    def _put(self, output: Output, graphs: Floats, own: Sequence[Floats], found: Fit) -> None:
        """Steps M7 and M8, and the dynamics."""
        k = len(found.templates)
        state = states.absorb(found.labels, states.cosines(graphs, found.templates), self._gap)
        rows = states.runs(state)
        rows = rows[rows[:, 2] > 0]
        labels = np.stack([states.back_fit(one, found.templates) for one in own])
        output.put("state", "time", state, "from 1, without brief runs; 0 for an empty graph")
        output.put("raw_state", "time", found.labels, "from 1; 0 for an empty graph")
        output.put("template", "of_state pair", found.templates, "the mean of its graphs")
        output.put("state_gev", "of_state", found.gev_by_state)
        spans = self._times[0] + rows[:, :2] / self._rate
        output.put("segment_span", "segment edge", spans, "start and stop, in seconds")
        output.put("segment_state", "segment", rows[:, 2].astype(np.int32))
        output.put("subject_state", "subject time", labels, "back-fitted to the templates")
        shares = [states.existence(found.labels, one, k) for one in labels]
        output.put("existence", "subject of_state", shares, "share labelled as in the group")
        moves = transition_matrix(list(labels), self_transitions=False, n_states=k)
        output.put("transitions", "of_state next_state", moves, "T(1) of subject_state's visits")

    def _control(self, output: Output, found: Fit) -> None:
        """The same analysis at random onsets, with the same number of states."""
        n, k, n_subjects = self._settings.controls, len(found.templates), len(self._subjects)
        held, gev = self._trials(0) if n_subjects == 1 else None, np.full(n, np.nan)
        with output.stage("Random onsets", n, "draws") as advance:
            for draw in range(n):
                graphs: Any = 0
                for number, subject in enumerate(self._subjects):
                    trials = held or self._trials(number)
                    data = subject.control(trials, self._rng(2, draw, number))
                    graphs += self._graphs(number, trials, data, [np.arange(len(data))])[0][0]
                if fits := self._fit(graphs, [k], 3, draw):
                    gev[draw] = fits[k].gev
                advance(1)
        output.put("control_gev", "control", gev, "with the onsets moved at random")
        # A draw that could not be fitted counts against the states.
        p_value = (1 + np.count_nonzero(~(gev < found.gev - 1e-9))) / (1 + n) if n else None
        output.note(p_value=p_value)
        output.attrs["p_value"] = p_value
