"""`gpukit microstates`: subjects' graphs, the choice of states, the control, and the store."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from gpukit.backends import Backend
from gpukit.connectivity import microstates as states
from gpukit.connectivity.graphs import GraphSeries, Span
from gpukit.connectivity.microstates import Fit, Floats
from gpukit.connectivity.phases import settling
from gpukit.connectivity.subjects import Subject, is_epochs
from gpukit.dynamics import transition_matrix
from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.budget import Needs
from gpukit.engine.inputs import describe, sites_of
from gpukit.engine.kept import Found
from gpukit.errors import NoResult
from gpukit.methods.microstates.findings import change_finding, order_finding
from gpukit.methods.microstates.settings import MicrostateSettings
from gpukit.recording.names import NameIndex, listing
from gpukit.signal.trials import Trials, require_band
from gpukit.store.records import Record, digest

_KS = range(1, 13)
_SPLITS = 5
_FEW_TRIALS = 20
_CRAMPED = "There is little room to move the onsets, so the p-value is too high."
# In samples.
_LONGEST_CYCLE = 10**6


def prepare(inputs: object, settings: MicrostateSettings, reading: Record) -> Prepared:
    if settings.states and settings.criterion == "cv":
        raise NoResult("--criterion chooses the number of states, so leave out --states.")
    items = inputs if isinstance(inputs, list | tuple) else []
    if settings.group and len(items) < 2:
        raise NoResult(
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
    _require_room(subjects, settings.band, min(window + baseline), max(window + baseline))
    graphs = GraphSeries(sfreq, window, baseline, settings.band, settings.mode, settings.keep)
    job = MicrostateJob(subjects, settings, graphs)
    recorded = {name: value for name, value in vars(settings).items() if name != "group"}
    if settings.criterion == "held-out":
        del recorded["criterion"]  # Results that are older than this option are the same work.
    return Prepared(job, job.inputs, recorded, job.needs())


def _spans(subjects: list[Subject], settings: MicrostateSettings, sfreq: float) -> list[Span]:
    """The window and the baseline. Their defaults are shortened to what Epochs cover."""
    extents = np.array([subject.extent or (-np.inf, np.inf) for subject in subjects])
    first, last = float(extents[:, 0].max()), float(extents[:, 1].min())
    usual, spans = {"window": (0, min(0.62, last)), "baseline": (max(-0.2, first), 0)}, []
    for name, given in {"window": settings.window, "baseline": settings.baseline}.items():
        start, stop = given or usual[name]
        if not first - 1 / sfreq <= start < stop <= last + 1 / sfreq:
            raise NoResult(
                f"The Epochs run from {first:g} to {last:g} s, which does not hold the {name}"
                f"{'' if given is None else f' {start:g} to {stop:g} s'}. Set `{name}`."
            )
        spans.append((max(float(start), first), min(float(stop), last)))
    return spans


def _require_room(subjects: list[Subject], band: Span, start: float, stop: float) -> None:
    for recording in (subject.recording for subject in subjects):
        sfreq, longest = recording.sfreq, max(one.duration for one in recording.segments)
        if sfreq > _LONGEST_CYCLE * min(band[0], sfreq / 2 - band[1]):
            raise NoResult(
                f"At {sfreq:g} Hz, --band must stay {sfreq / _LONGEST_CYCLE:g} Hz clear of 0 and "
                "of the Nyquist frequency, or its filter is too long."
            )
        if stop - start > 1.01 * longest:
            raise NoResult(
                f"The --window and --baseline run from {start:g} to {stop:g} s, and "
                f"{listing(recording.sources, 2)} has only {longest:g} s without a gap."
            )


class MicrostateJob:
    """Called with an `Output`, it fills the store. A task holds one subject's trials at a time."""

    def __init__(
        self, subjects: list[Subject], settings: MicrostateSettings, graphs: GraphSeries
    ) -> None:
        self._subjects, self._settings, self._graphs = subjects, settings, graphs
        self._ks = [settings.states] if settings.states else list(_KS)
        self._n_groups = 1 if settings.states else 1 + 2 * _SPLITS
        if len(graphs.baseline) < 3:
            raise NoResult(
                f"The baseline holds {len(graphs.baseline)} graph(s) at {graphs.rate:g} a second, "
                "and needs 3. Give a longer --baseline."
            )
        if len(graphs.times) <= (self._ks[0] - 1) * graphs.gap:
            raise NoResult(
                f"The window has no room for {self._ks[0]} states that start "
                f"{1000 * states.GAP_S:g} ms apart. Give a longer --window or fewer --states."
            )
        if len(self._channels) < 3:
            sources = listing([name for s in subjects for name in s.recording.sources], 3)
            raise NoResult(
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
        settings, n, times = self._settings, len(self._channels), len(self._graphs.times)
        pairs, groups = n * (n - 1) // 2, self._n_groups
        graph, columns, trials = 4 * times * pairs, times + len(self._graphs.baseline), 0
        for subject in self._subjects:
            sfreq = subject.recording.sfreq
            first, last = subject.extent or self._graphs.span
            seconds = last - first + 2 * settling(sfreq, settings.band, settings.mode)
            values = len(subject.recording.channels) * int(seconds * sfreq)
            trials = max(trials, len(subject.onsets) * (4 * values + 2 * n * columns))
        locking = 6 * trials + 4 * (groups + 6) * columns * pairs + 2 * groups * graph
        fitting = 6 * graph + 16 * settings.restarts * times + 16 * sum(self._ks) * pairs
        own = (len(self._subjects) + 2) * graph
        return Needs(
            trials + own + 4 * groups * graph,
            max(locking, fitting),
            2 * graph,
            own + 4 * groups * graph,
            "fewer channels, a shorter --window or --baseline, a higher --band or fewer --restarts",
        )

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, *key])

    def _read(self, number: int) -> Trials:
        subject, settings = self._subjects[number], self._settings
        margin = settling(subject.recording.sfreq, settings.band, settings.mode)
        return subject.trials(self._graphs.span, margin)

    @cached_property
    def _only_trials(self) -> Trials:
        return self._read(0)

    def _trials(self, number: int) -> Trials:
        return self._read(number) if len(self._subjects) > 1 else self._only_trials

    def _rows(self, number: int) -> list[int]:
        return [at[number] for at in self._channels.values()]

    def _fit(self, graphs: Floats, ks: list[int], backend: Backend, *key: int) -> dict[int, Fit]:
        gap, restarts = self._graphs.gap, self._settings.restarts
        return states.fit(graphs, ks, gap, restarts, self._rng(*key), backend)

    def __call__(self, output: Output) -> None:
        first = self._subjects[0].recording
        sites, names = sites_of(first), list(self._channels)
        everyone = (name for subject in self._subjects for name in subject.recording.channels)
        others = list(dict.fromkeys(everyone))
        if any(len(s.recording.channels) > len(names) for s in self._subjects):
            matched = NameIndex(names)
            lost = [name for name in others if matched.match([name]) == [None]]
            output.warn(f"Not every subject has {listing(lost)}, so these are left out.")
        output.attrs |= sites | {"channels": names, "graph_rate": self._graphs.rate}
        output.attrs["subjects"] = [listing(s.recording.sources, 2) for s in self._subjects]
        means, own, cramped = self._connect(output)
        found = self._choose(output, means)
        self._put(output, means[0], own, found)
        self._control(output, found, cramped)

    def _subject(self, number: int, backend: Backend) -> Found:
        """A subject's own graphs, and its shares of the group's means."""
        trials, n_subjects = self._trials(number), len(self._subjects)
        groups, rng = [np.arange(len(trials.data))], self._rng(0, number)
        for _ in range(self._n_groups // 2):
            groups += np.array_split(rng.permutation(groups[0]), 2)
        rows, axis = self._rows(number), (trials.times[0], self._subjects[number].recording.sfreq)
        graphs, values = self._graphs.of(trials.data[:, rows], *axis, groups, backend)
        return {
            "own": graphs[0],
            "n_trials": len(trials.data),
            "remarks": self._remarks(number, trials),
            "evoked": self._graphs.evoked(trials.data.mean(axis=0)[rows], *axis) / n_subjects,
            "means": graphs / n_subjects,
            "plain": values / n_subjects,
        }

    def _connect(self, output: Output) -> tuple[Floats, list[Floats], bool]:
        """The group's graphs from all trials and then from pairs of halves; each subject's; and
        whether the control has little room.
        """
        n, shown = len(self._channels), self._graphs.evoked_times
        plain = np.zeros((len(self._graphs.times), n * (n - 1) // 2), np.float32)
        means = np.zeros((self._n_groups, *plain.shape), np.float32)
        evoked = np.zeros((len(shown), n), np.float32)
        totals = {"means": means, "plain": plain, "evoked": evoked}
        task, numbers = MicrostateJob._subject, range(len(self._subjects))
        found = list(output.tasks("Phase locking", task, numbers, unit="subjects", totals=totals))
        remarks = [str(remark) for subject in found for remark in subject["remarks"]]
        for remark in remarks:
            output.warn(remark)
        output.put("time", "time", self._graphs.times, "seconds from the event")
        output.put("phase_locking", "time pair", plain, "mean over subjects")
        output.put("graph", "time pair", means[0], "the strongest z-scores, mean over subjects")
        output.put("evoked_time", "evoked_time", shown, "seconds from the event")
        output.put("evoked", "evoked_time channel", evoked, "microvolts, less the baseline")
        output.put("n_trials", "subject", [subject["n_trials"] for subject in found])
        return means, [subject["own"] for subject in found], any(_CRAMPED in r for r in remarks)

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
        elif np.median(np.diff(subject.room(trials), axis=0)) < np.ptp(self._graphs.times):
            notes.append(_CRAMPED)
        return [f"{name}: {note}" for note in notes if note]

    def _fit_half(self, item: tuple[int, Floats, Floats], backend: Backend) -> Found:
        """Item 0 gives its fits' fields, and a half gives its scores on the other half."""
        index, graphs, other = item
        fits = self._fit(graphs, self._ks, backend, 1, index)
        if index:
            terms = {f"{k} terms": states.agreement(fit, other) for k, fit in fits.items()}
            return {**terms, **{str(k): fit.score(other) for k, fit in fits.items()}}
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
            raise NoResult(
                "Phase locking rises above its baseline at too few times to find states. The "
                "channels may be copies of each other, or the window too short."
            )
        k = self._settings.states or states.fewest_near_best(scores)
        if self._settings.criterion == "cv":
            k = states.lowest_cv({n: fits[n] for n in scores})
            output.warn(states.CV_CAUTION)
        if len(scores) > 1:
            # If one state is chosen, it is weighed against its best rival.
            rival = k if k > 1 else max(scores.keys() - {1}, key=scores.__getitem__)
            gains = np.mean([half[f"{rival} terms"] - half["1 terms"] for half in halves], axis=0)
            output.claim("change", change_finding(rival, gains, scores[1]))
        output.put("n_states", "n_states", list(scores))
        output.put("held_out", "n_states", list(scores.values()), "cosine with the other half")
        for name in ("gev", "weighted_gev", "cv"):
            output.put(name, "n_states", [getattr(fits[n], name) for n in scores])
        output.note(n_states=k, gev=fits[k].gev)
        return fits[k]

    def _put(self, output: Output, graphs: Floats, own: Sequence[Floats], found: Fit) -> None:
        """Steps M7 and M8, and the dynamics."""
        k = len(found.templates)
        state = states.absorb(
            found.labels, states.cosines(graphs, found.templates), self._graphs.gap
        )
        rows = states.runs(state)
        rows = rows[rows[:, 2] > 0]
        labels = np.stack([states.back_fit(one, found.templates) for one in own])
        output.put("state", "time", state, "from 1, without brief runs; 0 for an empty graph")
        output.put("raw_state", "time", found.labels, "from 1; 0 for an empty graph")
        output.put("template", "of_state pair", found.templates, "the mean of its graphs")
        output.put("state_gev", "of_state", found.gev_by_state)
        spans = self._graphs.times[0] + rows[:, :2] / self._graphs.rate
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
            subject, trials = self._subjects[number], self._trials(number)
            data = subject.control(trials, self._rng(2, draw, number))[:, self._rows(number)]
            axis = trials.times[0], subject.recording.sfreq
            return self._graphs.of(data, *axis, [np.arange(len(data))], backend)[0][0]

        total = sum(map(graphs, range(1, len(self._subjects))), graphs(0))
        fits = self._fit(total, [k], backend, 3, draw)
        return {"gev": fits[k].gev if fits else math.nan}

    def _control(self, output: Output, found: Fit, cramped: bool) -> None:
        items = [(draw, len(found.templates)) for draw in range(self._settings.controls)]
        draws = output.tasks("Random onsets", MicrostateJob._draw, items, unit="draws")
        gev = np.array([draw["gev"] for draw in draws])
        output.put("control_gev", "control", gev, "with the onsets moved at random")
        p_value = states.control_p(found.gev, gev) if items else None
        output.note(p_value=p_value)
        output.claim("order", *([order_finding(found.gev, gev, cramped)] if items else []))
        output.attrs["p_value"] = p_value
