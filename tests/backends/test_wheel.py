"""The wheel, unpacked away from the checkout, in a Python that has neither CuPy nor torch."""

import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from gpukit.backends.cuda import source

SCRIPT = """
import sys
sys.modules.update(cupy=None, torch=None)
from gpukit.backends import get_backend
from gpukit.backends.cuda import source
print(get_backend().name, source.folder(), source.program(), sep="\\n", end="")
"""


def test_the_wheel_holds_the_kernels_and_needs_no_gpu_library(tmp_path):
    builder = WheelBuilder(str(Path(__file__).parents[2]))
    (wheel,) = builder.build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    (metadata,) = tmp_path.glob("*.dist-info/METADATA")
    needs = [line for line in metadata.read_text().splitlines() if line.startswith("Requires-Dist")]
    assert not [
        line for line in needs if "extra" not in line and ("cupy" in line or "torch" in line)
    ]

    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, text=True)
    assert printed.split("\n", 2) == ["cpu", str(tmp_path / "gpukit" / "kernels"), source.program()]
