import subprocess
import sys

import numpy as np

COMMANDS = """
import sys
import gpukit
from gpukit.cli import main

given = "in.npy --sfreq 250 --events events.csv --no-report --out"
for command in (
    f"run {given} run --preset robust --train-size 100 --regions 3",
    f"curves {given} curves --stop 2 --step 0.256",
    f"microstates {given} microstates --event go --states 2 --restarts 2 --controls 0",
    f"network {given} network --event go --permutations 9 --states 2",
    f"decode {given} decode --event go --event stay --permutations 9",
    "export network",
):
    try:
        main(command.split())
    except SystemExit as stop:
        assert not stop.code, command
    assert not {"matplotlib", "plotly"} & sys.modules.keys(), command
gpukit.validate("run", surrogates=19, report=False)
assert not {"matplotlib", "plotly"} & sys.modules.keys()
"""


def test_without_a_report_nothing_that_draws_is_even_imported(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(0, 20, (4, 5500)))
    rows = "".join(f"{2 + 1.5 * n},0,{('go', 'stay')[n % 2]}\n" for n in range(12))
    (tmp_path / "events.csv").write_text(f"onset,duration,label\n{rows}")
    done = subprocess.run(
        [sys.executable, "-c", COMMANDS], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert not [*tmp_path.rglob("*.png"), *tmp_path.rglob("*.html")]
