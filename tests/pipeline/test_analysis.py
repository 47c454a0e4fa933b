import numpy as np
import pytest
import xarray

import gpukit
from gpukit.api.analysis import analyse
from gpukit.store import arrays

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
    return analyse(command, out, inputs, {"window": 1} | settings, work, report=False)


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


def test_a_failure_leaves_nothing_behind(tmp_path):
    def fail(output):
        compute(output)
        raise gpukit.InputError("No.")

    with pytest.raises(gpukit.InputError, match="No"):
        start(tmp_path / "out", fail)
    assert not list(tmp_path.iterdir())


def test_a_temporary_folder_lasts_as_long_as_its_dataset():
    dataset = start(None).dataset
    np.testing.assert_array_equal(dataset.value, VALUES)
