import numpy as np
import pytest
import xarray

import gpukit
from gpukit.engine.analysis import AnalysisWork, Prepared
from gpukit.engine.budget import Needs
from gpukit.engine.common import Resources
from gpukit.engine.driver import execute
from gpukit.errors import NoResult
from gpukit.store import arrays
from gpukit.store.folder import Folder

INPUTS = {"sources": ["a.edf"], "digest": "1", "warnings": ["Mind this."]}
VALUES = np.arange(22.0).reshape(11, 2)


def compute(output):
    output.attrs["channels"] = ["a", "b"]
    output.put("count", "channel", [3, 0])
    rows = output.rows("value", "step channel", VALUES.shape, "float32")
    with output.stage("Adding"):
        for piece in np.split(VALUES, [1, 1, 10]):
            rows.append(piece)


def start(out, work=compute, command="curves", inputs=INPUTS, **settings):
    prepared = Prepared(work, lambda: inputs, {"window": 1} | settings, Needs(0, 1))
    execute(AnalysisWork(command, prepared, Folder(out), "cpu", None), Resources(workers=1))
    return gpukit.open(out)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_xarray_reads_what_was_appended_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 32)
    start(tmp_path)
    stored = xarray.open_zarr(tmp_path / "curves.zarr")
    np.testing.assert_array_equal(stored.value, VALUES)
    assert stored["count"].values.tolist() == [3, 0]
    assert stored.attrs == {"channels": ["a", "b"], "format": "gpukit-curves", "format_version": 1}
    assert gpukit.open(tmp_path).info["warnings"] == ["Mind this."]


def test_a_finished_result_is_kept_and_a_damaged_one_is_made_again(tmp_path):
    start(tmp_path)
    start(tmp_path, lambda output: pytest.fail("computed again"))
    (tmp_path / "curves.zarr/value/c/0/0").unlink()
    with pytest.raises(gpukit.InputError, match="damaged"):
        gpukit.open(tmp_path)
    np.testing.assert_array_equal(start(tmp_path)["value"], VALUES)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"window": 2}, "another --window"),
        ({"inputs": INPUTS | {"digest": "2"}}, "other inputs"),
        ({"command": "microstates"}, "run.json"),
    ],
)
def test_other_results_are_never_overwritten(tmp_path, change, cause):
    start(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(gpukit.InputError, match=f"holds other results.*{cause}"):
        start(tmp_path, **change)
    assert contents(tmp_path) == before


def test_data_that_can_give_no_result_leaves_nothing_behind(tmp_path):
    def fail(output):
        compute(output)
        raise NoResult("No.")

    with pytest.raises(gpukit.InputError, match="No"):
        start(tmp_path / "out", fail)
    assert not list(tmp_path.iterdir())


def test_a_bad_read_keeps_the_work_and_does_not_bar_other_settings(tmp_path):
    done = []

    def work(output):
        output.step("First", lambda advance: done.append(1) or {"one": np.ones(1)})
        raise gpukit.InputError("It cannot be decoded.")

    for _ in range(2):
        with pytest.raises(gpukit.InputError, match="decoded"):
            start(tmp_path, work)
    assert done == [1]
    np.testing.assert_array_equal(start(tmp_path, window=2)["value"], VALUES)


def test_a_changed_chunk_is_made_again(tmp_path):
    start(tmp_path)
    chunk = tmp_path / "curves.zarr/value/c/0/0"
    chunk.write_bytes(bytes(chunk.stat().st_size))
    np.testing.assert_array_equal(start(tmp_path)["value"], VALUES)


@pytest.mark.parametrize("names", [["run.log", "report.html"], ["records/mine.txt"]])
def test_an_empty_run_json_does_not_give_away_the_users_files(tmp_path, names):
    (tmp_path / "run.json").touch()
    for name in names:
        Folder(tmp_path).write(name, b"mine")
    before = contents(tmp_path)
    with pytest.raises(gpukit.InputError, match="holds other results"):
        start(tmp_path)
    assert contents(tmp_path) == before


def test_finished_tasks_and_steps_are_not_done_again(tmp_path):
    done = []

    def square(job, item, backend):
        done.append(item)
        if done == ["step", 0, 1, 2]:
            raise KeyboardInterrupt
        return {"square": np.array(item**2)}

    def work(output):
        first = output.step("First", lambda advance: done.append("step") or {"one": np.ones(1)})
        squares = [one["square"] for one in output.tasks("Squaring", square, range(4))]
        output.put("value", "item", squares + first["one"])

    with pytest.raises(KeyboardInterrupt):
        start(tmp_path, work)
    assert start(tmp_path, work)["value"].tolist() == [1, 2, 5, 10]
    assert done == ["step", 0, 1, 2, 2, 3]
    assert not (tmp_path / "records").exists()


@pytest.mark.parametrize(
    ("lost", "again"), [(None, []), ("terms-9.npz", [9]), ("totals-8.npz", list(range(8)))]
)
def test_totals_outlive_a_stop_and_damage_and_their_terms_are_not_kept(tmp_path, lost, again):
    done, records = [], tmp_path / "records/adding"

    def term(job, item, backend):
        done.append(item)
        if len(done) == 12 and item == 11:
            raise KeyboardInterrupt
        return {"item": item, f"sum {item % 2}": np.full(3, 0.1 * item)}

    def work(output):
        sums = np.zeros((2, 3))
        kept = output.tasks("Adding", term, range(13), totals={"sum 0": sums[0], "sum 1": sums[1]})
        output.put("sums", "half column", sums)
        assert list(kept) == [{"item": item} for item in range(13)]

    with pytest.raises(KeyboardInterrupt):
        start(tmp_path, work)
    assert {path.stem for path in records.glob("t*.npz")} == {
        "totals-8",
        "terms-8",
        "terms-9",
        "terms-10",
    }
    if lost:
        (records / lost).write_bytes(b"")
    expected = [np.cumsum(0.1 * np.arange(half, 13, 2))[-1] for half in (0, 1)]
    assert start(tmp_path, work)["sums"][:, 0].tolist() == expected
    assert done[12:] == [*again, 11, 12]


def test_a_temporary_folder_lasts_as_long_as_its_dataset():
    signal = np.random.default_rng(0).normal(0, 20, (4, 500))
    dataset = gpukit.cluster_curves(signal, sfreq=100, states=2, report=False).dataset
    assert set(dataset.state.values) == {1, 2}
