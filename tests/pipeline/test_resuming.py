import errno
import json
import shutil

import numpy as np
import pytest
import xarray as xr

import gpukit
from gpukit import InputError
from gpukit.engine import budget, driver
from gpukit.methods.statemap import fitting, tasks
from gpukit.recording import Recording
from gpukit.store.folder import Folder
from tests.pipeline.support import assert_same_result, facts, planted, redone, run, stamps, stored


def fail_writing(patch, name, error):
    """Make the write of the file `name` fail, and every write after it."""
    write, struck = Folder.write, []

    def failing(self, path, content):
        if struck or self.url(path).endswith(f"/{name}"):
            struck.append(path)
            raise error
        write(self, path, content)

    patch.setattr(Folder, "write", failing)


def interrupt(inputs, out, name, monkeypatch, **options):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_writing(patch, name, KeyboardInterrupt())
        run(inputs, out, workers=1, **options)


def test_a_run_that_is_stopped_in_every_stage_in_turn(
    small_input, small_run, tmp_path, monkeypatch
):
    kept = {}
    for name in [
        "records/survey/3.json",
        "records/draw/0.json",
        "map.zarr/fill/c/0",
        "records/layout.json",
        "records/store.json",
        "result.zarr/embedding/c/3/0",
        "records/cut.json",
        "records/map.json",
        "records/label/2.json",
        "records/summary.json",
        "result.zarr/coarse/hum/c/0/0",
        "map.zarr/states/zarr.json",
        "records/states.json",
    ]:
        interrupt(small_input, tmp_path, name, monkeypatch)
        with pytest.raises(InputError, match="unfinished"):
            gpukit.open(tmp_path)
        now = stamps(tmp_path, "records/**/*.json")
        assert all(now.get(name, stamp) == stamp for name, stamp in kept.items())
        kept = {
            name: stamp
            for name, stamp in now.items()
            if not name.startswith(("records/store", "records/cells"))
        }
    run(small_input, tmp_path)
    assert stamps(tmp_path).items() >= kept.items()
    assert_same_result(tmp_path, small_run)
    assert facts(tmp_path)["attempts"] == 14
    assert facts(tmp_path)["audit"] == facts(small_run)["audit"]


def test_xarray_shows_no_unwritten_frame_as_valid(small_input, tmp_path, small_run, monkeypatch):
    interrupt(small_input, tmp_path, "records/place/2.json", monkeypatch, map=small_run)
    partial = xr.open_zarr(tmp_path / "result.zarr", consolidated=False)
    assert not partial.attrs["finished"]
    assert not partial.region.values.any()
    assert np.isfinite(partial.embedding.values[:640]).all()
    for name in ("embedding", "time", "novelty", "speed"):
        assert np.isnan(partial[name].values[960:]).all()


def test_a_finished_run_is_left_untouched(small_input, finished):
    before = stamps(finished)
    run(small_input, finished, workers=1, memory="3GB", backend="cpu", seed=0)
    assert stamps(finished) == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:-7])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def swap_with_next(path):
    shutil.copy(path.with_name(str(int(path.name) + 1)), path)


def delete(path):
    path.unlink()


@pytest.mark.parametrize(
    ("name", "harm", "placed", "labelled"),
    [
        ("result.zarr/embedding/c/2/0", delete, [2], []),
        ("result.zarr/embedding/c/5/0", truncate, [5], []),
        ("result.zarr/sample/amplitude/c/0/0/0", flip_a_bit, [0], []),
        ("result.zarr/region/c/1", swap_with_next, [], [1]),
        ("records/place/4.json", flip_a_bit, [4], []),
        ("result.zarr/speed/zarr.json", truncate, [], []),
        ("result.zarr/zarr.json", delete, [], []),
        ("map.zarr/training/c/0/0", truncate, [], []),
        ("map.zarr/labels/c/0/0", delete, [], []),
        ("run.json", truncate, [], []),
    ],
)
def test_damage_is_reported_and_mended(
    small_input, small_run, finished, name, harm, placed, labelled
):
    harm(finished / name)
    with pytest.raises(InputError, match=f"damaged: {name}"):
        gpukit.open(finished)
    before = stamps(finished)
    run(small_input, finished)
    assert (redone(finished, before, "place"), redone(finished, before, "label")) == (
        placed,
        labelled,
    )
    gpukit.open(finished)
    assert_same_result(finished, small_run)


def test_xarray_refuses_a_corrupt_chunk(finished):
    flip_a_bit(finished / "result.zarr/embedding/c/2/0")
    with pytest.raises(ValueError, match="checksum"):
        stored(finished)


def test_frames_of_two_maps_are_never_mixed(small_input, small_run, finished, monkeypatch):
    """A lost layout is fitted again, and another back end may well fit another."""
    delete(finished / "map.zarr/points/c/0/0")
    fit = fitting.fit_layout
    monkeypatch.setattr(fitting, "fit_layout", lambda *args, **keys: 1000 + fit(*args, **keys))
    interrupt(small_input, finished, "records/place/1.json", monkeypatch)
    partial = xr.open_zarr(finished / "result.zarr", consolidated=False)
    assert not (partial.embedding.values < 500).any() and not partial.region.values.any()
    assert (run(small_input, finished).embedding > 500).all()


def test_a_difference_is_named_and_changes_nothing(small_input, small_run, finished, tmp_path):
    changed = planted()
    changed[3, 1000] += 0.5
    np.save(tmp_path / small_input.name, changed)
    before = stamps(finished)
    with pytest.raises(InputError, match="inputs differ"):
        run(tmp_path / small_input.name, finished)
    with pytest.raises(InputError, match=r"settings differ \(--seed is 0 there and 7 here\)"):
        run(small_input, finished, seed=7)
    with pytest.raises(InputError, match="map differs"):
        run(small_input, finished, map=small_run)
    assert stamps(finished) == before


def test_moved_input_and_folder_with_less_memory(small_input, small_run, tmp_path, monkeypatch):
    interrupt(small_input, tmp_path / "a", "records/place/3.json", monkeypatch)
    out = (tmp_path / "a").rename(tmp_path / "b")
    moved = shutil.copy(small_input, tmp_path / "renamed.npy")
    needs = []
    monkeypatch.setattr(driver, "threads_within", lambda *args: needs.append(args[1:3]) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(moved, out)
    monkeypatch.undo()
    for_one = budget.Needs(*needs[0], 0, 0).memory(1)

    before = stamps(out)
    with pytest.raises(InputError, match=r"needs about .* of memory"):
        run(moved, out, memory=for_one - 1000)
    run(moved, out, workers=2, memory=for_one + 1000)
    assert facts(out)["resources"]["workers"] == 1
    assert redone(out, before, "place") == [3, 4, 5]
    assert_same_result(out, small_run)


def test_another_back_end_goes_on_and_is_recorded(small_input, small_run, tmp_path, monkeypatch):
    from gpukit.backends.reference import Reference

    interrupt(small_input, tmp_path, "records/place/4.json", monkeypatch, map=small_run)
    other = Reference()
    monkeypatch.setattr(tasks.Job, "backend", other)
    result = run(small_input, tmp_path, map=small_run)
    assert sorted(facts(tmp_path)["backend"]["chunks"].values()) == [2, 4]
    assert facts(tmp_path)["backend"]["name"] == other.name
    assert np.mean(result.region == stored(small_run).region.values) > 0.97


def test_a_full_disk_keeps_the_finished_work(small_input, small_run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"is full.*is kept"):
        full = OSError(errno.ENOSPC, "No space left on device")
        fail_writing(patch, "result.zarr/novelty/c/4", full)
        run(small_input, tmp_path, workers=1)
    before = stamps(tmp_path)
    run(small_input, tmp_path)
    assert redone(tmp_path, before, "place") == [4, 5]
    assert_same_result(tmp_path, small_run)


def test_what_cannot_fit_on_the_disk_is_refused_at_once(small_input, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "free_bytes", lambda self: 100_000)
    with pytest.raises(InputError, match="only 100 kB is free"):
        run(small_input, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_passing_read_error_is_retried(small_input, small_run, tmp_path, monkeypatch):
    recording, read, calls = gpukit.read(small_input, 64), Recording.read, []

    def flaky(self, *span):
        calls.append(span)
        if len(calls) % 3 == 1:
            raise OSError(errno.EIO, "Input/output error")
        return read(self, *span)

    monkeypatch.setattr("gpukit.engine.inputs.RETRY_WAITS_S", (0, 0))
    monkeypatch.setattr(Recording, "read", flaky)
    run(recording, tmp_path, sfreq=None, map=small_run, workers=1)
    assert_same_result(tmp_path, small_run)
    assert "trying again" in (tmp_path / "run.log").read_text()


def test_an_input_that_vanishes_is_named(small_input, small_run, tmp_path, monkeypatch):
    path, out, place = tmp_path / "fleeting.npy", tmp_path / "out", tasks.place
    shutil.copy(small_input, path)

    def vanishing(job, index, *rest):
        if index == 2:
            path.unlink()
        return place(job, index, *rest)

    monkeypatch.setattr("gpukit.engine.inputs.RETRY_WAITS_S", (0,))
    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match=r"fleeting\.npy") as caught,
    ):
        patch.setattr(tasks, "place", vanishing)
        run(path, out, map=small_run, workers=1)
    assert "work is kept" in caught.value.__notes__[0]
    before = stamps(out)
    run(small_input, out, map=small_run)
    assert redone(out, before, "place") == [2, 3, 4, 5]


@pytest.mark.parametrize(
    "name", ["report.html", "run.json", "result.zarr/zarr.json", "run.log", "export/a.edf"]
)
def test_other_results_are_never_overwritten(small_input, tmp_path, name):
    Folder(tmp_path).write(name, b"{}")
    before = stamps(tmp_path)
    with pytest.raises(InputError, match="holds other results"):
        run(small_input, tmp_path)
    assert stamps(tmp_path) == before


def test_a_newer_format_is_refused(small_input, finished):
    for name, part in (("run.json", None), ("map.zarr/zarr.json", "attributes")):
        content = json.loads((finished / name).read_text())
        (content[part] if part else content)["format_version"] = 2
        (finished / name).write_text(json.dumps(content))
    for use in (gpukit.open, gpukit.StateMap, lambda folder: run(small_input, folder)):
        with pytest.raises(InputError, match="format version 2"):
            use(finished)
