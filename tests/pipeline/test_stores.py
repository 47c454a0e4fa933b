"""`convert`, `features` and `simulate`, whose --out is the store; and outputs among the inputs."""

import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpukit
from gpukit import InputError
from gpukit.methods import convert
from gpukit.methods.convert import write_recording
from gpukit.simulate import Planted
from gpukit.store import arrays
from gpukit.store.folder import Folder
from gpukit.store.lock import Lock
from tests.pipeline.support import planted, redone, run, stamps
from tests.pipeline.test_resuming import fail_writing

WRITERS = {
    "convert": lambda out, seed=0: write_recording(gpukit.read(planted(seed=seed), 64), out),
    "simulate": lambda out, seed=0: Planted(30, 8, 64, seed=seed).write(out),
    "features": lambda out, seed=0: gpukit.features(planted(seed=seed), out, sfreq=64, rate=8),
}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(convert, "_CHUNK_VALUES", 800)
    monkeypatch.setattr(convert, "_CHUNKS_A_TASK", 4)
    monkeypatch.setattr(convert, "_MOST_WORKERS", 1)


def stop_at(name, monkeypatch, write, *arguments):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_writing(patch, name, KeyboardInterrupt())
        write(*arguments)


@pytest.mark.parametrize("command", WRITERS)
def test_a_store_is_locked_mended_and_never_overwritten(tmp_path, command):
    write, out = WRITERS[command], tmp_path / "a.zarr"
    with Lock(Folder(out)), pytest.raises(InputError, match="in use"):
        write(out)
    write(out)
    whole, before = xr.open_zarr(out).load(), stamps(out)
    write(out)
    with pytest.raises(InputError, match="exists already"):
        write(out, seed=1)
    assert stamps(out) == before
    next(out.glob("[sa]*/c/0/0/0" if command == "features" else "signal/c/0/0")).write_bytes(b"")
    write(out)
    xr.testing.assert_identical(xr.open_zarr(out), whole)


def test_a_stopped_conversion_goes_on_or_gives_way(tmp_path, monkeypatch):
    write, a, b = WRITERS["convert"], tmp_path / "a.zarr", tmp_path / "b.zarr"
    stop_at("records/writing/3.json", monkeypatch, write, a)
    with pytest.raises(InputError, match="unfinished"):
        gpukit.read(a)
    shutil.copytree(a, b)
    before = stamps(a)
    write(a)
    write(b, seed=1)
    assert redone(a, before, "writing") == [3, 4]
    assert_array_equal(gpukit.read(a).read(), planted())
    assert_array_equal(gpukit.read(b).read(), planted(seed=1))


def test_a_features_store_without_records_is_kept_if_whole_and_else_redone(tmp_path):
    whole = WRITERS["features"](tmp_path).load()
    for name in ("records", "run.json", "run.log"):
        Folder(tmp_path).remove(name)
    before = stamps(tmp_path)
    WRITERS["features"](tmp_path)
    assert stamps(tmp_path) == before
    (tmp_path / "time/c/1").unlink()
    xr.testing.assert_identical(WRITERS["features"](tmp_path), whole)


@pytest.mark.parametrize("start", [0, 15_984, 16_100, 16_384, 33_000])
def test_any_part_of_a_simulation_is_that_of_the_whole(start):
    source = Planted(400, 2, 100)
    parts = [signal for signal, _ in source._between(source.visits(), start, 35_000)]
    assert_array_equal(np.concatenate(parts, axis=1), source.whole()[0][:, start:35_000])


@pytest.fixture
def night(small_input, tmp_path):
    (tmp_path / "night").mkdir()
    shutil.copy(small_input, tmp_path / "night/a.npy")
    return tmp_path / "night"


@pytest.mark.parametrize("anonymize", [False, True])
def test_stores_inside_an_input_folder_are_not_read(night, monkeypatch, anonymize):
    def write():
        write_recording(gpukit.read(night, 64, anonymize=anonymize), night / "all.zarr")

    stop_at("records/writing/3.json", monkeypatch, write)
    write()
    gpukit.features(night, night / "features.zarr", sfreq=64, rate=8)
    for given in (night, night / "*", sorted(night.iterdir())):
        assert gpukit.read(given, 64).sources == ("a.npy",)
    np.save(night / "a.npy", planted(seed=1))
    assert set(gpukit.read(night, 64).sources) == {"a.npy", "all.zarr"}


@pytest.mark.parametrize("out", [".", "map"])
def test_a_run_in_an_input_folder_repeats_and_hides_nothing(night, small_run, out):
    run(night, night / out, map=small_run)
    Folder(night / out).write("export/frames.npy", (night / "a.npy").read_bytes())
    before = stamps(night)
    run(night, night / out, map=small_run)
    assert stamps(night) == before
    for given in (night.parent, night / "**/*.npy", [night / "a.npy", night / out / "export"]):
        found = gpukit.read(given, 64)
        assert (found.sources, found.warnings) == (("a.npy",), ())


def test_the_users_own_files_hide_nothing_and_are_not_written_over(night):
    (night / "run.json").write_text('{"protocol": 7}')
    before = stamps(night)
    with pytest.raises(InputError, match="exists already"):
        write_recording(gpukit.read(night, 64), night)
    assert stamps(night) == before


def test_a_large_array_is_read_in_threads_with_the_same_checks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_IN_THREADS_FROM", 0)
    folder, values = Folder(tmp_path), np.arange(300, dtype=np.float32).reshape(100, 3)
    variable = arrays.Variable("values", ("row", "column"), values.shape, "float32", 7)
    for file in variable.files(values):
        folder.write(*file)
    assert_array_equal(variable.read_all(folder), values)
    assert_array_equal(variable.read_range(folder, 10, 95), values[10:95])
    folder.remove(variable.name(9))
    with pytest.raises(InputError, match="values/c/9/0 is missing"):
        variable.read_all(folder)
