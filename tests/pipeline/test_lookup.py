import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import gpukit
from gpukit.curves.splines import fit, spline
from gpukit.methods.curves import work as curves
from gpukit.methods.statemap.lookup import RunRegions


@pytest.fixture(scope="module")
def mapped(small_run, small_input):
    result = gpukit.open(small_run)
    return result, gpukit.read(small_input, result.info["inputs"]["sfreq"])


def test_regions_are_those_of_the_nearest_frames(mapped):
    result, recording = mapped
    time, step = result.time, np.diff(result.time[:2]).item()
    regions = RunRegions(result.path, recording)
    for offset in (-0.4, 0, 0.4):
        asked = np.r_[-5, time + offset * step, time[-1] + step]
        assert_array_equal(regions.at(asked), np.pad(result.region, 1))
    with pytest.raises(gpukit.InputError, match="files that it was made from"):
        RunRegions(result.path, gpukit.read(recording.read()[:, ::-1], recording.sfreq))


def test_each_region_gets_the_mean_distances_of_its_windows(mapped, monkeypatch):
    monkeypatch.setattr(curves, "_MAPPED", 12)
    result, recording = mapped
    length = 65
    seconds = length / recording.sfreq
    options = {"window": seconds, "step": seconds, "report": False, "progress": False}
    found = gpukit.cluster_curves(recording, run=result, **options)
    region, signal = found["region"], recording.read()
    frames = np.abs(result.time - found["time"][:, None] - 1e-9).argmin(axis=1)
    assert_array_equal(region, result.region[frames])
    curve = spline(fit(signal))
    fine = (np.arange(640) + 0.5) / 10
    triangles = np.array([pdist(curve(n * length + fine).T) for n in range(len(region))])
    triangles /= triangles.mean(axis=1, keepdims=True)
    for n, distances in enumerate(found["region_distance"], 1):
        if (region == n).any():
            assert_allclose(distances, triangles[region == n].mean(axis=0), rtol=1e-4)
        assert found["region_clusters"][n - 1].all() == (region == n).any()
    assert found.plot("regions").axes[0].get_title().startswith("Region")
