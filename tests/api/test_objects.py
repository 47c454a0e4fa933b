import gc
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpukit
from gpukit import InputError, stages
from tests.pipeline.support import QUIET, SMALL, planted, run, stored


@pytest.fixture(scope="module")
def result():
    return run(planted(), None)


def test_a_temporary_folder_lasts_as_long_as_it_is_needed(result):
    applied = result.map.apply(planted(5), sfreq=64, **QUIET)
    folder, state_map, dataset = Path(applied.path), applied.map, applied.dataset
    del applied
    gc.collect()
    assert state_map.points.shape == (120, 2)
    del state_map
    gc.collect()
    assert dataset.region.values.all()
    del dataset
    gc.collect()
    assert not folder.exists()


def test_a_saved_map_gives_the_same_regions(result, tmp_path):
    result.map.save(tmp_path / "kept")
    saved = gpukit.StateMap(tmp_path / "kept")
    np.testing.assert_array_equal(saved.region_of(result.embedding), result.region)
    with pytest.raises(InputError, match="exists already"):
        result.map.save(tmp_path / "kept")


def test_reprs_say_what_it_is_and_keep_names_as_text(result, tmp_path):
    np.save(tmp_path / "<b>x.npy", planted(5))
    applied = result.map.apply(tmp_path / "<b>x.npy", sfreq=64, **QUIET)
    assert "320, 5.0 s at 64 a second" in repr(applied)
    assert "&lt;b&gt;x.npy" in applied._repr_html_()
    assert "8 channels × 6 bands, 2 to 24 Hz" in result.map._repr_html_()


def test_plot_methods_give_figures(result):
    names = [name for name in dir(result) if name.startswith("plot_")]
    assert len(names) >= 12 and all(isinstance(getattr(result, name)(), Figure) for name in names)


def test_the_steps_alone_add_up_to_a_run(result):
    options = SMALL | {"sfreq": 64, "progress": False}
    training, frames = stages.training_set(planted(), **options)
    points = stages.embed(training, perplexity=10)
    places, novelty = stages.place(planted(), training=training, points=points, **options)
    region = stages.regions(places, sigma=2, points=points).region_of(places)

    np.testing.assert_array_equal(training, result.map.training)
    np.testing.assert_array_equal(places, result.embedding)
    np.testing.assert_array_equal(region, result.region)
    np.testing.assert_array_equal(stages.speed(places, 64), result.speed)
    assert novelty[frames].max() < 1e-3
    assert np.diff(stages.speed_mixture(result.speed).means) > 0
    amplitudes = stored(result.path, "sample").amplitude.values
    profile = stages.profiles(amplitudes, region)[1]
    np.testing.assert_allclose(profile, amplitudes[region == 2].mean(axis=0), rtol=1e-4)


def test_a_sweep_computes_only_what_changes(result, tmp_path):
    options = {name: SMALL[name] for name in ("freqs", "train_size", "chunk_seconds")}
    over = {"perplexity": [5, 10], "sigma": [1, 2]}
    found = gpukit.sweep(planted(), tmp_path, over=over, sfreq=64, progress=False, **options)
    heavy = {"draw", "layout", "place", "cut"}
    assert {key: heavy & one.info["timings"].keys() for key, one in found.items()} == {
        (5, 1): heavy,
        (5, 2): {"cut"},
        (10, 1): heavy - {"draw"},
        (10, 2): {"cut"},
    }
    np.testing.assert_array_equal(gpukit.open(found[10, 2].path).region, result.region)
