"""What every command that writes a result promises, whichever method is behind it."""

import errno
import json
import signal
import subprocess
import sys
from typing import get_args

import numpy as np
import psutil
import pytest
import typer.main
import xarray

import gpukit
from gpukit import cli
from gpukit.engine.options import flag
from gpukit.methods import COMMANDS, declared
from gpukit.methods.statemap.settings import OPTIONS
from gpukit.store.folder import Folder
from tests.pipeline import support

# Each command's function, its main store, and flags that make it small.
CASES = {
    "run": ("run", "result.zarr", "--rate 20 --freqs 2 40 4 --sigma 2 --chunk-seconds 4"),
    "curves": ("cluster_curves", "curves.zarr", "--window 0.5 --states 2"),
    "microstates": ("microstates", "microstates.zarr", "--event a --states 2 --controls 3"),
    "network": ("network", "network.zarr", "--band 8 30 --step 0.1"),
    "decode": ("decode", "decode.zarr", "--event a --event b --step 0.1 --permutations 19"),
    "features": ("features", "", "--rate 20 --freqs 2 40 4"),
    "convert": (None, "", ""),
}
# In its own process, a command stops itself once it has written its first record.
STOPPING = """
import os, signal, sys
from gpukit import cli
from gpukit.store.records import Ledger
commit, done = Ledger.commit, []
def stopping(*arguments, **facts):
    record = commit(*arguments, **facts)
    if not done:
        done.append(os.kill(os.getpid(), signal.SIGSTOP))
    return record
Ledger.commit = stopping
cli.main(sys.argv[1:])
"""


def test_every_method_is_held_to_the_contract():
    assert set(COMMANDS) < set(CASES)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    np.save(folder / "in.npy", np.random.default_rng(0).normal(0, 20, (5, 16_000)).astype("f4"))
    rows = "".join(f"{4 + 3 * n},0,{'ab'[n % 2]}\n" for n in range(24))
    (folder / "cues.csv").write_text(f"onset,duration,label\n{rows}")
    return [str(folder / "in.npy"), "--sfreq", "200", "--events", str(folder / "cues.csv")]


class Command:
    def __init__(self, name, inputs, folder):
        self.name, self.inputs, self.whole = name, inputs, folder / "whole.zarr"
        self.function, self.store, self.flags = CASES[name]

    def arguments(self, out):
        quiet = ["--no-report", "--workers", "1"] if self.store else []
        return [self.name, *self.inputs, *self.flags.split(), *quiet, "--out", str(out)]

    def status(self, out, *more):
        return status(*self.arguments(out), *more)

    def assert_whole(self, out):
        found, whole = (xarray.open_zarr(f / self.store).load() for f in (out, self.whole))
        xarray.testing.assert_equal(found, whole)


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        cli.main(list(map(str, arguments)))
    return stop.value.code


@pytest.fixture(scope="module", params=CASES)
def command(request, inputs, tmp_path_factory):
    found = Command(request.param, inputs, tmp_path_factory.mktemp(request.param))
    assert found.status(found.whole) == 0
    return found


def test_a_misspelt_option_is_refused(command, tmp_path, capsys):
    assert command.status(tmp_path / "out.zarr", "--sfrq", "200") == 2
    assert "--sfreq" in capsys.readouterr().err
    if command.function:
        (tmp_path / "typo.toml").write_text("wokers = 1")
        assert command.status(tmp_path / "out.zarr", "--config", tmp_path / "typo.toml") == 2
        assert "Did you mean 'workers'?" in capsys.readouterr().err
        with pytest.raises(TypeError, match="Did you mean 'workers'") as refusal:
            getattr(gpukit, command.function)(command.inputs[0], tmp_path / "out.zarr", wokers=1)
        assert isinstance(refusal.value, gpukit.InputError)
    assert not (tmp_path / "out.zarr").exists()


def test_an_absurd_value_of_any_option_is_refused(command, tmp_path, capsys):
    flags = {one.name for one in typer.main.get_command(cli.build()).commands[command.name].params}
    options = declared(command.name).options if command.name in COMMANDS else OPTIONS
    # Skipping what comes after a time beyond the end skips nothing.
    for name in flags & options.keys() - {"stop"}:
        kinds = get_args(options[name].kind.typed) or [options[name].kind.typed]
        if set(kinds) <= {int, float}:
            values = ["1" + "0" * 300] * len(kinds)
            assert command.status(tmp_path / "out.zarr", flag(name), *values) == 2, name
            assert capsys.readouterr().err.startswith("Error: ")
    assert not list(tmp_path.iterdir())


def test_two_at_once_are_refused_and_a_killed_one_is_resumed(command, tmp_path, capsys):
    out = tmp_path / "out.zarr"
    with subprocess.Popen([sys.executable, "-c", STOPPING, *command.arguments(out)]) as first:
        try:
            support.wait_for(lambda: psutil.Process(first.pid).status() == "stopped", first)
            assert command.status(out) == 2
            assert "in use by another" in capsys.readouterr().err
        finally:
            first.send_signal(signal.SIGKILL)
    assert command.status(out) == 0
    command.assert_whole(out)
    if command.store:
        assert json.loads((out / "run.json").read_text())["attempts"] == 2


def test_a_full_disk_is_named_and_the_work_goes_on_later(command, tmp_path, capsys, monkeypatch):
    out, write = tmp_path / "out.zarr", Folder.write

    def full(self, name, content):
        if "/c/" in name:
            raise OSError(errno.ENOSPC, "No space left on device", self.url(name))
        write(self, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", full)
        assert command.status(out) == 2
    assert "is full" in capsys.readouterr().err
    assert command.status(out) == 0
    command.assert_whole(out)


def test_a_result_is_exported_and_a_store_of_signals_is_not(command, capsys):
    assert status("export", command.whole) == (0 if command.store else 2)
    tables = list(command.whole.glob("export/**/*.csv"))
    assert bool(tables) == bool(command.store)
    assert "Traceback" not in capsys.readouterr().err
