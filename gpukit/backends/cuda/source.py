"""The CUDA sources, and the constants that the launchers share with them."""

import re
from pathlib import Path

THREADS = 256
LANES = 32
WARPS = THREADS // LANES
MOST_NEIGHBORS = 2 * THREADS
# Columns of a product from which `select_nearest` takes its limit.
SAMPLED_COLUMNS = 16 * THREADS


def folder() -> Path:
    """kernels/: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    shipped = package / "kernels"
    return shipped if shipped.is_dir() else package.parent / "kernels"


def program() -> str:
    """All the kernels as one source.

    The headers are pasted in, and their names sort in the order in which they are needed. CuPy's
    cache would not notice a change to an included file.
    """
    return "".join(
        f'#line 1 "{path.name}"\n' + re.sub('#include ".*"', "", path.read_text("utf-8"))
        for pattern in ("*.cuh", "*.cu")
        for path in sorted(folder().glob(pattern))
    )
