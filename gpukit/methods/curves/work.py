"""`gpukit curves`: two passes over the windows, and what is stored of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import squareform

from gpukit import dynamics
from gpukit.backends import Backend
from gpukit.clustering import Tree
from gpukit.clustering.hierarchy import MOST_CLUSTERS
from gpukit.clustering.valleys import valley_of
from gpukit.curves.distances import Measure
from gpukit.curves.mantel import patterns
from gpukit.curves.splines import Floats, settling
from gpukit.curves.states import States, assign, channel_map, scaled_sums
from gpukit.curves.windows import Windows, WindowSplines, group_channels
from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.budget import Needs
from gpukit.engine.inputs import describe, require_sensible_overlap, sites_of
from gpukit.engine.kept import Arrays, Found
from gpukit.errors import NoResult
from gpukit.methods.curves.findings import timing_finding
from gpukit.methods.curves.settings import CurveSettings
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.methods.weighing import distinct_states
from gpukit.recording import Recording, read
from gpukit.recording.names import listing
from gpukit.store.folder import folder_of
from gpukit.store.records import Record

Numbers = NDArray[np.intp]

_SAMPLE_VALUES = 2**26
# Non-metric scaling sorts every pair at every step. So few windows are mapped, and a map of very
# many channels stops early.
_MAPPED, _MANY_CHANNELS = 160, 256
_MAP_TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 1e-3
_SHOWN = 6
_LEAST = {
    "delay": "samples by which the pair's second channel lags its first",
    "sign": "of the second channel; 0 where either is missing",
}
_TYPICAL = {
    "samples": "channel point",
    "spline": "coefficient channel",
    "distance": "pair",
    "delay": "pair",
    "sign": "pair",
    "place": "channel axis",
    "stress": "",
}


def prepare(inputs: object, settings: CurveSettings, reading: Record) -> Prepared:
    usual = "average" if settings.max_delay or settings.mirror else "ward"
    step = settings.step or settings.window / 2
    settings = replace(settings, step=step, linkage=settings.linkage or usual)
    recording = read(inputs, **reading)
    windows = _windows(settings, recording)
    regions = None if settings.run is None else RunRegions(folder_of(settings.run), recording)
    notes = [regions.warning] if regions and regions.warning else []
    job = CurveJob(windows, replace(settings, run=None), regions)
    recorded = vars(settings) | {"run": regions and regions.digest}
    return Prepared(job, partial(describe, recording, notes=notes), recorded, job.needs())


def _windows(settings: CurveSettings, recording: Recording) -> Windows:
    """Raises NoResult if these settings do not suit `recording`."""
    sfreq, source, n = recording.sfreq, listing(recording.sources, 2), len(recording.channels)
    length, lag = round(settings.window * sfreq), int(settings.max_delay * sfreq + 1e-9)
    if n < max(3, settings.channel_clusters or 0):
        raise NoResult(
            f"{source} has {n} usable channel(s), and clustering them needs "
            f"{max(3, settings.channel_clusters or 0)}. `gpukit info` says which are left out."
        )
    if length < 4:
        raise NoResult(
            f"A --window of {settings.window:g} s holds {length} sample(s) at {sfreq:g} Hz, and a "
            "curve needs 4."
        )
    if settings.max_delay and not 1 <= lag <= (length - 2) // 2:
        raise NoResult(
            f"--max-delay is in seconds, from one sample ({1 / sfreq:g}) to under half the "
            f"window ({settings.window / 2:g}); got {settings.max_delay:g}."
        )
    measure = Measure(
        sfreq=sfreq, derivative=settings.derivative, zscore=settings.zscore, max_lag=lag,
        mirror=settings.mirror,
    )  # fmt: skip
    step = max(round((settings.step or 0) * sfreq), 1)
    windows = Windows(recording, length, step, measure, settings.smoothing)
    _require_windows(settings, len(windows), f"{source} holds {len(windows)}")
    require_sensible_overlap(len(windows), n, length, step)
    return windows


def _require_windows(settings: CurveSettings, count: int, finding: str) -> None:
    if count < (least := max(3, settings.states or 0)):
        raise NoResult(
            f"Too few windows of {settings.window:g} s: {finding}, and clustering them needs "
            f"{least}. Give more data, or a shorter --window (in seconds)."
        )


@dataclass(frozen=True)
class CurveJob:
    """Called with an `Output`, it fills the store."""

    windows: Windows
    settings: CurveSettings
    regions: RunRegions | None

    @property
    def _n_channels(self) -> int:
        return len(self.windows.recording.channels)

    @property
    def _n_pairs(self) -> int:
        return self._n_channels * (self._n_channels - 1) // 2

    @property
    def _n_sampled(self) -> int:
        fitting = max(min(self.settings.sample, _SAMPLE_VALUES // self._n_pairs), 3)
        return max(min(len(self.windows), fitting), self.settings.states or 0)

    @property
    def _n_cuts(self) -> int:
        return max(MOST_CLUSTERS, self.settings.states or 0)

    @property
    def _tolerated(self) -> dict[str, np.dtype]:
        """What is stored of each window and pair, if the distance is the least of several."""
        measure = self.windows.measure
        kinds = {"delay": np.min_scalar_type(-measure.max_lag - 1), "sign": np.dtype(np.int8)}
        return kinds if measure.max_lag or measure.mirror else {}

    def needs(self) -> Needs:
        windows, n, pairs, sampled = self.windows, self._n_channels, self._n_pairs, self._n_sampled
        cuts, rows = self._n_cuts, min(windows.per_block, len(windows))
        means = cuts + (self.regions.n_regions if self.regions else 0)
        around = windows.length + 2 * (settling(windows.smoothing) + windows.measure.max_lag)
        samples = n * min(rows * windows.step + around, windows.recording.n_samples)
        shared = len(windows) * (80 + 4 * cuts) + 40 * sampled**2
        disk = len(windows) * (24 + 2 * n + 2 * cuts) + pairs * (4 * means + 21 * _SHOWN)
        disk += len(windows) * pairs * sum(kind.itemsize for kind in self._tolerated.values())
        disk += 12 * _SHOWN * n * windows.length
        return Needs(
            shared + pairs * (12 * sampled + 64 * means),
            48 * samples + pairs * (64 * rows + 300),
            disk,
            2 * disk + 4 * sampled**2 + pairs * (12 * sampled + 64 * means),
            "fewer channels, a longer --step, a shorter --window, or a smaller --sample",
        )

    def __call__(self, output: Output) -> None:
        windows, recording = self.windows, self.windows.recording
        output.attrs |= sites_of(recording)
        output.attrs["events"] = [(e.onset, e.duration, e.label) for e in recording.events]
        output.attrs |= {"window_samples": windows.length, "step_samples": windows.step}
        output.put("time", "window", windows.times, "the window's middle, in seconds")
        output.put("segment", "window", windows.segments.astype(np.int32), "from 0")
        sources = recording.source_of(windows.firsts + windows.length // 2).astype(np.int32)
        output.put("source", "window", sources, "index into the attribute sources")
        output.attrs["sources"] = list(recording.sources)
        numbers, sampled = self._cluster_channels(output)

        def cluster(_: object) -> Found:
            found = States.of(sampled, self._n_cuts, output.backend)
            return vars(found.tree) | {"distances": found.distances, "centres": found.centres}

        *tree, distances, centres = output.step("Clustering windows", cluster).values()
        states = States(Tree(*tree), distances, centres)
        # The sample may be so thin that its windows no longer overlap.
        overlap = windows.length / windows.step * len(numbers) / len(windows)
        stretches = (windows.segments + sources)[numbers]
        valley = valley_of(sampled, overlap, stretches)
        k = self.settings.states or (1 if valley.single else states.tree.best)
        output.note(g3_states=states.tree.best)
        output.claim("states", distinct_states(valley, "windows"))
        if k == MOST_CLUSTERS and not self.settings.states:
            output.warn(
                f"G3 chose {k} states, the most that it may. It does so on noise too, so this "
                "number says little. Look at the tree, and set one with --states."
            )
        control, agreement = self._assign(output, states, k, numbers, sampled)
        if k > 1:
            own = states.tree.cuts[k - 1]
            output.claim("timing", timing_finding(own, control, agreement[1:k], valley.parts))
        _put_tree(output, states, numbers)
        typical = numbers[states.typical(k)][:_SHOWN]
        found = list(output.tasks("Mapping channels", CurveJob._typical, typical.tolist()))
        output.put("typical_window", "typical", typical)
        for name, dims in _TYPICAL.items():
            output.put(f"typical_{name}", f"typical {dims}", [one[name] for one in found])

    def _group(self, triangle: NDArray[np.floating]) -> tuple[NDArray[np.int32], Tree | None]:
        method, k = str(self.settings.linkage), self.settings.channel_clusters
        return group_channels(triangle, self._n_channels, method, k)

    def _first_pass(
        self, output: Output, title: str, wanted: Numbers, blocks: list[slice]
    ) -> Iterator[Arrays]:
        """`_clusters` of `blocks`, with the patterns of the ascending windows `wanted`."""
        items = [(rows, wanted[_among(wanted, rows)]) for rows in blocks]
        return output.tasks(title, CurveJob._clusters, items, _sizes(blocks), "windows")

    def _clusters(self, item: tuple[slice, Numbers], backend: Backend) -> Found:
        rows, wanted = item
        triangles, lag, sign = WindowSplines(self.windows, rows).distances(backend)
        least: dict[str, NDArray] = {"delay": lag, "sign": sign}
        known = np.isfinite(triangles)
        found = patterns(triangles, self.settings.spearman)
        valid = np.isfinite(found[:, 0])
        wanted = wanted[valid[wanted - rows.start]]
        return {
            "labels": np.stack([self._group(triangle)[0] for triangle in triangles]).astype("i2"),
            "valid": valid,
            "sampled": wanted,
            "patterns": found[wanted - rows.start].astype(np.float32),
            "mantel": np.einsum("ij,ij->i", found[1:], found[:-1]),
            "ends": found[[0, -1]],
        } | {name: (least[name] * known).astype(kind) for name, kind in self._tolerated.items()}

    def _cluster_channels(self, output: Output) -> tuple[Numbers, NDArray[np.float32]]:
        """The first pass. Returns the sample's windows and their patterns.

        The sample is the first valid windows of a random order. Where the pass finds some invalid,
        only the blocks of those that take their places are read again.
        """
        n, settings, size = len(self.windows), self.settings, self._n_sampled
        order = np.argsort(np.random.default_rng(settings.seed).random(n), kind="stable")
        shape, meaning = (n, self._n_channels), "from 1 within each window; 0 where invalid"
        stored = output.rows("channel_cluster", "window channel", shape, "int16", meaning)
        counts, valid, lacking = np.zeros(n, np.int16), np.zeros(n, bool), np.zeros(shape[1], int)
        blocks, drawn = self.windows.blocks(), dict[int, NDArray[np.float32]]()
        results = self._first_pass(output, "Clustering channels", np.sort(order[:size]), blocks)
        least = {
            name: output.rows(name, "window pair", (n, self._n_pairs), kind.name, _LEAST[name])
            for name, kind in self._tolerated.items()
        }
        mantel, last = np.empty(n), np.full(self._n_pairs, np.nan)
        for rows, found in zip(blocks, results, strict=True):
            mantel[rows], last = [last @ found["ends"][0], *found["mantel"]], found["ends"][1]
            for name, array in least.items():
                array.append(found[name])
            stored.append(found["labels"])
            counts[rows], valid[rows] = found["labels"].max(axis=1), found["valid"]
            lacking += (found["labels"][found["valid"]] == 0).sum(axis=0)
            drawn.update(zip(found["sampled"], found["patterns"], strict=True))
        n_valid, numbers = int(valid.sum()), np.sort(order[valid[order]][:size])
        mantel[np.diff(self.windows.segments, prepend=-1) > 0] = np.nan
        output.put("mantel_r", "window", mantel, "with the window before")
        output.put("n_channel_clusters", "window", counts, "0 where invalid")
        output.note(windows={"total": n, "valid": n_valid, "sampled": min(size, n_valid)})
        source = listing(self.windows.recording.sources, 2)
        _require_windows(settings, n_valid, f"{n_valid} of the {n:,} in {source} are usable")
        if n_valid < n:
            output.warn(
                f"{n - n_valid:,} of {n:,} windows have no state: they are annotated bad, flat, "
                "missing or clipped, or all their distances are equal."
            )
        names, worst = self.windows.recording.channels, np.argsort(-lacking, kind="stable")
        if faulty := [f"{names[c]} ({lacking[c]:,})" for c in worst if lacking[c]]:
            output.warn(
                f"A channel is flat or missing in some windows: {listing(faulty)}. It has cluster "
                "0 there, and its distances take the window's mean."
            )
        capped = np.count_nonzero(counts == MOST_CLUSTERS) / n_valid
        if capped > 0.25 and not settings.channel_clusters:
            output.warn(
                f"In {capped:.0%} of windows G3 chose {MOST_CLUSTERS} clusters of channels, the "
                "most that it may, as it does on noise. The states do not depend on this."
            )
        late = np.setdiff1d(numbers, list(drawn))
        blocks = [rows for rows in blocks if len(late[_among(late, rows)])]
        for found in self._first_pass(output, "Completing the sample", late, blocks):
            drawn.update(zip(found["sampled"], found["patterns"], strict=True))
        return numbers, np.stack([drawn[number] for number in numbers])

    def _states(
        self,
        item: tuple[slice, NDArray[np.int32], Numbers, slice, Floats],
        backend: Backend,
        centres: Floats,
        cuts: NDArray[np.int32],
        k: int,
    ) -> Found:
        """A block's states and sums of distances, and the control for its sampled windows."""
        rows, region, sampled, own, shifts = item
        block, spearman = WindowSplines(self.windows, rows), self.settings.spearman
        triangles = block.distances(backend).distance
        labels = assign(patterns(triangles, spearman), centres, cuts).astype(np.int16)
        labels[sampled - rows.start] = cuts.T[own]
        shifted = block.shifted(sampled - rows.start, shifts, backend)
        found: dict[str, NDArray] = {"cuts": labels}
        for kind, of in (("state", labels[:, k - 1]), ("region", region * (labels[:, 0] > 0))):
            found |= {f"{kind} {n}": scaled_sums(triangles[of == n]) for n in np.unique(of[of > 0])}
        return found | {"control": np.nan_to_num(patterns(shifted, spearman))}

    def _assign(
        self, output: Output, states: States, k: int, numbers: Numbers, sampled: NDArray[np.float32]
    ) -> tuple[NDArray[np.int32], Floats]:
        """The second pass. The patterns in `sampled` make way for those of the control.

        Returns the control's states, and its agreement at each cut.
        """
        windows, blocks = self.windows, self.windows.blocks()
        rng = np.random.default_rng([self.settings.seed, 1])
        shifts = rng.random((len(numbers), self._n_channels))
        region = self.regions.at(windows.times) if self.regions else np.zeros(len(windows), "i4")
        sizes = {"state": k, "region": self.regions.n_regions if self.regions else 0}
        sums = {kind: np.zeros((n, 2, self._n_pairs)) for kind, n in sizes.items()}
        totals = {f"{kind} {n}": one for kind in sums for n, one in enumerate(sums[kind], 1)}
        parts = [(rows, _among(numbers, rows)) for rows in blocks]
        items = [(rows, region[rows], numbers[own], own, shifts[own]) for rows, own in parts]
        task = partial(CurveJob._states, centres=states.centres, cuts=states.tree.cuts, k=k)
        results = output.tasks("Assigning windows", task, items, _sizes(blocks), "windows", totals)
        cuts = np.zeros((len(windows), len(states.centres)), np.int16)
        likeness = np.empty(len(numbers))
        for (rows, own), found in zip(parts, results, strict=True):
            likeness[own] = np.einsum("ij,ij->i", found["control"], sampled[own])
            cuts[rows], sampled[own] = found["cuts"], found["control"]
        state = cuts[:, k - 1].astype(np.int32)
        output.put("state", "window", state, "the window's cluster, from 1; 0 where invalid")
        output.put("state_at", "window n_states", cuts, "the state for each number of states")
        self._put_means(output, "state", sums["state"])
        sequences = np.split(state, np.flatnonzero(np.diff(windows.segments)) + 1)
        moves = dynamics.transition_matrix(sequences, self_transitions=False, n_states=k)
        output.put("transitions", "of_state next_state", moves, "T(1) without self-transitions")
        runs = np.concatenate(list(dynamics.visits([(state, windows.segments)])))
        output.put("visits", "of_state", np.bincount(runs["state"], minlength=k + 1)[1:])
        if self.regions:
            output.put("region", "window", region, "of the state map, at the window's middle")
            self._put_means(output, "region", sums["region"])

        def shifted(_: object) -> Found:
            cuts, agreement = states.control(sampled, output.backend)
            return {"state": cuts[k - 1], "agreement": agreement}

        control, agreement = output.step("Clustering shifted channels", shifted).values()
        output.put("control_state", "sampled", control, "with channels shifted in time")
        meaning = "adjusted Rand index with the states"
        output.put("control_agreement", "n_states", agreement, meaning)
        output.note(n_states=k, control={"agreement": agreement[k - 1], "mantel": likeness.mean()})
        return control, agreement

    def _put_means(self, output: Output, kind: str, sums: Floats) -> None:
        means = sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.nan)
        labels = np.stack([self._group(triangle)[0] for triangle in means]).astype(np.int16)
        output.put(f"{kind}_clusters", f"of_{kind} channel", labels, "of the mean distances")
        meaning = "mean over windows, each scaled to a mean of 1"
        output.put(f"{kind}_distance", f"of_{kind} pair", means.astype(np.float32), meaning)

    def _typical(self, number: int, backend: Backend) -> Found:
        """What the report shows of one window."""
        block = WindowSplines(self.windows, slice(number, number + 1))
        distance, lag, sign = (array[0] for array in block.distances(backend))
        tolerance = _ROUGH_TOLERANCE if self._n_channels > _MANY_CHANNELS else _MAP_TOLERANCE
        mapped = channel_map(distance, block.present[0], tolerance)
        found = *block.curves(0), distance, lag / self.windows.recording.sfreq, sign, *mapped
        return dict(zip(_TYPICAL, found, strict=True))


def _among(numbers: Numbers, rows: slice) -> slice:
    """Those of the ascending windows `numbers` that lie in the block `rows`."""
    return slice(*np.searchsorted(numbers, [rows.start, rows.stop]))


def _sizes(blocks: list[slice]) -> list[int]:
    return [rows.stop - rows.start for rows in blocks]


def _put_tree(output: Output, states: States, numbers: Numbers) -> None:
    output.put("n_states", "n_states", np.arange(1, len(states.centres) + 1))
    output.put("g3", "n_states", states.tree.g3, "lower is better")
    output.put("sampled_window", "sampled", numbers, "the windows that the tree was made from")
    output.put("tree", "merge merge_column", states.tree.merges, "SciPy's linkage matrix")

    def place(_: object) -> Found:
        rows, places, stress = states.map(_MAPPED, _MAP_TOLERANCE)
        return {"rows": rows, "places": places, "stress": stress}

    found = output.step("Mapping windows", place)
    output.put("mapped_window", "mapped", numbers[found["rows"]], "the windows that have a place")
    output.put("place", "mapped axis", found["places"], "by non-metric scaling")
    apart = squareform(states.distances)[np.ix_(found["rows"], found["rows"])]
    output.put("mapped_mantel", "mapped other_mapped", 1 - apart**2 / 2, "r between those windows")
    output.put("stress", "dimensions", found["stress"], "in 1, 2, … dimensions")
