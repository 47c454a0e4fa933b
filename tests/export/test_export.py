import csv
import json
import shutil
import subprocess

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import gpukit
from gpukit.api.exporting import cut_clips, export
from gpukit.cli import main
from gpukit.export import matlab
from gpukit.export.tables import write_csv
from gpukit.methods.statemap import exports
from gpukit.methods.statemap.summary import summarise
from tests.report.handmade import (
    FORMULA,
    MARKUP,
    START,
    awkward_run,
    visits_by_hand,
    wandering,
    watershed_of,
    write_run,
)

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="no ffmpeg")


@pytest.fixture(autouse=True)
def handmade_runs_count_as_finished(monkeypatch):
    monkeypatch.setattr(exports, "require_finished", lambda folder: None)
    # One chunk a slab, so that visits run on from slab to slab.
    monkeypatch.setattr("gpukit.methods.statemap.summary._SLAB_VALUES", 1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, labels, recording = awkward_run(tmp_path_factory.mktemp("export"))
    summarise(folder, recording)
    return folder, labels, recording


def exported(folder, format):
    return {path.name: path for path in export(folder, format)}


def of_annotations(path):
    found = mne.read_annotations(path)
    regions = [int(name.removeprefix("region_")) for name in found.description]
    return np.column_stack([regions, found.onset, found.duration])


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_tables_hold_the_frames_visits_and_regions(run, format):
    folder, labels, recording = run
    read = pd.read_csv if format == "csv" else pd.read_parquet
    tables = {path.stem: read(path) for path in export(folder, format)}
    frames, visits, regions = tables["frames"], tables["visits"], tables["regions"]
    np.testing.assert_array_equal(frames["region"], labels)
    np.testing.assert_allclose(frames["time"], recording.times(np.arange(6000)), atol=1e-12)
    places = folder.group("result.zarr")["embedding"][:]
    np.testing.assert_array_equal(frames[["x", "y"]].astype(np.float32), places)
    expected = visits_by_hand(labels, recording)
    np.testing.assert_allclose(visits[["region", "onset", "duration"]], expected, atol=1e-9)
    np.testing.assert_array_equal(visits["source"], recording.source_of(visits["first_frame"]))
    assert regions["n_frames"].tolist() == np.bincount(labels)[1:].tolist()
    assert regions["dominant_channel"][[0, 2]].tolist() == [MARKUP, "C3"]
    assert regions["dominant_channel"][1] == ("'" if format == "csv" else "") + FORMULA

    typical = tables["typical_visits"]
    since = (pd.to_datetime(typical["clock"]) - START).dt.total_seconds()
    np.testing.assert_allclose(since, typical["onset"], atol=1e-6)
    starts = typical["file"].map(dict(zip(recording.sources, (0, 20, 100), strict=True)))
    np.testing.assert_allclose(starts + typical["onset_in_file"], typical["onset"])
    assert typical["rank"].tolist() == [1, 2, 3, 4, 5] * 6


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    cells = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", 'a,"b"\n=c', "µ脑"]
    write_csv(tmp_path / "a.csv", [{"a": np.array(cells, object), "b": np.full(8, -1.5)}])
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["a"] for row in rows] == [f"'{cell}" for cell in cells[:6]] + cells[6:]
    assert rows[0]["b"] == "-1.5"


def test_mne_scipy_and_bids_read_back_the_same_visits(run):
    folder, labels, recording = run
    expected = visits_by_hand(labels, recording)
    annotations = of_annotations(exported(folder, "annotations")["annotations.txt"])
    np.testing.assert_allclose(annotations, expected, atol=1e-9)

    mat = loadmat(exported(folder, "mat")["result.mat"], squeeze_me=True)
    visits = [mat[f"visit_{name}"] for name in ("region", "onset", "duration")]
    np.testing.assert_allclose(np.column_stack(visits), expected, atol=1e-9)
    np.testing.assert_array_equal(mat["region"], labels)
    np.testing.assert_array_equal(mat["speed"], folder.group("result.zarr")["speed"][:])
    assert mat["channels"].tolist() == recording.channels

    bids = exported(folder, "bids")
    events = pd.read_csv(bids["regions_events.tsv"], sep="\t")
    assert list(events) == ["onset", "duration", "trial_type", "value"]
    np.testing.assert_allclose(events[["value", "onset", "duration"]], expected, atol=1e-9)
    sidecar = json.loads(bids["sub-01_run-2_desc-regions_events.json"].read_text())
    assert set(events["trial_type"]) == set(sidecar["trial_type"]["Levels"])


def test_each_file_s_annotations_land_on_its_own_samples(run):
    folder, labels, recording = run
    paths = exported(folder, "annotations")
    for n, source in enumerate(recording.files):
        painted = np.zeros(2000, int)
        for region, onset, duration in of_annotations(paths[f"{source.stem}_annotations.txt"]):
            assert 0 <= onset < onset + duration <= 20 + 1e-9
            painted[round(100 * onset) : round(100 * (onset + duration))] = region
        np.testing.assert_array_equal(painted, labels[2000 * n : 2000 * (n + 1)])


def test_a_cropped_run_is_annotated_in_its_file_s_time(run, tmp_path):
    recording = gpukit.read(run[2].files[0], start=5, stop=8)
    folder = write_run(tmp_path, np.repeat([1, 2], 150), watershed_of(2), recording)
    summarise(folder, recording)
    found = of_annotations(exported(folder, "annotations")["annotations.txt"])
    np.testing.assert_allclose(found, [[1, 5, 1.5], [2, 6.5, 1.5]])


@pytest.mark.parametrize("labels", [[0] * 5, [2] * 7])
def test_no_visit_or_one_can_be_exported(tmp_path, labels):
    folder = write_run(tmp_path, np.array(labels), watershed_of(2), chunk=3)
    summarise(folder, None)
    n = int(any(labels))
    assert len(pd.read_csv(exported(folder, "csv")["visits.csv"])) == n
    assert len(pd.read_parquet(exported(folder, "parquet")["visits.parquet"])) == n
    assert loadmat(exported(folder, "mat")["result.mat"])["visit_n_frames"].tolist() == [[7]] * n
    assert len(pd.read_csv(exported(folder, "bids")["regions_events.tsv"], sep="\t")) == n


def test_a_run_behind_a_url_is_exported_there():
    folder = write_run("memory://exported", wandering(900, 3), watershed_of(3))
    summarise(folder, None)
    assert "memory://exported/export/visits.csv" in export(folder)
    assert folder.read("export/frames.csv").count(b"\n") == 901
    folder.remove("")


@pytest.mark.parametrize(("format", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_figures_are_exported_as_vectors(run, monkeypatch, format, start):
    from gpukit.methods.statemap.page import figures

    few = {name: figures.FIGURES[name] for name in ("regions", "timeline")}
    monkeypatch.setattr(figures, "FIGURES", few)
    paths = exported(run[0], format)
    assert sorted(paths) == [f"regions.{format}", f"timeline.{format}"]
    assert all(path.read_bytes().startswith(start) for path in paths.values())


def test_a_failed_export_leaves_nothing(tmp_path, monkeypatch):
    folder = write_run(tmp_path, wandering(2000, 3), watershed_of(3))
    summarise(folder, None)
    before = sorted(tmp_path.iterdir())
    monkeypatch.setattr(matlab, "_MOST_BYTES", 8000)
    with pytest.raises(gpukit.InputError, match="parquet"):
        export(folder, "mat")
    folder.remove("result.zarr/speed/c/2")
    with pytest.raises(gpukit.InputError, match="damaged"):
        export(folder, "csv")
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--format", "xls"], "no format 'xls'"), (["--region", "1"], "--video"),
     (["--video", "gone.mp4"], "gone.mp4 does not exist"), ([], "not the folder of")],
)  # fmt: skip
def test_the_command_explains_bad_input(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.undo()
    with pytest.raises(SystemExit) as stop:
        main(["export", str(tmp_path), *options])
    assert stop.value.code == 2
    assert cause in capsys.readouterr().err


def ffmpeg(*arguments, feed=b""):
    command = ["ffmpeg", "-v", "error", *map(str, arguments)]
    return subprocess.run(command, input=feed, capture_output=True, check=True).stdout


@needs_ffmpeg
@pytest.mark.parametrize(("offset", "seconds"), [(-3, 125), (101, 15)])
def test_clips_show_the_moment_of_their_visit(run, tmp_path, offset, seconds):
    """The video's brightness is its own clock, at two grey levels a second."""
    folder, labels, recording = run
    video = tmp_path / "-bed: side.mkv"
    pictures = np.repeat(np.arange(2 * seconds, dtype=np.uint8), 17 * 17).tobytes()
    raw = ["-f", "rawvideo", "-pix_fmt", "gray"]
    tagged = ["-metadata", "title=Secret", "-c:v", "ffv1", f"file:{video}"]
    ffmpeg(*raw, "-s", "17x17", "-r", 2, "-i", "-", *tagged, feed=pictures)
    paths = cut_clips(folder, video, offset, regions=[2])
    index = pd.read_csv(paths[0])
    assert 1 <= len(index) == len(paths) - 1 <= 3
    visits = visits_by_hand(labels, recording)
    for clip in index.itertuples():
        assert np.isclose(visits, [2, clip.onset, clip.duration]).all(axis=1).any()
        path = paths[0].with_name(clip.clip)
        shown = np.frombuffer(ffmpeg("-i", path, *raw, "-"), np.uint8).reshape(-1, 18, 18)
        at_onset = shown[int(2 * clip.onset_in_clip), :8, :8].mean() / 2
        assert at_onset == pytest.approx(clip.onset - offset, abs=1.2)
        assert b"Secret" not in path.read_bytes()
    with pytest.raises(gpukit.InputError, match="Check the offset"):
        cut_clips(folder, video, 500)


@needs_ffmpeg
def test_a_file_that_is_no_video_is_refused(run):
    with pytest.raises(gpukit.InputError, match="ffprobe failed"):
        cut_clips(run[0], run[0].url("run.json"))


def test_clips_without_ffmpeg_point_to_the_table(run, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(gpukit.InputError, match=r"typical_visits\.csv"):
        cut_clips(run[0], run[0].url("run.json"))
