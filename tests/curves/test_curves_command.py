import json
from dataclasses import replace

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

import gpukit
from gpukit.backends import get_backend
from gpukit.cli import main
from gpukit.clustering import Tree
from gpukit.curves import splines, windows
from gpukit.curves.distances import Measure
from gpukit.curves.mantel import patterns, window_distances
from gpukit.curves.windows import group_channels
from gpukit.methods.curves import work as curves
from tests.curves.planted import GROUPINGS, grouped

STATES = np.repeat([0, 1, 2], 6)


@pytest.fixture(autouse=True)
def small_maps(monkeypatch):
    monkeypatch.setattr(curves, "_MAPPED", 12)
    monkeypatch.setattr(curves, "_MAP_TOLERANCE", 1e-2)


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["curves", *map(str, arguments)])
    return stopped.value.code


def cluster(signal, **options):
    usual = {"sfreq": 250, "window": 0.256, "step": 0.256, "report": False, "progress": False}
    return gpukit.cluster_curves(signal, **usual | options)


def test_windows_cluster_by_their_groupings():
    cpu, chosen = get_backend("cpu"), []
    for seed in range(50):
        coefficients = splines.fit(grouped(STATES, 256, seed))
        found = Measure(sfreq=1000).between(coefficients, 256 * np.arange(18), 256, cpu)
        tree = Tree.of(window_distances(patterns(found.distance), cpu))
        assert_array_equal(tree.cuts[2], STATES + 1)
        chosen.append(tree.best)
    assert chosen.count(3) >= 40


def test_the_command_recovers_groupings_of_equal_power_and_the_control_does_not(tmp_path):
    states, markup = np.tile(STATES, 3), "<b>$x"
    names = [markup, *(f"c{n}" for n in range(23))]
    path, out = tmp_path / "planted.csv", tmp_path / "out"
    np.savetxt(path, grouped(states, 64).T, "%.3f", ",", header=",".join(names), comments="")
    assert command(path, "--sfreq", 250, "--step", 0.256, "--out", out) == 0
    stored = xarray.open_zarr(out / "curves.zarr")
    assert_array_equal(stored.state, states + 1)
    assert_array_equal(stored.state_clusters, GROUPINGS + 1)
    assert (stored.channel_cluster.values == GROUPINGS[states] + 1).all(axis=1).mean() > 0.9
    assert_array_equal(stored.transitions, np.roll(np.eye(3), 1, axis=1))
    assert_allclose(stored.time, (64 * np.arange(54) + 31.5) / 250)
    assert abs(json.loads((out / "run.json").read_text())["control"]["agreement"]) < 0.15
    page = (out / "report.html").read_text()
    assert "Control with shifted channels" in page
    assert "Found: distinct states" in page
    assert gpukit.open(out).info["findings"]["timing"][0]["low"] > 0.5
    assert markup not in page
    assert len(list((out / "figures").glob("*.png"))) == 14


def test_states_of_power_alone_survive_the_control():
    gains = np.repeat(1 + 3 * (GROUPINGS[STATES] == 0).T, 64, axis=1)
    found = cluster(gains * np.random.default_rng(0).normal(size=gains.shape), states=3)
    assert_array_equal(found["state"], STATES + 1)
    assert found.info["control"]["agreement"] == 1
    assert found.info["findings"]["timing"][0]["verdict"] == "not found"


def test_mantel_s_r_is_stored_for_each_window_and_the_contacts_are_named(monkeypatch):
    monkeypatch.setattr(windows, "_BLOCK_VALUES", 24 * 64 * 4)
    found = cluster(signal := grouped(STATES, 64), states=2)
    between = Measure(sfreq=250).between(
        splines.fit(signal), 64 * np.arange(18), 64, get_backend("cpu")
    )
    r = np.corrcoef(between.distance)
    assert_allclose(found["mantel_r"], [np.nan, *r.diagonal(1)], atol=1e-5)
    assert_allclose(found["mapped_mantel"], r[np.ix_(*[found["mapped_window"]] * 2)], atol=1e-5)
    assert "delay" not in found.dataset
    figures = found._page().figures()
    for ax in (*figures["groupings"].axes, *figures["windows"].axes[::2]):
        assert [text.get_text() for text in ax.texts] == found.dataset.attrs["channels"]
    assert figures["windows"].axes[1].texts[0].get_text() == "ch1"
    assert "ch1, ch4" in figures["clusters"].axes[0].get_title("left")


@pytest.mark.parametrize(("seizure", "chosen"), [(1, 2), (2, 4)])
def test_two_clusters_are_before_and_during_a_seizure(real_data, tmp_path, seizure, chosen):
    files = [real_data / f"ecog-seizures/sz{seizure}_{part}_clean.mat" for part in ("pre", "ict")]
    assert command(*files, "--sfreq", 400, "--out", tmp_path, "--no-report") == 0
    found = gpukit.open(tmp_path)
    assert_array_equal(found.dataset.state_at.sel(n_states=2), np.repeat([1, 2], 77))
    assert found.info["n_states"] == chosen


def test_windows_outside_the_sample_are_assigned_whatever_the_blocks_and_workers(monkeypatch):
    states = np.tile(STATES, 4)
    signal = grouped(states, 64)
    first = cluster(signal, sample=20, states=3, workers=1)
    assert len(first["sampled_window"]) == 20
    assert adjusted_rand_score(first["state"], states) == 1
    monkeypatch.setattr(windows, "_BLOCK_VALUES", 24 * 64 * 7)
    second = cluster(signal, sample=20, states=3, workers=2)
    xarray.testing.assert_allclose(first.dataset, second.dataset)


def test_the_sample_is_the_valid_windows_with_the_lowest_keys(monkeypatch):
    monkeypatch.setattr(windows, "_BLOCK_VALUES", 24 * 64 * 4)
    signal, order = grouped(STATES, 64), np.argsort(np.random.default_rng(0).random(18))
    signal[:, 64 * order[:2] + 32] = np.nan
    found = cluster(signal, sample=12, states=3)
    assert_array_equal(found["sampled_window"], np.sort(order[2:14]))
    assert adjusted_rand_score(found["state"][order[2:]], STATES[order[2:]]) == 1


def test_the_tolerances_find_groups_that_are_delayed_and_mirrored():
    signal = grouped([1], 1200)
    signal = np.stack([np.roll(row, n % 4) * (-1) ** (n // 4) for n, row in enumerate(signal)])
    found = cluster(signal, max_delay=0.015, mirror=True, states=1)
    assert found.info["settings"]["linkage"] == "average"
    assert_array_equal(found["state_clusters"][0], GROUPINGS[1] + 1)
    assert_allclose(found["typical_delay"][0, :5], np.array([1, 2, 3, 0, 1]) / 250)
    assert found["typical_sign"][0, :5].tolist() == [1, 1, 1, -1, -1]
    assert (found["delay"][:, :5] == [1, 2, 3, 0, 1]).all()
    assert (found["sign"][:, :5] == [1, 1, 1, -1, -1]).all()


def test_masks_flat_channels_and_segments():
    signal = grouped(STATES, 64)
    signal[0], signal[5, 130:180], signal[:, 650:660] = 7, 0, np.nan
    recording = gpukit.read([signal[:, :800], signal[:, 832:]], 250)
    found = cluster(replace(recording, bad_spans=np.array([[270, 272]])), sfreq=None, states=3)
    expected = np.delete(STATES + 1, 12)
    expected[[4, 10]] = 0
    assert_array_equal(found["state"], expected)
    assert found["segment"].tolist() == [0] * 12 + [1] * 5
    assert_array_equal(np.flatnonzero(found["channel_cluster"][2] == 0), [4])
    assert np.argwhere(found["transitions"]).tolist() == [[0, 1]]  # None across the segments.
    warnings = " ".join(found.info["warnings"])
    assert "left out: ch1" in warnings
    assert "flat or missing in some windows: ch6 (1)" in warnings
    assert "2 of 17 windows have no state" in warnings


def test_a_mean_that_lacks_a_pair_drops_one_of_its_channels():
    triangle = pdist(np.c_[[0, 1, 10, 11, 12.0]])
    triangle[-1] = np.nan
    assert group_channels(triangle, 5, "ward", 2)[0].tolist() == [1, 1, 2, 0, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 256}, "Too few windows of 256 s"),
        ({"window": 0.01}, "a curve needs 4"),
        ({"max_delay": 15}, "--max-delay is in seconds"),
        ({"channels": "ch1,ch2"}, "2 usable channel"),
        ({"linkage": "single"}, "ward, average or complete"),
        ({"step": -1}, "--step must be"),
        ({"sample": 10**6}, "from 3 to 6,000"),
        ({"windwo": 1}, "no option 'windwo'"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(gpukit.InputError, match=message):
        cluster(grouped(STATES, 64), **options)
