"""`gpukit doctor --thorough`, on short lists of its trials."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from gpukit import cli
from gpukit.backends import cuda, sizes
from gpukit.backends.operations import OPERATIONS
from gpukit.bench import thorough, trials
from gpukit.bench.trials import Trial
from tests.emulator import machine

ALL = list(trials.trials(on_gpu=False))


def examine(tmp_path, backend, chosen, prepare=None):
    out, lines = tmp_path / "doctor.json", []

    def tell(line):
        lines.append((line, len(json.loads(out.read_text())["checks"])))

    failed = thorough.examine(backend, None, out, tell, chosen, prepare)
    return [entry["name"] for entry in failed], json.loads(out.read_text()), lines


def crash(backend):
    os.abort()


def emulate(folder, right="", wrong="", **options):
    """In the doctor's own process: a pretended card, with `wrong` for `right` in its kernels."""
    from gpukit.backends.cuda import card
    from tests.emulator import strict_cupy

    strict_cupy.install(pytest.MonkeyPatch(), strict_cupy.Hardware(folder, **options))
    code = card.program()
    assert right in code
    card.program = lambda: code.replace(right, wrong)


@pytest.fixture
def pretended(tmp_path, monkeypatch):
    if reason := machine.obstacle():
        pytest.skip(reason)
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return partial(emulate, tmp_path)


def test_every_operation_is_tried_at_awkward_and_real_sizes():
    assert {name for name, _ in sizes.AWKWARD} == set(OPERATIONS)
    assert {name for name, _ in sizes.real(1)} == set(OPERATIONS) - {"own neighbours"}


def test_a_crash_or_an_error_fails_its_own_check_and_the_rest_still_run(tmp_path):
    frames = next(trial for trial in ALL if trial.name == "frames")
    idle = [trial for trial in ALL if trial.name in ("own stream", "second card", "memory squeeze")]
    huge = Trial("huge", {}, partial(trials._past_two_to_the_31, "frames", 10**6))
    chosen = [Trial("crash", {}, crash), frames._replace(size={"no": 1}), *idle, huge, frames]
    failed, record, lines = examine(tmp_path, "cpu", chosen)
    assert failed == ["crash", "frames"]
    assert [entry["passed"] for entry in record["checks"]] == [True, False, False, True]
    assert record["checks"][1]["detail"] == "its process crashed"
    assert record["checks"][3]["error"] <= record["checks"][3]["limit"]
    assert [entry["name"] for entry in record["not_tried"]] == ["huge"]
    assert [written for _, written in lines] == [1, 2, 3, 3, 4]
    assert record["finished"]
    assert "null" not in json.dumps(record["checks"])


def test_a_wrong_kernel_is_named_and_no_other(tmp_path, pretended):
    names = "wavelets", "frames", "divergence", "affinities", "t-SNE forces"
    chosen = [[trial for trial in ALL if trial.name == name][1] for name in names]
    bug = partial(pretended, "x += pull * dx;", "x -= pull * dx;")
    failed, _, lines = examine(tmp_path, "cuda", chosen, bug)
    assert failed == ["t-SNE forces"]
    assert lines[-1][0].startswith("FAILED  t-SNE forces (points 7): error")


@pytest.mark.slow
def test_the_trials_that_need_a_card_pass_on_pretended_ones(tmp_path, pretended):
    small = {"seconds": 1, "channels": 6, "train_size": 200}
    named = {trial.name: trial for trial in ALL}
    chosen = [
        named["own stream"]._replace(size={"frames": 31}),
        named["second card"]._replace(size=small),
        named["memory squeeze"]._replace(size=small | {"left_bytes": 5_000_000}),
        named["timings"]._replace(size={"frames": 9, "channels": 6, "seconds": 1, "points": 300}),
    ]
    failed, record, _ = examine(tmp_path, "cuda", chosen, partial(pretended, cards=2))
    assert not failed, record["checks"]
    assert len(record["checks"]) == 5
    kernels = record["timings"]["microseconds_a_frame"]["kernels"]
    assert {"default search: float16 product", "default search: select_nearest"} < set(kernels)


@pytest.mark.skipif(cuda.driver_version() is not None, reason="this machine has an NVIDIA driver")
def test_a_named_back_end_that_is_absent_is_a_failure(tmp_path, capsys):
    out = tmp_path / "new" / "card.json"
    with pytest.raises(SystemExit) as stop:
        cli.main(["doctor", "--thorough", "--backend", "cuda", "--out", str(out)])
    assert stop.value.code == 2
    (check,) = json.loads(out.read_text())["checks"]
    assert not check["passed"]
    assert "no NVIDIA driver" in check["detail"]
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.skipif(cuda.driver_version() is not None, reason="this machine has an NVIDIA driver")
def test_the_gpu_tests_collect_without_the_test_extras_and_fail_without_a_card():
    extras = "moto", "nbformat", "pynwb", "skbio", "mne_connectivity", "distributed"
    hide = f"import sys, pytest; sys.modules.update(dict.fromkeys({extras}))"
    code = f"{hide}; sys.exit(pytest.main(['-m', 'gpu', '-qx', '-p', 'no:cacheprovider']))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "no back end finds a GPU" in done.stdout
