import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import typer
import xarray as xr

from gpukit.cli import build, main
from tests.pipeline.support import SMALL_FLAGS, facts, majority_accuracy, planted, start, wait_for


@pytest.fixture
def gpukit(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as caught:
            main([str(argument) for argument in arguments])
        return (caught.value.code, *capsys.readouterr())

    return call


def test_help_imports_nothing_heavy():
    script = "import sys, gpukit.cli; gpukit.cli.build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "zarr", "dask", "matplotlib", "mne"} & set(loaded)


@pytest.mark.parametrize("name", typer.main.get_command(build()).commands)
def test_each_command_shows_an_example(gpukit, name):
    status, text, _ = gpukit(name, "--help")
    assert status == 0 and re.search(rf"Examples?:\n(.*\n)*? +gpukit {name}", text)


@pytest.mark.slow
def test_the_demo_finds_the_states_of_a_stay(gpukit, tmp_path):
    status, printed, told = gpukit("demo", "--out", tmp_path)
    assert (status, printed) == (0, f"{tmp_path}/report.html\n")
    assert "Placing frames: done in" in told and "\x1b" not in told and "\r" not in told
    result = xr.open_zarr(tmp_path / "result.zarr")
    clock, truth = np.loadtxt(tmp_path / "simulated-stay/truth.csv", str, delimiter=",")[1:].T
    seconds = (clock.astype("M8[s]") - np.datetime64(clock[0])).astype(float)
    labels = truth[np.searchsorted(seconds, result.time.values, "right") - 1]
    asleep = np.isin(labels, ["W", "N2", "N3", "REM"])
    state, stage = result.state.values[asleep], np.unique(labels[asleep], return_inverse=True)[1]
    assert state.max() <= 12 and majority_accuracy(state, stage, state, stage) > 0.9
    faults = {(one["channel"][4:-4], one["kind"]) for one in facts(tmp_path)["quality"]}
    assert faults == {("RH4", "dead"), ("LH2", "hum"), *((f"LA{n}", "gain") for n in range(1, 5))}
    page = (tmp_path / "report.html").read_text()
    assert "EEG RH4-Ref fell to amplifier noise from day 2, 23:59:1" in page
    assert all(
        re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", line)
        for line in (tmp_path / "run.log").read_text().splitlines()
    )
    assert "finished already" in gpukit("demo", "--out", tmp_path)[2]

    (tmp_path / "report.html").unlink()
    assert gpukit("report", tmp_path)[:2] == (0, printed)
    assert (tmp_path / "report.html").exists()


def test_flags_and_config_reach_the_run_and_its_plan(gpukit, tmp_path):
    np.save(tmp_path / "x.npy", planted())
    (tmp_path / "c.toml").write_text(f"seed = 4\nexact = true\nrate = 8\nout = '{tmp_path}/out'")
    arguments = tmp_path / "x.npy", *SMALL_FLAGS, "--config", tmp_path / "c.toml", "--rate", 32
    plan = json.loads(gpukit("plan", *arguments, "--json")[1])
    assert not (tmp_path / "out").exists()
    assert gpukit("run", *arguments, "--stop", 20, "--no-report")[0] == 0

    run = facts(tmp_path / "out")
    assert run["settings"].items() >= {"seed": 4, "exact": True, "rate": 32, "sigma": 2}.items()
    assert (run["frames"]["total"], plan["frames"], plan["train_size"]) == (640, 960, 120)
    assert plan["seconds"] == pytest.approx(sum(plan["stages"].values()), abs=0.5)
    printed = gpukit("plan", *arguments, "--map", tmp_path / "out")[1]
    assert re.search("Time:.*placing.*Memory:.*Disk:", printed, re.S) and "  map" not in printed


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run missing.edf --out out", "missing.edf"),
        ("run empty.edf --out out", "empty.edf"),
        ("run x.npy --out out", "--sfreq"),
        ("run x.npy --sfreq 64", "--out"),
        ("run x.npy --sfreq 64 --out x.npy", "x.npy is a file"),
        ("run x.npy --sfreq 64 --out x.npy/out", "cannot be written"),
        ("run x.npy --sfreq 64 --out out --map .", "holds no map"),
        ("run x.npy --sfreq 64 --out out --freqs 1 99 5", "Nyquist"),
        ("run x.npy --sfreq 64 --out out --backend abacus", "abacus"),
        ("run x.npy --sfreq 64 --out out --memory 10MB", "10 MB"),
        ("run x.npy --sfreq 64 --out pigeon://loft", "pigeon"),
        ("report out", "does not exist"),
        ("simulate out --hours 0", "samples"),
        ("simulate x.npy --hours 0.001", "exists already"),
    ],
)
def test_bad_input_gets_one_paragraph_and_status_2(gpukit, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", planted(5))
    (tmp_path / "empty.edf").touch()
    status, printed, told = gpukit(*arguments.split())
    assert (status, printed) == (2, "")
    assert told.startswith("Error: ") and told.count("\n") == 1 and words in told
    assert not (tmp_path / "out").exists()


def test_sigterm_stops_a_run_and_says_how_to_go_on(tmp_path):
    np.save(tmp_path / "x.npy", planted(600))
    out = tmp_path / "out"
    process = start("run", tmp_path / "x.npy", "--out", out, *SMALL_FLAGS, "--chunk-seconds", 0.5)
    wait_for((out / "records/survey").exists, process)
    process.terminate()
    told = process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM and "Traceback" not in told
    assert "Stopped by SIGTERM" in told and "same command again" in told
    assert facts(out)["status"] != "finished"


def test_ctrl_c_ends_even_a_call_that_never_returns_to_python():
    script = (
        "import hashlib; from gpukit.cli import stopping; stopping._GRACE_S = 0.1\n"
        "with stopping.stopping_on_signals():\n"
        "    print(flush=True); hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdout=pipe, stderr=pipe) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130 and b"Stopped by SIGINT" in process.stderr.read()
        finally:
            process.kill()
