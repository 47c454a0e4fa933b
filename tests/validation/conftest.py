import contextlib
import io
import shutil

import numpy as np
import pytest

import gpukit
from gpukit.cli import main
from gpukit.simulate import Planted

QUIET = {"report": False, "progress": False, "workers": 1}
SMALL = {"sfreq": 100, "preset": "robust", "train_size": 200, "regions": 8}
HOSTILE = "<b>$state_1$"


@pytest.fixture(scope="package")
def planted(tmp_path_factory):
    """A run on planted states with their labels, whose input is gone."""
    folder, made = tmp_path_factory.mktemp("planted"), Planted(180, 12, 100, states=3)
    starts, states = made.visits()
    rows = [
        f"{start / 100},{length / 100},{HOSTILE if state == 1 else f'state {state}'}\n"
        for start, length, state in zip(starts, np.diff([*starts, 18_000]), states, strict=True)
    ]
    events = folder / "events.csv"
    events.write_text("".join(["onset,duration,label\n", *rows, "5,0,Lights off\n"]))
    return gpukit.run(made.whole()[0], folder / "run", events=events, **SMALL, **QUIET)


@pytest.fixture(scope="package")
def validated(planted, tmp_path_factory):
    """A copy of that run after the command, against itself at twice the gain; what was printed."""
    louder = 2 * Planted(180, 12, 100, states=3).whole()[0]
    other = planted.map.apply(louder, sfreq=100, **QUIET)
    folder = shutil.copytree(planted.path, tmp_path_factory.mktemp("validated") / "run")
    before = ["--before", "state 2", "--window", "20", "3", "--recovery", "0", "--match-state"]
    with pytest.raises(SystemExit) as stopped, contextlib.redirect_stdout(io.StringIO()) as out:
        main(["validate", str(folder), "--surrogates", "19", "--against", str(other.path), *before])
    assert stopped.value.code == 0
    return folder, "".join(out.getvalue().split())
