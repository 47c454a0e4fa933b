"""The CUDA sources, and the constants that the launchers share with them."""

from pathlib import Path

THREADS = 256
LANES = 32
WARPS = THREADS // LANES
MOST_NEIGHBORS = 2 * THREADS

_HEADER = "common.cuh"


def folder() -> Path:
    """kernels/: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    shipped = package / "kernels"
    return shipped if shipped.is_dir() else package.parent / "kernels"


def program() -> str:
    """All the kernels as one source.

    The header is pasted in: CuPy's cache would not notice a change to an included file.
    """
    return "".join(
        f'#line 1 "{path.name}"\n' + path.read_text("utf-8").replace(f'#include "{_HEADER}"', "")
        for path in [folder() / _HEADER, *sorted(folder().glob("*.cu"))]
    )
