"""Re-embedding: frames placed on a fitted map, by a search that audits itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend, Layout, Metric
from gpukit.embedding.audit import Audit
from gpukit.embedding.neighbors import neighborhood

FramesAt = Callable[[NDArray[np.int64]], Array]

_AUDITED_FRAMES = 64
# We promise 0.995 of the affinity; the difference allows for the error of so small a sample.
_MOST_AFFINITY_LOST = 0.0045
_SAME_PLACE = 1.0
# Rounding can keep the right neighbours and yet weigh them wrongly, which only the places show.
_MOST_MOVED = 1 / 8


@dataclass(frozen=True)
class Placed:
    """`places` (n, 2), and each frame's distance to its nearest training frame."""

    places: NDArray[np.float32]
    novelty: NDArray[np.float32]
    audit: Audit


@dataclass(frozen=True)
class _ExactSample:
    """What the exact search gives for the audited rows."""

    rows: NDArray[np.int64]
    neighbors: NDArray[np.int32]
    affinities: NDArray[np.float32]
    places: NDArray[np.float32]

    def lost(self, piece: slice, found: Array, backend: Backend) -> float:
        """The affinity of the audited rows in `piece` that its neighbours `found` miss, summed."""
        own = slice(*np.searchsorted(self.rows, [piece.start, piece.stop]))
        chosen = backend.to_host(found, self.rows[own] - piece.start)
        # Numbered apart from row to row, all neighbours are looked up at once.
        apart = np.arange(len(chosen), dtype=np.int64)[:, None] << 32
        kept = np.isin(self.neighbors[own] + apart, chosen + apart, assume_unique=True)
        return float(self.affinities[own][~kept].sum())


class Placer:
    """Places frames among `training` (n, n_features), whose places are `points` (n, 2).

    `n_bands` and `threads` are for `Backend.index`. It keeps no reference to `training`, and may
    be shared between threads.
    """

    def __init__(
        self,
        training: NDArray[np.float32],
        points: NDArray[np.float32],
        perplexity: float,
        backend: Backend,
        metric: Metric = "kl",
        n_bands: int = 1,
        threads: int = 1,
    ) -> None:
        self._backend = backend
        self._layout = Layout.of(points, threads)
        self._index = backend.index(backend.asarray(training), metric, n_bands, threads)
        self._k, self._perplexity = neighborhood(len(points), perplexity)

    def place(
        self,
        frames_at: FramesAt,
        n: int,
        rng: np.random.Generator,
        exact: bool = False,
        check: Callable[[], None] | None = None,
    ) -> Placed:
        """Place the `n` consecutive frames of one chunk.

        `frames_at` gives the frames at ascending row numbers. A sample drawn with `rng` is placed
        exactly, and the chunk is searched with more effort until it agrees. `check` is called
        between batches, and may raise to stop.
        """
        audited = not exact and self._index.efforts > 0 and n > _AUDITED_FRAMES
        if audited:
            rows = np.sort(rng.choice(n, _AUDITED_FRAMES, replace=False))
            neighbors, _, affinities, places = self._step(frames_at(rows), None)
            sample = _ExactSample(
                rows, *map(self._backend.to_host, (neighbors, affinities, places))
            )
            for effort in range(self._index.efforts):
                if placed := self._sweep(frames_at, n, check, effort, sample):
                    return placed
        placed = self._sweep(frames_at, n, check, None, None)
        assert placed is not None
        return Placed(placed.places, placed.novelty, Audit(chunks=1, tightened=int(audited)))

    def _sweep(
        self,
        frames_at: FramesAt,
        n: int,
        check: Callable[[], None] | None,
        effort: int | None,
        sample: _ExactSample | None,
    ) -> Placed | None:
        """All the frames at one effort, or None as soon as the audit has failed."""
        to_host = self._backend.to_host
        places, novelty = np.empty((n, 2), np.float32), np.empty(n, np.float32)
        lost, done, batch = 0.0, 0, min(self._backend.batch_frames, n)
        while done < n:
            if check:
                check()
            piece = slice(done, min(done + batch, n))
            try:
                rows = np.arange(piece.start, piece.stop)
                neighbors, distances, _, found = self._step(frames_at(rows), effort)
                places[piece], novelty[piece] = to_host(found), to_host(distances[:, 0])
            except MemoryError:
                if not self._backend.may_shrink() or batch == 1:
                    raise
                batch //= 2
                continue
            done = piece.stop
            if sample:
                lost += sample.lost(piece, neighbors, self._backend)
                if lost > _MOST_AFFINITY_LOST * len(sample.rows):
                    return None
        if not sample:
            return Placed(places, novelty, Audit())
        same = np.hypot(*(places[sample.rows] - sample.places).T) < _SAME_PLACE
        if 1 - same.mean() > _MOST_MOVED:
            return None
        audit = Audit(len(same), len(same) - lost, int(same.sum()), 1, int(bool(effort)))
        return Placed(places, novelty, audit)

    def _step(self, frames: Array, effort: int | None) -> tuple[Array, Array, Array, Array]:
        neighbors, distances = self._index.search(frames, self._k, effort)
        affinities = self._backend.affinities(distances, self._perplexity)
        places = self._backend.place(neighbors, affinities, self._layout)
        return neighbors, distances, affinities, places
