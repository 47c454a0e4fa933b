import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_damaged_files_are_read_or_refused():
    done = subprocess.run(
        [sys.executable, "-m", "tests.recording.fuzz", "--cases", "60"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" 0 failed") == 14
