"""The whole job on public recordings."""

import numpy as np
import pytest

import gpukit
from tests.pipeline.support import QUIET, majority_accuracy


def seizures(real_data, *numbers):
    """Each seizure's files, before and then during: so a frame's label is its source modulo 2."""
    folder = real_data / "ecog-seizures"
    paths = [folder / f"sz{n}_{part}_clean.mat" for n in numbers for part in ("pre", "ict")]
    return gpukit.read(paths, sfreq=400)


@pytest.fixture(scope="module")
def fitted(real_data):
    return gpukit.run(seizures(real_data, 2, 3), **QUIET)


@pytest.fixture(scope="module")
def applied(real_data, fitted):
    return fitted.map.apply(seizures(real_data, 4), **QUIET)


def score(fitted, applied):
    return majority_accuracy(fitted.region, fitted.source % 2, applied.region, applied.source % 2)


def test_a_map_of_two_seizures_tells_before_from_during_in_a_third(fitted, applied):
    assert fitted.region.min() == 1 and fitted.info["settings"]["line_freq"] == 60
    assert score(fitted, applied) >= 0.95


def test_two_chunk_sizes_agree(real_data, fitted, applied):
    other = fitted.map.apply(seizures(real_data, 4), chunk_seconds=3.3, **QUIET)
    assert np.mean(other.region == applied.region) >= 0.99


def test_a_map_of_stored_features_does_as_well(real_data, fitted, applied, tmp_path):
    for name, numbers in (("fit.zarr", (2, 3)), ("new.zarr", (4,))):
        gpukit.features(seizures(real_data, *numbers), tmp_path / name, rate=50, progress=False)
    first = gpukit.run(features=tmp_path / "fit.zarr", **QUIET)
    second = first.map.apply(features=tmp_path / "new.zarr", **QUIET)
    assert score(first, second) >= max(0.95, score(fitted, applied) - 0.02)


def test_all_of_the_motor_files_go_through_at_once(real_data, tmp_path):
    paths = sorted((real_data / "eeg-motor").glob("*.edf"))
    result = gpukit.run(paths, tmp_path, rate=8, train_size=600, progress=False)
    assert result.sources == [path.name for path in paths]
    np.testing.assert_array_equal(np.unique(result.source), np.arange(14))
    assert (np.diff(result.time) > 0).all()
    # Twelve files end in half a second of zeros.
    assert np.count_nonzero(result.region == 0) == 12 * 4
    assert (tmp_path / "report.html").stat().st_size > 100_000
