"""Compiling the wide search in another process, while a first run compiles what it needs sooner."""

from pathlib import Path

import numpy as np

from gpukit.backends.cpu import Cpu, ranking
from gpukit.backends.layout import Layout


def is_due() -> bool:
    """Whether numba has a cache on disk, and the slowest kernel to compile is not in it."""
    folder = ranking.rank.stats.cache_path  # type: ignore[attr-defined]
    if folder is None:
        return False
    written = Path(ranking.__file__).stat().st_mtime
    return all(path.stat().st_mtime < written for path in Path(folder).glob("ranking.rank-*.nbi"))


def rehearse(_: object) -> None:
    """Search and place some made-up frames, which leaves their kernels in the cache."""
    cpu, rng = Cpu(), np.random.default_rng(0)
    frames = rng.dirichlet(np.ones(128), 1024).astype(np.float32)
    neighbors, distances = cpu.index(frames, "kl").search(frames[:32], 16, effort=0)
    cpu.index(frames, "kl").search(frames[:32], 16)
    layout = Layout.of(rng.normal(size=(len(frames), 2)).astype(np.float32))
    cpu.place(neighbors, cpu.affinities(distances, 5), layout)
