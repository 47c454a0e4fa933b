"""`gpukit curves`: two passes over the windows, and what is stored of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import squareform

from gpukit import dynamics
from gpukit.backends.threads import in_parallel, one_blas_thread, slices
from gpukit.clustering import Tree, mds
from gpukit.clustering.hierarchy import MOST_CLUSTERS
from gpukit.curves.distances import Measure
from gpukit.curves.mantel import patterns, window_distances
from gpukit.curves.states import MeanDistances, Sample, States
from gpukit.curves.windows import Windows, WindowSplines, group_channels
from gpukit.engine.analysis import Output, Prepared
from gpukit.engine.inputs import describe, sites_of, with_retries
from gpukit.errors import InputError
from gpukit.methods.curves.settings import CurveSettings
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.recording import Recording, read
from gpukit.recording.names import listing
from gpukit.store.folder import folder_of
from gpukit.store.records import Record

Found = TypeVar("Found")

_SAMPLE_VALUES = 2**26
# Non-metric scaling sorts every pair at every step.
_MAPPED = 160
_MAP_TOLERANCE = 1e-6
_SHOWN = 6


def prepare(inputs: object, settings: CurveSettings, reading: Record) -> Prepared:
    usual = "average" if settings.max_delay or settings.mirror else "ward"
    step = settings.step or settings.window / 2
    settings = replace(settings, step=step, linkage=settings.linkage or usual)
    recording = read(inputs, **reading)
    windows, described = _windows(settings, recording), describe(recording)
    regions = None if settings.run is None else RunRegions(folder_of(settings.run), recording)
    described["warnings"] += [regions.warning] if regions and regions.warning else []
    recorded = vars(settings) | {"run": regions and regions.digest}
    return Prepared(CurveJob(windows, replace(settings, run=None), regions), described, recorded)


def _windows(settings: CurveSettings, recording: Recording) -> Windows:
    """Raises InputError if these settings do not suit `recording`."""
    sfreq, source, n = recording.sfreq, listing(recording.sources, 2), len(recording.channels)
    length, lag = round(settings.window * sfreq), int(settings.max_delay * sfreq + 1e-9)
    if n < max(3, settings.channel_clusters or 0):
        raise InputError(
            f"{source} has {n} usable channel(s), and clustering them needs "
            f"{max(3, settings.channel_clusters or 0)}. `gpukit info` says which are left out."
        )
    if length < 4:
        raise InputError(
            f"A --window of {settings.window:g} s holds {length} sample(s) at {sfreq:g} Hz, and a "
            "curve needs 4."
        )
    if settings.max_delay and not 1 <= lag <= (length - 2) // 2:
        raise InputError(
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
    return windows


def _require_windows(settings: CurveSettings, count: int, finding: str) -> None:
    if count < (least := max(3, settings.states or 0)):
        raise InputError(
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
        with one_blas_thread():
            numbers, rows = self._cluster_channels(output)
            with output.stage("Clustering windows"):
                most = max(MOST_CLUSTERS, self.settings.states or 0)
                states = States.of(rows, most, output.backend)
            k = self.settings.states or states.tree.best
            if k == MOST_CLUSTERS and not self.settings.states:
                output.warn(
                    f"G3 chose {k} states, the most that it may. It does so on noise too, so this "
                    "number says little. Look at the tree, and set one with --states."
                )
            self._assign(output, states, k, numbers, rows)
            with output.stage("Drawing maps"):
                _put_tree(output, states, numbers)
                self._put_typical(output, numbers[states.typical(k)][:_SHOWN])

    def _each_block(
        self, output: Output, name: str, work: Callable[[slice, WindowSplines], Found]
    ) -> Iterator[tuple[slice, Found]]:
        """`work` on every block in order, a few at a time."""
        blocks, source = self.windows.blocks(), listing(self.windows.recording.sources, 2)

        def one(rows: slice) -> tuple[slice, Found]:
            return rows, work(rows, with_retries(lambda: WindowSplines(self.windows, rows), source))

        with output.stage(name, len(self.windows), "windows") as advance:
            for wave in slices(len(blocks), 2 * output.threads):
                for rows, found in in_parallel(one, blocks[wave], output.threads):
                    yield rows, found
                    advance(rows.stop - rows.start)

    def _group(self, triangle: NDArray[np.floating]) -> tuple[NDArray[np.int32], Tree | None]:
        method, k = str(self.settings.linkage), self.settings.channel_clusters
        return group_channels(triangle, self._n_channels, method, k)

    def _cluster_channels(self, output: Output) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """The first pass. Returns the sample's windows and their patterns."""
        n, settings = len(self.windows), self.settings
        size = min(n, max(min(settings.sample, _SAMPLE_VALUES // self._n_pairs), 3))
        size = max(size, settings.states or 0)
        sample = Sample(size, self._n_pairs, np.random.default_rng(settings.seed).random(n))
        shape, meaning = (n, self._n_channels), "from 1 within each window; 0 where invalid"
        stored = output.rows("channel_cluster", "window channel", shape, "int16", meaning)
        counts, n_valid, lacking = np.zeros(n, np.int16), 0, np.zeros(self._n_channels, int)

        def work(_: slice, block: WindowSplines) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
            triangles = block.distances(output.backend).distance
            labels = np.stack([self._group(triangle)[0] for triangle in triangles])
            return labels, patterns(triangles, settings.spearman)

        for rows, (labels, found) in self._each_block(output, "Clustering channels", work):
            stored.append(labels)
            counts[rows] = labels.max(axis=1)
            valid = np.flatnonzero(np.isfinite(found[:, 0]))
            sample.offer(rows.start + valid, found[valid])
            n_valid, lacking = n_valid + len(valid), lacking + (labels[valid] == 0).sum(axis=0)
        output.put("n_channel_clusters", "window", counts, "0 where invalid")
        output.note(windows={"total": n, "valid": n_valid, "sampled": min(size, n_valid)})
        source = listing(self.windows.recording.sources, 2)
        _require_windows(settings, n_valid, f"{n_valid} of the {n:,} in {source} are usable")
        if n_valid < n:
            output.warn(
                f"{n - n_valid:,} of {n:,} windows have no state: they are annotated bad, flat, "
                "missing or clipped, or all their distances are equal."
            )
        names, order = self.windows.recording.channels, np.argsort(-lacking, kind="stable")
        if faulty := [f"{names[c]} ({lacking[c]:,})" for c in order if lacking[c]]:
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
        return sample.drawn()

    def _assign(
        self,
        output: Output,
        states: States,
        k: int,
        numbers: NDArray[np.intp],
        sampled: NDArray[np.float32],
    ) -> None:
        """The second pass. The patterns in `sampled` make way for those of the control."""
        windows, settings = self.windows, self.settings
        shifts = np.random.default_rng([settings.seed, 1]).random((len(numbers), self._n_channels))
        cuts = np.zeros((len(windows), len(states.centres)), np.int16)
        region = self.regions.at(windows.times) if self.regions else np.zeros(len(windows), int)
        by_state = MeanDistances(k, self._n_pairs)
        by_region = MeanDistances(self.regions.n_regions if self.regions else 0, self._n_pairs)
        likeness = np.empty(len(numbers))

        def work(rows: slice, block: WindowSplines) -> NDArray[np.float64]:
            triangles = block.distances(output.backend).distance
            cuts[rows] = states.assign(patterns(triangles, settings.spearman))
            own = slice(*np.searchsorted(numbers, [rows.start, rows.stop]))
            cuts[numbers[own]] = states.tree.cuts.T[own]
            shifted = block.shifted(numbers[own] - rows.start, shifts[own], output.backend)
            control = np.nan_to_num(patterns(shifted, settings.spearman))
            likeness[own], sampled[own] = np.einsum("ij,ij->i", control, sampled[own]), control
            return triangles

        for rows, triangles in self._each_block(output, "Assigning windows", work):
            by_state.add(cuts[rows, k - 1], triangles)
            by_region.add(region[rows] * (cuts[rows, 0] > 0), triangles)
        state = cuts[:, k - 1].astype(np.int32)
        output.put("state", "window", state, "the window's cluster, from 1; 0 where invalid")
        output.put("state_at", "window n_states", cuts, "the state for each number of states")
        self._put_means(output, "state", by_state)
        sequences = np.split(state, np.flatnonzero(np.diff(windows.segments)) + 1)
        moves = dynamics.transition_matrix(sequences, self_transitions=False, n_states=k)
        output.put("transitions", "of_state next_state", moves, "T(1) without self-transitions")
        runs = np.concatenate(list(dynamics.visits([(state, windows.segments)])))
        output.put("visits", "of_state", np.bincount(runs["state"], minlength=k + 1)[1:])
        if self.regions:
            output.put("region", "window", region, "of the state map, at the window's middle")
            self._put_means(output, "region", by_region)
        with output.stage("Clustering shifted channels"):
            _put_control(
                output, states.tree, k, window_distances(sampled, output.backend), likeness
            )

    def _put_means(self, output: Output, kind: str, found: MeanDistances) -> None:
        means = found.means()
        labels = np.stack([self._group(triangle)[0] for triangle in means]).astype(np.int16)
        output.put(f"{kind}_clusters", f"of_{kind} channel", labels, "of the mean distances")
        meaning = "mean over windows, each scaled to a mean of 1"
        output.put(f"{kind}_distance", f"of_{kind} pair", means.astype(np.float32), meaning)

    def _put_typical(self, output: Output, numbers: NDArray[np.intp]) -> None:
        """What the report draws of one window for each state."""
        found: dict[str, list[Any]] = {}
        for number in numbers:
            block = WindowSplines(self.windows, slice(number, number + 1))
            distance, lag, sign = (array[0] for array in block.distances(output.backend))
            kept, places = block.present[0], np.full((self._n_channels, 2), np.nan)
            among = squareform(squareform(distance)[np.ix_(kept, kept)], checks=False)
            places[kept], stress = mds(among, tolerance=_MAP_TOLERANCE)
            samples, coefficients = block.curves(0)
            for name, value in {
                "window": number,
                "samples channel point": samples,
                "spline coefficient channel": coefficients,
                "distance pair": distance,
                "delay pair": lag / self.windows.recording.sfreq,
                "sign pair": sign,
                "place channel axis": places,
                "stress": stress,
            }.items():
                found.setdefault(name, []).append(value)
        for key, values in found.items():
            name, _, dims = key.partition(" ")
            output.put(f"typical_{name}", f"typical {dims}", np.array(values))


def _put_tree(output: Output, states: States, numbers: NDArray[np.intp]) -> None:
    output.put("n_states", "n_states", np.arange(1, len(states.centres) + 1))
    output.put("g3", "n_states", states.tree.g3, "lower is better")
    output.put("sampled_window", "sampled", numbers, "the windows that the tree was made from")
    output.put("tree", "merge merge_column", states.tree.merges, "SciPy's linkage matrix")
    rows = np.unique(np.linspace(0, len(numbers) - 1, _MAPPED).round().astype(int))
    among = squareform(squareform(states.distances)[np.ix_(rows, rows)])
    maps = [mds(among, dimensions, tolerance=_MAP_TOLERANCE) for dimensions in (1, 2, 3, 4)]
    output.put("mapped_window", "mapped", numbers[rows], "the windows that have a place")
    output.put("place", "mapped axis", maps[1][0], "by non-metric scaling")
    output.put("stress", "dimensions", [stress for _, stress in maps], "in 1, 2, … dimensions")


def _put_control(
    output: Output, tree: Tree, k: int, distances: NDArray[np.float64], likeness: NDArray[Any]
) -> None:
    from sklearn.metrics import adjusted_rand_score

    control = Tree.of(distances, "ward", len(tree.cuts))
    agreement = [adjusted_rand_score(*pair) for pair in zip(tree.cuts, control.cuts, strict=True)]
    output.put("control_state", "sampled", control.cuts[k - 1], "with channels shifted in time")
    output.put("control_agreement", "n_states", agreement, "adjusted Rand index with the states")
    control_facts = {"agreement": agreement[k - 1], "mantel": float(likeness.mean())}
    output.note(n_states=k, control=control_facts)
