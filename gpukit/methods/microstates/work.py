"""`gpukit microstates`: subjects' graphs, the choice of states, the control, and the store."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.connectivity import microstates as states
from gpukit.connectivity.microstates import Fit, Floats
from gpukit.connectivity.phases import locking, settling
from gpukit.connectivity.subjects import Subject, is_epochs
from gpukit.dynamics import transition_matrix
from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.budget import Needs
from gpukit.engine.inputs import describe, sites_of, with_retries
from gpukit.engine.kept import Found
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
# In samples.
_LONGEST_CYCLE = 10**6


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
    recorded = {name: value for name, value in vars(settings).items() if name != "group"}
    return Prepared(job, job.inputs, recorded, job.needs())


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
    """Called with an `Output`, it fills the store. A task holds one subject's trials at a time."""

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
        self._span = min(start, early), max(stop, late)
        if sfreq > _LONGEST_CYCLE * min(settings.band[0], sfreq / 2 - settings.band[1]):
            raise InputError(
                f"At {sfreq:g} Hz, --band must stay {sfreq / _LONGEST_CYCLE:g} Hz clear of 0 and "
                "of the Nyquist frequency, or its filter is too long."
            )
        for subject in subjects:
            longest = max(segment.duration for segment in subject.recording.segments)
            if self._span[1] - self._span[0] > longest + 2 / rate:
                raise InputError(
                    f"The --window and --baseline run from {self._span[0]:g} to {self._span[1]:g} "
                    f"s, and {listing(subject.recording.sources, 2)} has only {longest:g} s "
                    "without a gap. Both are in seconds."
                )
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

    def inputs(self) -> Record:
        subjects = self._subjects
        described = describe(*(subject.recording for subject in subjects))
        described["digest"] = digest(described["digest"], [(s.onsets, s.extent) for s in subjects])
        return described | {"epochs": any(subject.extent for subject in subjects)}

    def needs(self) -> Needs:
        settings, n, times = self._settings, len(self._channels), len(self._times)
        pairs, groups = n * (n - 1) // 2, 1 if settings.states else 1 + 2 * _SPLITS
        graph, columns, trials = 4 * times * pairs, times + len(self._baseline), 0
        for subject in self._subjects:
            sfreq = subject.recording.sfreq
            first, last = subject.extent or self._span
            seconds = last - first + 2 * settling(sfreq, settings.band, settings.mode)
            values = len(subject.recording.channels) * int(seconds * sfreq)
            trials = max(trials, len(subject.onsets) * (4 * values + 2 * n * columns))
        locking = 6 * trials + 4 * (groups + 6) * columns * pairs + 2 * groups * graph
        fitting = 6 * graph + 16 * settings.restarts * times + 16 * sum(self._ks) * pairs
        own = (len(self._subjects) + 2) * graph
        return Needs(
            trials + own + 4 * groups * graph + (100 << 20),
            max(locking, fitting) + (40 << 20),
            2 * graph,
            own + (2 + min(len(self._subjects), 8)) * groups * graph,
            "fewer channels, a shorter --window or --baseline, a higher --band or fewer --restarts",
        )

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, *key])

    def _read(self, number: int) -> Trials:
        subject, (window, baseline) = self._subjects[number], (self._times, self._baseline)
        span = min(window[0], baseline[0]), max(window[-1], baseline[-1])
        margin = settling(subject.recording.sfreq, self._settings.band, self._settings.mode)
        source = listing(subject.recording.sources, 2)
        return with_retries(lambda: subject.trials(span, margin), source)

    @cached_property
    def _only_trials(self) -> Trials:
        return self._read(0)

    def _trials(self, number: int) -> Trials:
        return self._read(number) if len(self._subjects) > 1 else self._only_trials

    def _columns(self, number: int, trials: Trials, times: Floats) -> NDArray[np.intp]:
        columns = np.rint((times - trials.times[0]) * self._subjects[number].recording.sfreq)
        return columns.astype(np.intp).clip(0, len(trials.times) - 1)

    def _graphs(
        self,
        number: int,
        trials: Trials,
        data: Floats,
        groups: Sequence[NDArray[np.intp]],
        backend: Backend,
    ) -> tuple[Floats, Floats]:
        """Steps M1 and M2 on `data`: each group's graphs, and the first one's phase locking."""
        settings, n = self._settings, len(self._times)
        rows = [at[number] for at in self._channels.values()]
        columns = self._columns(number, trials, np.concatenate([self._times, self._baseline]))
        sfreq = self._subjects[number].recording.sfreq
        values = locking(
            data[:, rows], sfreq, settings.band, settings.mode, groups, columns, backend
        )
        plain = values[0, :n].copy()
        for one in values:
            one[:n] = states.strongest(states.zscores(one[:n], one[n:]), settings.keep)
        return values[:, :n], plain

    def _fit(
        self, graphs: Floats, ks: Sequence[int], backend: Backend, *key: int
    ) -> dict[int, Fit]:
        restarts = self._settings.restarts
        return states.fit(graphs, ks, self._gap, restarts, self._rng(*key), backend)

    def __call__(self, output: Output) -> None:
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
        means, own = self._connect(output)
        found = self._choose(output, means)
        self._put(output, means[0], own, found)
        self._control(output, found)

    @property
    def _shown(self) -> Floats:
        """The times of the evoked potential."""
        first = min(self._times[0], self._baseline[0])
        return np.arange(first, self._times[-1] + 1e-9, 1 / self._rate)

    def _subject(self, number: int, backend: Backend) -> Found:
        """A subject's own graphs, and its shares of the group's means."""
        trials, n_subjects = self._trials(number), len(self._subjects)
        groups, rng = [np.arange(len(trials.data))], self._rng(0, number)
        for _ in range(0 if self._settings.states else _SPLITS):
            groups += np.array_split(rng.permutation(groups[0]), 2)
        graphs, values = self._graphs(number, trials, trials.data, groups, backend)
        mean = trials.data.mean(axis=0)[[at[number] for at in self._channels.values()]]
        level = mean[:, self._columns(number, trials, self._baseline)].mean(axis=1)
        return {
            "own": graphs[0],
            "n_trials": len(trials.data),
            "remarks": self._remarks(number, trials),
            "evoked": (mean[:, self._columns(number, trials, self._shown)].T - level) / n_subjects,
            "means": graphs / n_subjects,
            "plain": values / n_subjects,
        }

    def _connect(self, output: Output) -> tuple[Floats, list[Floats]]:
        """The group's graphs from all trials and then from pairs of halves; and each subject's."""
        n, shown = len(self._channels), self._shown
        plain = np.zeros((len(self._times), n * (n - 1) // 2), np.float32)
        means = np.zeros((1 if self._settings.states else 1 + 2 * _SPLITS, *plain.shape), "f4")
        evoked = np.zeros((len(shown), n), np.float32)
        totals, numbers = (
            {"means": means, "plain": plain, "evoked": evoked},
            range(len(self._subjects)),
        )
        task = MicrostateJob._subject
        found = list(output.tasks("Phase locking", task, numbers, unit="subjects", totals=totals))
        for remark in (remark for subject in found for remark in subject["remarks"]):
            output.warn(str(remark))
        output.put("time", "time", self._times, "seconds from the event")
        output.put("phase_locking", "time pair", plain, "mean over subjects")
        output.put("graph", "time pair", means[0], "the strongest z-scores, mean over subjects")
        output.put("evoked_time", "evoked_time", shown, "seconds from the event")
        output.put("evoked", "evoked_time channel", evoked, "microvolts, less the baseline")
        output.put("n_trials", "subject", [subject["n_trials"] for subject in found])
        return means, [subject["own"] for subject in found]

    def _remarks(self, number: int, trials: Trials) -> list[str]:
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
        return [f"{name}: {note}" for note in notes if note]

    def _fit_half(self, item: tuple[int, Floats, Floats], backend: Backend) -> Found:
        """Item 0 gives its fits' fields, and a half gives its scores on the other half."""
        index, graphs, other = item
        fits = self._fit(graphs, self._ks, backend, 1, index)
        if index:
            return {str(k): fit.score(other) for k, fit in fits.items()}
        return {f"{k} {name}": one for k, fit in fits.items() for name, one in vars(fit).items()}

    def _choose(self, output: Output, means: Floats) -> Fit:
        """Step M6."""
        items = [(i, one, means[i + 1 if i % 2 else i - 1]) for i, one in enumerate(means)]
        whole, *halves = output.tasks("Finding states", MicrostateJob._fit_half, items, unit="fits")
        fits = {
            k: Fit(*(whole[f"{k} {one.name}"] for one in fields(Fit)))
            for k in self._ks
            if f"{k} labels" in whole
        }
        scores = {
            k: float(np.mean([half[str(k)] for half in halves])) if halves else math.nan
            for k in fits
            if all(str(k) in half for half in halves)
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

    def _draw(self, item: tuple[int, int], backend: Backend) -> Found:
        """The same analysis at random onsets, with the same number of states."""
        draw, k = item

        def graphs(number: int) -> Floats:
            trials = self._trials(number)
            data = self._subjects[number].control(trials, self._rng(2, draw, number))
            return self._graphs(number, trials, data, [np.arange(len(data))], backend)[0][0]

        total = sum(map(graphs, range(1, len(self._subjects))), graphs(0))
        fits = self._fit(total, [k], backend, 3, draw)
        return {"gev": fits[k].gev if fits else math.nan}

    def _control(self, output: Output, found: Fit) -> None:
        items = [(draw, len(found.templates)) for draw in range(self._settings.controls)]
        draws = output.tasks("Random onsets", MicrostateJob._draw, items, unit="draws")
        gev = np.array([draw["gev"] for draw in draws])
        output.put("control_gev", "control", gev, "with the onsets moved at random")
        p_value = states.control_p(found.gev, gev) if items else None
        output.note(p_value=p_value)
        output.attrs["p_value"] = p_value
