"""Exports of the methods besides the state map, and exports that are killed or overtaken."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.spatial.distance import squareform

import gpukit
from gpukit.api.exporting import cut_clips, export
from gpukit.export import datasets
from gpukit.export.files import exported
from gpukit.store.folder import Folder
from tests.connectivity import planted
from tests.curves.planted import grouped

QUIET = {"report": False, "progress": False}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(datasets, "_BATCH_ROWS", 2000)


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    events = tmp_path_factory.mktemp("task") / "events.csv"
    rows = "".join(f"{3 + 4 * n},0,{('stay', '=go')[n % 2]}\n" for n in range(12))
    events.write_text(f"onset,duration,label\n{rows}")
    return gpukit.read(np.random.default_rng(0).normal(0, 20, (4, 13_000)), 250, events=events)


@pytest.fixture(scope="module")
def network(task, tmp_path_factory):
    return gpukit.network(task, tmp_path_factory.mktemp("network"), states=2, **QUIET)


def tables(result, format="csv"):
    read = pd.read_csv if format == "csv" else pd.read_parquet
    found = {path.stem: read(path) for path in export(result.path, format)}
    assert set(result.dataset.data_vars) <= set(found["columns"]["column"])
    return found


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_table_has_a_row_for_each_cell_with_its_time_and_channel(network, format):
    found = tables(network, format)
    power = found["by_step_channel"].pivot(index="time", columns="channel", values="power")
    assert list(power) == network.dataset.attrs["channels"]
    assert_allclose(power.index, network["time"])
    assert_allclose(power, network["power"], rtol=1e-6)
    edges = found["by_target_source"].set_index(["source", "target"])["network"]
    assert edges["ch1", "ch3"] == pytest.approx(network["network"][2, 0])
    assert found["by_task_state"]["task_state"].tolist() == [1, 2]


def test_indexes_are_spelled_out_and_no_name_is_a_formula(task, tmp_path):
    options = {"event": ["stay", "=go"], "permutations": 9, **QUIET}
    trials = tables(gpukit.decode(task, tmp_path / "decode", **options))["by_trial"]
    assert trials["trial_condition"].tolist() == ["stay", "'=go"] * 6
    result = gpukit.network(task, tmp_path / "network", causality_channels="ch2,ch4", **options)
    flows = tables(result)["by_condition_causality_lag_causality_freq_signal_target_signal_source"]
    assert flows["signal_source"][:4].tolist() == ["ch2", "ch4"] * 2


def test_pairs_get_both_their_channels(tmp_path):
    signal = grouped(np.repeat([0, 1], 4), 64)[:6]
    curves = gpukit.cluster_curves(signal, tmp_path / "curves", sfreq=250, step=0.256, **QUIET)
    found = tables(curves)["by_of_state_pair"].set_index(["of_state", "channel", "other_channel"])
    distance = squareform(curves["state_distance"][0])[1, 4]
    assert found["state_distance"][1, "ch2", "ch5"] == pytest.approx(distance)
    recording = planted.continuous(planted.turns(0, n_trials=20, n_channels=8))
    options = {"event": "go", "states": 2, "restarts": 2, "controls": 0, **QUIET}
    states = gpukit.microstates(recording, tmp_path / "microstates", **options)
    assert_array_equal(tables(states)["by_time"]["state"], states["state"])


def test_mat_and_figures(network):
    mat = loadmat(export(network.path, "mat")[0], squeeze_me=True)
    assert_array_equal(mat["centrality"], network["centrality"])
    assert mat["channels"].tolist() == network.dataset.attrs["channels"]
    figures = {path.name: path for path in export(network.path, "svg")}
    assert figures["hubs.svg"].read_bytes().startswith(b"<?xml")


def test_what_only_a_state_map_has_is_refused(network):
    with pytest.raises(gpukit.InputError, match=r"gpukit network\. Choose from csv, parquet, mat"):
        export(network.path, "pdf", "bids")
    assert not list(network.path.rglob("*.pdf"))
    with pytest.raises(gpukit.InputError, match="needs a state map"):
        cut_clips(network.path, "bedside.mp4")


def test_a_dead_export_s_draft_is_removed_and_a_live_one_s_is_not(tmp_path):
    (folder := Folder(tmp_path)).write("run.json", b"{}")
    dying = (
        "import os, sys; from gpukit.export.files import Folder, exported\n"
        "exported(Folder(sys.argv[1]), lambda draft: os._exit((draft / 'a').write_text('half')))"
    )
    assert subprocess.run([sys.executable, "-c", dying, tmp_path], check=False).returncode == 4
    assert [path.name[0] for path in tmp_path.glob("export/*")] == ["."]

    def overtaken(draft):
        (draft / "a").write_text("whole")
        exported(folder, lambda other: (other / "b").write_text("too"))

    assert exported(folder, overtaken)[0].read_text() == "whole"
    assert sorted(path.name for path in tmp_path.glob("export/*")) == ["a", "b"]


def test_the_draft_that_an_older_version_s_export_left_does_not_stop_a_run(tmp_path):
    Folder(tmp_path).write(".export1234.partial/figures/a.png", b"half")
    table = np.random.default_rng(0).random((60, 4))
    assert len(gpukit.run(features=table, out=tmp_path, sigma=2, report=False)) == 60


def test_an_export_of_a_result_that_changes_is_dropped(tmp_path):
    (folder := Folder(tmp_path)).write("run.json", b"{}")

    def write(draft):
        (draft / "a").write_text("mixed")
        folder.write("run.json", b"[]")

    with pytest.raises(gpukit.InputError, match="changed meanwhile"):
        exported(folder, write)
    assert folder.names() == ["run.json"]
