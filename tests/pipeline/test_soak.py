import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_short_form_of_the_soak():
    script = Path(__file__).parents[2] / "benchmarks" / "soak.py"
    stages = ["survey", "draw", "layout", "place", "cut", "states"]
    command = [sys.executable, script, "--kills", "6", "--stages", *stages]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.startswith("6 of 6 resumed runs equal"), done.stderr
