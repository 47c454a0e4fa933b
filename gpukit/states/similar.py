"""The stretches of a recording that are most like a given one."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import slices
from gpukit.errors import InputError
from gpukit.regions.profiles import mean_present
from gpukit.states.coarse import Coarse, Rows, Times

#: Start and duration in seconds, and the cosine between the stretch's pattern and the query's.
MATCH = np.dtype([("start", "f8"), ("duration", "f8"), ("similarity", "f8")])
MOST_MATCHES = 200

_MOST_STEPS, _PIECE_VALUES = 150_000, 1 << 21
_SAMPLED_PIECES, _SAMPLED_STEPS = 60, 16
_COMPONENTS, _DIMENSIONS = 32, 192
_SHIFTS, _RETRIEVED = 8, 16_384
# Stretches this near are one episode, unless the similarity between them falls to this share.
_EPISODE_S, _DIP = 300.0, 0.7


@dataclass(frozen=True, eq=False)
class StretchIndex:
    """Running sums of each step's pattern, so that a stretch of any length is one subtraction.

    A pattern is the standardised levels of all channels and bands. Their main components are
    damped, so that the depth of sleep does not drown a focal event. The rest is projected at
    random, which keeps a pattern however rare it is.

    Attributes
    ----------
    limits : (n_steps, 2)
        Start and stop in seconds.
    sums : (n_steps + 1, n_dimensions)
    seen : (n_steps + 1,)
        The running count of valid steps.
    """

    limits: Times
    sums: Rows
    seen: NDArray[np.int64]

    @classmethod
    def of(cls, coarse: Coarse) -> "StretchIndex":
        """One pass over `coarse`, whose faults should be mended."""
        edges = coarse.bins(math.ceil(len(coarse) / _MOST_STEPS) * coarse.cell_s)
        limits = coarse.limits(edges)
        n = len(limits)

        def levels(first: int, stop: int) -> Rows:
            own = edges[first : stop + 1]
            single = own[-1] - own[0] == len(own) - 1
            found = coarse.read(slice(own[0], own[-1])) if single else coarse.means(own)
            return found.reshape(len(found), -1)

        firsts = np.unique(np.linspace(0, max(n - _SAMPLED_STEPS, 0), _SAMPLED_PIECES).astype(int))
        centre, axes = _axes(np.concatenate([levels(at, at + _SAMPLED_STEPS) for at in firsts]))
        sums, valid = np.zeros((n + 1, axes.shape[1]), np.float32), np.zeros(n + 1, bool)
        total = np.zeros(axes.shape[1])
        for part in slices(n, max(_PIECE_VALUES // coarse.n_features, 1)):
            rows = levels(part.start, part.stop)
            rows -= centre
            missing = np.isnan(rows)
            rows[missing] = 0
            running = total + np.cumsum(rows @ axes, axis=0, dtype=np.float64)
            sums[1:][part], valid[1:][part], total = running, ~missing.all(axis=1), running[-1]
        return cls(limits.clip(0), sums, valid.cumsum())

    def most_like(self, start: float, duration: float, count: int = 10) -> np.ndarray:
        """Up to `count` other stretches as long as this one, as `MATCH`: the most alike first.

        An episode is listed once, by its best stretch, and the query's own is left out.
        """
        import faiss

        first, stop = self._steps(start, duration)
        if not (isinstance(count, Integral) and 1 <= count <= MOST_MATCHES):
            raise InputError(f"Ask for 1 to {MOST_MATCHES} stretches; got {count!r}.")
        begins, ends = self.limits.T
        length, stride = ends[stop - 1] - begins[first], max((stop - first) // _SHIFTS, 1)
        firsts = np.arange(first % stride, len(begins), stride)
        stops = np.searchsorted((begins + ends) / 2, begins[firsts] + length).clip(firsts + 1)
        enough = 2 * (self.seen[stops] - self.seen[firsts]) > self.seen[stop] - self.seen[first]
        usable = np.flatnonzero(enough)

        def patterns(firsts: NDArray, stops: NDArray) -> Rows:
            rows = self.sums[stops] - self.sums[firsts]
            faiss.normalize_L2(rows)
            return rows

        query = patterns(np.array([first]), np.array([stop]))
        heap = faiss.ResultHeap(1, min(_RETRIEVED, len(usable)), keep_max=True)
        for part in slices(len(usable), _RETRIEVED):
            own = usable[part]
            rows = patterns(firsts[own], stops[own])
            found, at = faiss.knn(query, rows, min(heap.k, len(own)), faiss.METRIC_INNER_PRODUCT)
            heap.add_result(found, own[at])
        heap.finalize()
        spans = np.column_stack([begins[firsts], ends[stops - 1]])
        chosen = _episodes(spans, heap.I[0], heap.D[0], first // stride, count)
        return np.array([(spans[n, 0], spans[n, 1] - spans[n, 0], s) for n, s in chosen], MATCH)

    def _steps(self, start: float, duration: float) -> tuple[int, int]:
        """The steps whose middles lie in a stretch, or else the one that holds its own middle."""
        if not all(isinstance(x, Real) and math.isfinite(x) for x in (start, duration)):
            raise InputError(f"A start and a duration are seconds; got {start!r} and {duration!r}.")
        first, stop = np.searchsorted(self.limits.mean(axis=1), [start, start + duration]).tolist()
        if first == stop:
            middle = start + duration / 2
            first = int(np.searchsorted(self.limits[:, 1], middle))
            stop = int(np.searchsorted(self.limits[:, 0], middle, "right"))
        if duration <= 0 or self.seen[stop] <= self.seen[first]:
            raise InputError(
                f"There is no valid signal in the {duration:g} s from {start:g} s. The recording "
                f"runs from {self.limits[0, 0]:g} to {self.limits[-1, 1]:g} s."
            )
        return first, stop


def _axes(sample: Rows) -> tuple[Rows, Rows]:
    """The centre (n_features,) of a `sample` of steps, and the matrix that makes patterns."""
    centre = mean_present(sample, axis=0).astype(np.float32)
    spread = np.sqrt(mean_present(np.square(sample - centre), axis=0)).astype(np.float32)
    weights = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    scores, n = np.nan_to_num((sample - centre) * weights), len(centre)
    rng = np.random.default_rng(0)
    sketch = rng.standard_normal((n, min(2 * _COMPONENTS, n)), np.float32)
    for _ in range(3):
        sketch = np.linalg.qr(scores.T @ (scores @ sketch))[0]
    _, sizes, turn = np.linalg.svd(scores @ sketch, full_matrices=False)
    kept = max(min(_COMPONENTS, int((sizes > 1e-3 * sizes[0]).sum()) // 2), 1)
    main, sizes = sketch @ turn[:kept].T, sizes[:kept].clip(1e-30)
    wide = min(_DIMENSIONS - kept, n)
    rest = np.linalg.qr(rng.standard_normal((n, wide), np.float32))[0] * math.sqrt(n / wide)
    axes = np.hstack([main * np.sqrt(sizes[-1] / sizes), rest - main @ (main.T @ rest)])
    return centre, (weights[:, None] * axes).astype(np.float32)


def _episodes(
    spans: Times, ranked: NDArray[np.int64], scores: Rows, query: int, count: int
) -> list[tuple[int, float]]:
    """The first `count` of the `ranked` rows of `spans` (n, 2) that each begin a new episode."""
    curve = np.full(len(spans), -np.inf)
    curve[ranked] = scores
    curve[np.flatnonzero(spans[1:, 0] > spans[:-1, 1] + np.diff(spans[:-1])[:, 0])] = -np.inf
    taken = np.array([query])
    chosen: list[tuple[int, float]] = []

    def joined(a: int, b: int, score: float) -> bool:
        apart = spans[b, 0] - spans[a, 1]
        return apart < -1e-6 or (apart < _EPISODE_S and curve[a:b].min() > _DIP * score)

    for n, score in zip(ranked.tolist(), scores.tolist(), strict=True):
        if score <= 0 or len(chosen) == count:
            break
        at = int(np.searchsorted(taken, n))
        if not any(joined(min(n, m), max(n, m), score) for m in taken[max(at - 1, 0) : at + 1]):
            taken = np.insert(taken, at, n)
            chosen.append((n, min(score, 1.0)))
    return chosen
