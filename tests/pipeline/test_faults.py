"""What is not gpukit's stays as it is, and nothing wrong is stored as finished."""

import os
import shutil
import subprocess
import sys
from pathlib import PureWindowsPath

import numpy as np
import pytest

import gpukit
from gpukit.errors import InputError, Interruption
from gpukit.methods.statemap import tasks
from gpukit.store.folder import Folder
from tests.pipeline.support import QUIET, assert_same_result, facts, planted, run


def test_only_gpukits_own_drafts_are_swept(tmp_path):
    ours = [".run.json.0123abcd.partial", "a.zarr/x/.0.0123abcd.partial"]
    theirs = [".notes.partial", "a.zarr/download.partial", "b.zarr/.0.0123abcd.partial"]
    folder = Folder(tmp_path)
    for name in ours + theirs:
        folder.write(name, b"x")
    folder.sweep(["a.zarr"])
    assert [name for name in ours + theirs if folder.exists(name)] == theirs


def test_a_remote_name_is_not_a_pattern(tmp_path):
    ours, theirs = (Folder(f"memory://{tmp_path.name}/{day}") for day in ("day[1]", "day1"))
    for folder in (ours, theirs):
        for name in ("a/x", "a/y", "ab"):
            folder.write(name, b"x")
    ours.remove("a")
    assert (ours.files(""), theirs.files("")) == (["ab"], ["a/x", "a/y", "ab"])


@pytest.mark.parametrize("content", [b"[" * 200_000, b"[]", b"7", b"\xff"], ids=len)
def test_json_that_is_no_object_is_named(tmp_path, content):
    (tmp_path / "run.json").write_bytes(content)
    for use in (gpukit.open, lambda where: Folder(where).read_json("run.json")):
        with pytest.raises(InputError, match=r"damaged: run\.json"):
            use(tmp_path)


def test_a_replace_that_windows_refuses_is_tried_again(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(13, "Access is denied") for _ in range(2)]

    def busy(draft, target):
        if refusals:
            refusals[-1].winerror = 5
            raise refusals.pop()
        return replace(draft, target)

    monkeypatch.setattr(os, "replace", busy)
    Folder(tmp_path).write("a", b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


def test_a_windows_path_names_only_its_last_folder(monkeypatch):
    class Windows(PureWindowsPath):
        expanduser = absolute = lambda self: self

    monkeypatch.setattr("gpukit.store.folder.Path", Windows)
    assert Folder(r"C:\bed-7\day1\map.zarr").outside("map.zarr").name == "day1"


def test_an_input_that_changes_midway_stops_the_run(small_input, small_run, tmp_path, monkeypatch):
    path, out, place = shutil.copy(small_input, tmp_path / "x.npy"), tmp_path / "out", tasks.place

    def changing(job, index, *rest):
        if index == 2:
            np.save(path, planted(seed=1))
        return place(job, index, *rest)

    with monkeypatch.context() as patch, pytest.raises(Interruption, match=r"x\.npy has changed"):
        patch.setattr(tasks, "place", changing)
        run(path, out, map=small_run, workers=1)
    shutil.copy(small_input, path)
    run(path, out, map=small_run)
    assert_same_result(out, small_run)


def test_an_input_that_only_grows_is_read_on(small_input, tmp_path, monkeypatch):
    monkeypatch.setattr("gpukit.recording.recording._DIGEST_VALUES", 800)
    recording = gpukit.read(path := shutil.copy(small_input, tmp_path / "x.npy"), 64)
    recording.digest()
    with path.open("ab") as file:
        file.write(bytes(64))
    np.testing.assert_array_equal(recording.read(150, 1911), planted()[:, 150:1911])


def test_a_power_cut_that_empties_files_blocks_nothing(small_input, small_run, tmp_path):
    for name in ("run.json", "run.log", "records/map.json", f"lock/{'a' * 32}.json"):
        Folder(tmp_path).write(name, b"")
    assert Folder(tmp_path).files("records") == []
    run(small_input, tmp_path, map=small_run)
    assert_same_result(tmp_path, small_run)


def test_an_anonymized_run_names_no_map_and_no_other_run(small_input, small_run, tmp_path):
    run(small_input, tmp_path, map=small_run, anonymize=True)
    found = gpukit.validate(tmp_path, against=small_run, surrogates=19, **QUIET)
    assert found["comparison"]["sources"] == ["another recording"]
    assert facts(tmp_path)["map"]["from"] == "a saved map"
    stored = (path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not any(small_input.name.encode() in content for content in stored)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_that_are_not_utf8(small_input, finished, tmp_path):
    name = os.fsdecode(b"M\xfcller")
    path = shutil.copy(small_input, tmp_path / f"{name}.npy")
    result = run(path, tmp_path / f"{name}-2", map=finished.rename(tmp_path / name), report=True)
    assert result.sources == [r"M\udcfcller.npy"]
    assert r"M\udcfcller" in result.report().read_text("utf-8")


@pytest.mark.skipif(os.name != "posix", reason="closes streams between fork and exec")
@pytest.mark.parametrize("how", ["closed", "unread", "cp1252"])
def test_streams_that_cannot_take_the_output_stop_nothing(tmp_path, how):
    reader, writer = os.pipe()
    os.close(reader)
    streams = {
        "closed": {"preexec_fn": lambda: os.closerange(1, 3)},
        "unread": {"stdout": writer, "stderr": writer},
        "cp1252": {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}},
    }[how]
    command = [sys.executable, "-m", "gpukit", "simulate", tmp_path / "λ.zarr", "--hours", "0.001"]
    assert subprocess.run([*command, "--channels", "2"], **streams).returncode == 0
    os.close(writer)
    assert gpukit.read(tmp_path / "λ.zarr").n_samples == 1800
