"""Lasting states in a run: finding, keeping, naming and exporting them."""

import csv
import json
import shutil
from datetime import datetime, timedelta
from itertools import pairwise

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from sklearn.metrics import adjusted_mutual_info_score as ami

import gpukit
from gpukit.api.exporting import export
from gpukit.cli import main
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.simulate import Planted
from tests.pipeline import support
from tests.pipeline.support import QUIET, SFREQ

OPTIONS = {"freqs": (2, 24, 8), "train_size": 100, "perplexity": 10, "sigma": 2, "rate": 8}
HOSTILE = '=1+1, "<b>é</b>" #$x$'


def planted(seed=0, seconds=360):
    return Planted(seconds, 12, SFREQ, seed=seed, gain=10, states=3).whole()


def run(signal, out=None, **options):
    return gpukit.run(signal, out, **{"sfreq": SFREQ} | OPTIONS | QUIET | options)


def cli(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code, *capsys.readouterr()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder, (signal, truth) = tmp_path_factory.mktemp("states"), planted()
    edges = np.flatnonzero(np.diff(truth, prepend=0, append=0))
    rows = [(a / SFREQ, (b - a) / SFREQ, "xabc"[truth[a]]) for a, b in pairwise(edges)]
    pd.DataFrame(rows, columns=["onset", "duration", "label"]).to_csv(folder / "e.csv", index=False)
    return run(signal, folder / "run", preset="robust", events=folder / "e.csv"), truth[::8]


@pytest.fixture
def copy(first, tmp_path):
    return gpukit.open(shutil.copytree(first[0].path, tmp_path / "copy"))


def test_planted_states_are_counted_and_found(first):
    result, truth = first
    assert result.state_names == ["state 1", "state 2", "state 3"]
    assert ami(truth, result.state) > 0.8
    assert result.info["quality"] == []
    assert 0.9 < result.state_probability.mean() <= 1 and result.state_probability.min() > 1 / 3


@pytest.mark.parametrize("rate", [None, 0.25])
def test_the_states_depend_on_neither_preset_nor_rate(first, rate):
    other = run(planted()[0], rate=rate or 16, workers=1)
    ours, theirs = (RunStates.open(one.path) for one in (first[0], other))
    np.testing.assert_allclose(theirs.coarse.levels[:], ours.coarse.levels[:], atol=0.01)
    assert (ours.found == theirs.found).mean() > 0.995


def test_an_invalid_frame_has_no_state():
    signal = planted(seconds=60)[0]
    signal[:, 1000:1500] = np.nan
    result = run(signal)
    np.testing.assert_array_equal(result.state > 0, result.region > 0)
    np.testing.assert_array_equal(np.isnan(result.state_probability), result.region == 0)
    assert result.to_dataframe("bouts").duration.sum() == pytest.approx(
        (result.state > 0).sum() / 8
    )


def test_another_day_and_a_live_feed_get_the_same_named_states(first, copy, tmp_path):
    assert sorted(copy.name_states(from_events=True)) == ["a", "b", "c"]
    signal, truth = planted(seed=1, seconds=120)
    saved = copy.map.save(tmp_path / "saved.zarr")
    later, letters = saved.apply(signal, sfreq=SFREQ, **QUIET), np.array(list("xabc"))[truth[::8]]
    assert (later.to_dataframe().state_name == letters).mean() > 0.9

    live = saved.follow(SFREQ)
    state = np.concatenate([live.push(signal[:, :999]).state, live.push(signal[:, 999:]).state])
    assert (np.take(live.state_names, state - 1) == letters[: len(state)]).mean() > 0.8
    with pytest.raises(gpukit.InputError, match="--states 5 contradicts the states of the map"):
        saved.apply(signal, sfreq=SFREQ, states=5)


def test_a_contact_that_changed_is_listed_and_named_as_the_cause_of_novelty(first):
    signal, truth = planted(seed=2, seconds=400)
    signal[3] *= 6
    later = first[0].map.apply(signal, sfreq=SFREQ, **QUIET)
    (fault,) = later.info["quality"]
    channel = later.map.channels[3]
    assert fault == pytest.approx(
        {"channel": channel, "kind": "gain", "start": 0, "duration": 400}, abs=1
    )
    assert ami(truth[::8], later.state) > 0.8
    assert later.info["novel"]["causes"][0][0]["channel"] == channel


def test_a_reserved_label_gets_a_state_and_a_withheld_one_is_the_most_unusual(tmp_path):
    signal = planted()[0]
    signal[:3, 200 * 64 : 212 * 64] += 300 * np.sin(np.arange(12 * 64) * 2 * np.pi * 9 / 64)
    (events := tmp_path / "e.csv").write_text("onset,duration,label\n200,12,seizure\n")
    reserved = run(signal, events=events, reserve="seizure")
    inside = (reserved.time > 200) & (reserved.time < 212)
    assert ((reserved.to_dataframe().state_name == "seizure") == inside).mean() > 0.99
    top = run(signal, events=events, withhold="seizure").to_dataframe("unusual").iloc[0]
    assert (top.onset, top.duration) == pytest.approx((200, 12), abs=2.5)
    assert top.causes.startswith(tuple(f"{name} ×" for name in reserved.map.channels[:3]))


def test_a_table_and_stored_amplitudes_get_states(first, tmp_path):
    truth = np.repeat(np.random.default_rng(0).permutation(60) % 3, 50)
    table = np.random.default_rng(1).normal(size=(3000, 4)) + 2 * np.eye(4)[truth]
    options = {"metric": "euclidean", "train_size": 100, "sigma": 2, "rate": 5} | QUIET
    result = gpukit.run(features=table * [1, 1e4, 1e-4, 1], **options)
    assert ami(truth, result.state) > 0.85
    one = result.map.apply(features=(table * [1, 1e4, 1e-4, 1])[truth == 1], **QUIET)
    assert (one.state == np.bincount(result.state[truth == 1]).argmax()).mean() > 0.98

    signal = planted()[0]
    gpukit.features(signal, tmp_path / "f.zarr", sfreq=SFREQ, freqs=(2, 24, 8), rate=32)
    fitted = gpukit.run(features=tmp_path / "f.zarr", train_size=100, sigma=2, **QUIET)
    direct = fitted.map.apply(signal, sfreq=SFREQ, **QUIET)
    assert ami(first[1], fitted.state[::4]) > 0.8 and (direct.state == fitted.state).mean() > 0.95


def test_naming_merges_drops_and_is_undone(copy, capsys):
    found, bouts = copy.state, copy.to_dataframe("bouts")
    status, listed, _ = cli(
        capsys, "name", copy.path, "1=Wake", "3=wake ", "2=junk", "--drop", "JUNK"
    )
    assert status == 0 and listed.startswith("1,3=Wake: ") and "2=junk: Dropped." in listed
    named = gpukit.open(copy.path)
    assert support.stored(copy.path).attrs["state_names"] == ["Wake", "junk", "Wake"]
    np.testing.assert_array_equal(named.state, found)
    merged = named.to_dataframe("bouts")
    assert len(merged) == np.count_nonzero(np.diff(found != 2, prepend=False) & (found != 2))
    assert merged.duration.sum() == pytest.approx((found != 2).sum() / 8)
    assert named.to_dataframe("days").minutes.tolist() == [pytest.approx((found != 2).sum() / 480)]

    assert named.name_states({"wake": "", "junk": "junk"}) == ["state 1", "junk", "state 3"]
    named.name_states(undo=True)
    assert named.name_states(undo=True) == ["state 1", "state 2", "state 3"]
    pd.testing.assert_frame_equal(named.to_dataframe("bouts"), bouts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wake"], "STATE=NAME"),
        (["4=wake"], "The states are 1 to 3"),
        (["0=wake"], "The states are 1 to 3"),
        (["1=a", "1,2=b"], "cannot be both"),
        (["1=" + "a" * 81], "up to 80"),
        (["1=a\x1b[0m"], "printable"),
        (["1=a", "--drop", "b"], "no state 'b'"),
        (["1,2,3=a", "--drop", "a"], "every state"),
        (["--undo"], "nothing to undo"),
    ],
)
def test_a_bad_name_changes_nothing(first, capsys, arguments, message):
    before = support.stamps(first[0].path)
    status, _, told = cli(capsys, "name", first[0].path, *arguments)
    assert status == 2 and message in told
    assert support.stamps(first[0].path) == before


def test_states_are_found_again_without_the_recording_and_keep_their_names(first, copy):
    copy.name_states(from_events=True)
    before, region = copy.to_dataframe().state_name, copy.region
    assert len(names := copy.find_states(states=5, progress=False)) == 5
    assert {"a", "b", "c"} <= set(names) and copy.info["settings"]["states"] == 5
    assert (copy.to_dataframe().state_name == before).mean() > 0.85
    np.testing.assert_array_equal(copy.region, region)
    copy.find_states(progress=False)
    np.testing.assert_array_equal(copy.state, first[0].state)
    with pytest.raises(gpukit.InputError, match="Ask for fewer states"):
        copy.find_states(states=100, timescale=30, progress=False)
    np.testing.assert_array_equal(gpukit.open(copy.path).state, first[0].state)


@pytest.mark.parametrize(
    "lost",
    ["result.zarr/state/c/1", "result.zarr/coarse/level/c/0/0/0", "map.zarr/states/means/c/0/0"],
)
def test_a_lost_file_of_the_states_is_mended(finished, small_input, small_run, lost):
    (finished / lost).unlink()
    before = support.stamps(finished)
    support.run(small_input, finished)
    support.assert_same_result(finished, small_run)
    assert (finished / lost).exists() and support.redone(finished, before, "place") == []


def test_too_many_states_are_refused_before_any_work(tmp_path):
    with pytest.raises(gpukit.InputError, match="too short for 40 state"):
        run(planted(seconds=30)[0], tmp_path / "out", states=40)
    assert not (tmp_path / "out").exists()


def test_a_name_reaches_the_report_and_every_export_as_text(copy):
    copy.name_states({1: HOSTILE})
    page = copy.report().read_text()
    assert "&lt;b&gt;é" in page and "<b>é" not in page
    export(copy.path, "csv", "parquet", "mat", "annotations", "bids")
    out, seconds = copy.path / "export", (copy.state == 1).sum() / 8
    for table in ("frames", "bouts", "days", "states"):
        assert HOSTILE in set(pd.read_parquet(out / f"{table}.parquet").state_name)
        assert f"'{HOSTILE}" in set(pd.read_csv(out / f"{table}.csv").state_name)
    mat = loadmat(out / "result.mat", squeeze_me=True)
    assert mat["bouts_duration"][mat["bouts_state_name"] == HOSTILE].sum() == seconds
    np.testing.assert_array_equal(mat["state"], copy.state)
    notes = mne.read_annotations(out / "state_annotations.txt")
    assert notes.duration[notes.description == "=1+1; '<b>e</b>' _$x$"].sum() == seconds
    with (out / "states_events.tsv").open(encoding="utf-8") as file:
        kinds = {row["trial_type"] for row in csv.DictReader(file, delimiter="\t")}
    levels = json.loads((out / "states_events.json").read_text())["trial_type"]["Levels"]
    assert kinds == set(levels) and not any(kind.startswith("=") for kind in kinds)


@pytest.fixture(scope="module")
def nights(first, tmp_path_factory):
    """Three nights that cross midnight, each placed alone, and then together."""
    import edfio

    folder, paths = tmp_path_factory.mktemp("nights"), []
    for n in range(3):
        signal, start = planted(seed=n + 3, seconds=60)[0], datetime(2025, 3, 1, 23, 59, 30)
        start += timedelta(days=n)
        rows = zip(first[0].map.channels, signal.astype(float), strict=True)
        edfio.Edf(
            [
                edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV")
                for name, row in rows
            ],
            recording=edfio.Recording(startdate=start.date()),
            starttime=start.time(),
            annotations=[edfio.EdfAnnotation(5, 2, f"note {n % 2}")],
        ).write(path := folder / f"night{n}.edf")
        paths.append(path)
    alone = [first[0].map.apply(path, path.with_suffix(""), **QUIET).path for path in paths]
    return alone, first[0].map.apply(paths, folder / "together", **QUIET)


def test_bouts_have_their_day_and_time_of_day(nights):
    bouts = nights[1].to_dataframe("bouts")
    clock = pd.Timestamp("2025-03-01 23:59:30") + pd.to_timedelta(bouts.onset, "s")
    assert bouts.time_of_day.tolist() == clock.dt.strftime("%H:%M:%S").tolist()
    assert bouts.day.tolist() == (bouts.onset // 86_400 + 1).tolist()
    assert nights[1].to_dataframe("days").groupby("day").minutes.sum().tolist() == pytest.approx(
        [1] * 3
    )


def test_nights_added_one_at_a_time_equal_the_nights_placed_together(nights, tmp_path, capsys):
    (a, b, c), together = nights
    gpukit.open([b, a], tmp_path).name_states({2: "sleep"})
    assert cli(capsys, "report", c, a, b, "--out", tmp_path)[:2] == (0, f"{tmp_path}/report.html\n")
    joined = gpukit.open(tmp_path)
    assert joined.state_names[1] == "sleep" and gpukit.open(a).state_names[1] == "state 2"
    joined.name_states(undo=True)
    for table in ("bouts", "days", "states", "state_transitions", "visits", "events", "sources"):
        pd.testing.assert_frame_equal(joined.to_dataframe(table), together.to_dataframe(table))
    np.testing.assert_allclose(joined.embedding, together.embedding, atol=0.05)

    before = support.stamps(tmp_path, "result.zarr/**/*")
    assert cli(capsys, "export", a, b, c, "--out", tmp_path)[0] == 0
    assert support.stamps(tmp_path, "result.zarr/**/*") == before
    with pytest.raises(gpukit.InputError, match="begins with another run"):
        gpukit.open([b, c], tmp_path)


def test_runs_that_are_no_timeline_are_refused(nights, small_run, tmp_path):
    a, b, _ = nights[0]
    for runs, out, message in [
        ([a, a], tmp_path, "the same recording"),
        ([a, small_run], tmp_path, "different maps"),
        ([a, b], b, "holds other results"),
    ]:
        with pytest.raises(gpukit.InputError, match=message):
            gpukit.open(runs, out)
    assert not list(tmp_path.iterdir())


def test_runs_with_other_cells_and_no_clock_lie_end_to_end(first, tmp_path, monkeypatch):
    monkeypatch.setattr("gpukit.states.measuring.least_merged", lambda *_: 5)
    signal, truth = planted(seed=7, seconds=90)
    later = first[0].map.apply(signal, sfreq=SFREQ, **QUIET)
    joined = gpukit.open([first[0], later], tmp_path)
    np.testing.assert_allclose(joined.time, np.arange(450 * 8) / 8)
    assert RunStates.open(tmp_path).coarse.cell_s == RunStates.open(later.path).coarse.cell_s > 0.4
    assert ami(np.append(first[1], truth[::8]), joined.state) > 0.75
