import copy
import json

import numpy as np
import pytest
from matplotlib.image import imread

from gpukit import cli
from gpukit.bench import Workload, caveats, measure
from gpukit.bench.workload import PreparedWorkload

SMALL = "--channels", "2", "--train-size", "300"


def bench(*arguments):
    with pytest.raises(SystemExit) as stop:
        cli.main(["bench", *map(str, arguments)])
    return stop.value.code


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "new" / "lab.v2.json"
    assert bench(*SMALL, "--backend", "cpu", "--out", path) == 0
    return path


@pytest.fixture
def record(written):
    """As if from an idle machine, so that nothing about it is unfair."""
    found = json.loads(written.read_text())
    found["host"] |= {"busy": 0, "machine_cores": found["host"]["cores"]}
    found["results"][0]["stages"]["file to regions"] |= {
        "min_us": 9.9,
        "median_us": 10,
        "max_us": 11,
    }
    return found


def test_a_record_has_timings_hardware_memory_and_accuracy(written):
    found = json.loads(written.read_text())
    assert found["workload"] == {"channels": 2, "train_size": 300, "seed": 0, "version": 1}
    (result,) = found["results"]
    assert {"read", "wavelets", "exact search", "placement", "file to regions"} < {
        *result["stages"]
    }
    assert all(0 < s["min_us"] <= s["median_us"] <= s["max_us"] for s in result["stages"].values())
    assert result["hardware"].startswith("CPU")
    assert "float32" in result["precision"]
    assert result["peak_host_bytes"] > 5e7
    assert result["accuracy"]["same_region"] >= 0.98
    assert result["accuracy"]["affinity_kept"] > 0.9999
    assert result["accuracy"]["distance_error_bits"] < 1e-2
    assert imread(written.with_name("lab.v2.png")).std() > 0.01


def test_the_seed_decides_the_workload(tmp_path):
    a, b, c = (
        PreparedWorkload(Workload(2, 300, seed), tmp_path / str(n))
        for n, seed in enumerate([0, 0, 1])
    )
    np.testing.assert_array_equal(a.training, b.training)
    np.testing.assert_array_equal(a.points, b.points)
    assert not np.allclose(a.training, c.training)


def test_compare_sets_machines_side_by_side(record, tmp_path, capsys):
    other = copy.deepcopy(record)
    other["host"]["processor"] = "Other\x1b[2J $chip$"
    other["results"][0]["stages"]["file to regions"] |= {"min_us": 4, "median_us": 4, "max_us": 4}
    for name, content in (("ours", record), ("theirs", other)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "bench.json").write_text(json.dumps(content))
    assert (
        bench("--compare", *sorted(tmp_path.glob("*/bench.json")), "--out", tmp_path / "c.png") == 0
    )
    text = " ".join(capsys.readouterr().out.split())
    assert "ours cpu theirs cpu" in text
    assert "frames a second 100,000 250,000 speed against the first 1x 2.5x" in text
    assert "a day at that speed 7 min 12 s 2 min 53 s" in text
    assert "unfair" not in text
    assert "\x1b" not in text
    assert [path.name for path in tmp_path.glob("c.*")] == ["c.png"]


@pytest.mark.parametrize(
    ("path", "value", "flag"),
    [
        (("workload", "channels"), 104, "workload's channels differs (a: 2; b: 104)"),
        (("workload", "version"), 2, "workload's version"),
        (("workload", "seed"), 2, "workload's seed"),
        (("versions", "gpukit"), "9.0", "version of gpukit"),
        (("host", "busy"), 0.6, "b: other work was using 60%"),
        (("host", "machine_cores"), 4096, "of 4096 cores"),
        (("repeats",), 1, "b: 1 repeat"),
        (("results", 0, "search"), "other", "--exact"),
        (("results", 0, "precision"), "int4", "precision of the cpu back end"),
        (("results", 0, "stages", "file to regions", "max_us"), 19.9, "100% apart"),
        (("results", 0, "accuracy", "same_region"), 0.5, "only 50% of its regions"),
    ],
)
def test_compare_flags_what_is_unfair(record, path, value, flag):
    other = place = copy.deepcopy(record)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    (caveat,) = caveats({"a": record, "b": other})
    assert flag in caveat


@pytest.mark.parametrize(
    "content",
    [b"", b"\xff\xfe\x00", b"[1]", b"{}", {"host": None}, {"results": []}, {"format_version": 2}],
)
def test_compare_names_a_file_that_is_no_record(record, written, tmp_path, capsys, content):
    bad = tmp_path / "bad.json"
    bad.write_bytes(
        content if isinstance(content, bytes) else json.dumps(record | content).encode()
    )
    assert bench("--compare", written, bad) == 2
    assert str(bad) in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--compare", "a.json"], "two or more"),
        (["a.json"], "add --compare"),
        (["--compare", "a.json", "b.json"], "a.json"),
        (["--repeats", "0"], "--repeats"),
        (["--train-size", "5"], "--train-size"),
        (["--backend", "tpu"], "no back end"),
        (["--device", "99"], "GPU"),
    ],
)
def test_bad_options_are_refused_before_any_work(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(measure, "PreparedWorkload", None)
    assert bench(*arguments) == 2
    assert cause in capsys.readouterr().err


def test_hours_adds_the_whole_job_by_stage_and_the_yardsticks(tmp_path, capsys):
    assert bench(*SMALL, "--backend", "cpu", "--hours", 0.002, "--out", tmp_path) == 0
    found = json.loads((tmp_path / "bench.json").read_text())
    job = found["job"]
    assert job["frames"] == 3600
    assert {"layout", "place", "report"} < set(job["stages"])
    assert min(job["stages"].values()) >= 0
    assert sum(job["stages"].values()) == pytest.approx(job["seconds"])
    assert "device_busy" not in job
    assert "bare float32 product" in found["results"][0]["stages"]
    assert "0.002 h from file to report" in capsys.readouterr().out


@pytest.mark.parametrize("hours", ["0", "-1", "nan", "1e9"])
def test_absurd_hours_are_refused(hours, tmp_path, capsys):
    assert bench("--hours", hours, "--out", tmp_path) == 2
    assert "--hours must be" in capsys.readouterr().err
