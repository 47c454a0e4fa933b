import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

import gpukit
from gpukit.embedding import umap_map

# Uncompiled, UMAP takes seconds on so few frames. Compiling it takes far longer.
SCRIPT = """
import numpy as np
from scipy.spatial import KDTree
from gpukit.backends.reference import Reference
from gpukit.embedding import Placer
from gpukit.embedding.umap_map import fit_umap

cluster, rng, backend = np.arange(60) % 3, np.random.default_rng(0), Reference()
old, new = (rng.normal(8 * np.eye(5)[cluster]).astype("f4") for _ in range(2))
points = fit_umap(old, 5, 0, backend, "euclidean")
places = Placer(old, points, 5, backend, "euclidean").place(new.__getitem__, 60, rng).places
print((cluster[KDTree(points).query(places)[1]] == cluster).mean())
"""


@pytest.mark.skipif(not find_spec("umap"), reason="umap-learn is not installed")
def test_new_frames_land_in_their_own_cluster_of_a_umap():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    assert float(printed) == 1


def test_a_missing_umap_is_named_before_any_work(monkeypatch):
    monkeypatch.setattr(umap_map, "find_spec", lambda name: None)
    with pytest.raises(gpukit.InputError, match=r"gpukit\[umap\]"):
        gpukit.fit(features=[[1, 2]] * 20, embedding="umap")
