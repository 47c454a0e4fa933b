import subprocess
import sys
from pathlib import Path


def test_the_short_form_of_the_soak():
    script = Path(__file__).parents[2] / "benchmarks" / "soak.py"
    settings = "--freqs 2 40 8 --train-size 320 --perplexity 10 --sigma 2 --chunk-seconds 4"
    options = "--kills", "4", "--stages", "draw", "layout", "place", "summary"
    command = [sys.executable, script, *options, f"--settings={settings}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.startswith("4 of 4 resumed runs equal"), done.stderr
