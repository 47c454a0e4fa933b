"""A map's threshold of novelty, and the stretches of a run that exceed it."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from gpukit import dynamics
from gpukit.backends.threads import one_blas_thread
from gpukit.embedding.novelty import novelty_threshold
from gpukit.methods.statemap.maps import MAP, read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.sources import pieces
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.tasks import MapJob

_BLOCKS, _SHORTEST_BLOCK_S = 10, 10.0
_MOST_LISTED = 200


def fit_threshold(job: MapJob) -> float:
    """The threshold for the training set in the job's folder.

    A block is about a tenth of the recording, or ten seconds if that is more. Short segments share
    a block, and others end theirs.
    """
    source, n, store = job.source, job.chunks.n_frames, job.folder / MAP
    longest = math.ceil(max(n / _BLOCKS, _SHORTEST_BLOCK_S * source.frame_rate))
    bounds = source.bounds if len(source.bounds) <= 2 * _BLOCKS else source.bounds[[0, -1]]
    firsts = [first for first, _ in pieces(bounds, 0, n, longest)]
    block = np.searchsorted(firsts, read_array(store, "frame"), side="right")
    with one_blas_thread():
        return novelty_threshold(read_array(store, "training"), block, job.backend, job.metric)


def find_novel(job: MapJob, threshold: float) -> dict[str, Any]:
    """For run.json: how many frames are novel, and the longest stretches of them.

    A stretch is a run of seconds in each of which most valid frames are novel. It is given as its
    start and its duration.
    """
    source = job.source
    rate, bounds = source.frame_rate, source.bounds
    step = max(round(rate), 1)
    firsts = np.concatenate([np.arange(a, b, step) for a, b in pairwise(bounds)])
    novel, valid, done = np.zeros(len(firsts)), np.zeros(len(firsts)), 0
    for slab in slabs(job.folder / RESULT, ["novelty"]):
        distances = slab["novelty"]
        low, high = np.searchsorted(firsts, [done, done + len(distances) - 1], side="right")
        cuts = (firsts[low - 1 : high] - done).clip(0)
        novel[low - 1 : high] += np.add.reduceat(distances > threshold, cuts, dtype=np.int64)
        valid[low - 1 : high] += np.add.reduceat(np.isfinite(distances), cuts, dtype=np.int64)
        done += len(distances)
    chunk = (2 * novel > valid).astype(np.uint8), np.searchsorted(bounds, firsts, side="right")
    runs = np.concatenate(list(dynamics.visits([chunk])))
    runs = runs[runs["state"] > 0]
    listed = runs[np.sort(np.argsort(-runs["length"], kind="stable")[:_MOST_LISTED])]
    first, stop = (
        firsts[listed["first"]],
        np.append(firsts, done)[listed["first"] + listed["length"]],
    )
    starts = source.axes(first)[0] if len(first) else np.empty(0)
    return {
        "threshold": threshold,
        "frames": int(novel.sum()),
        "n_stretches": len(runs),
        "stretches": np.column_stack([starts, (stop - first) / rate]).tolist(),
    }
