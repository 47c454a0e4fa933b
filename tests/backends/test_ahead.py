"""The kernels that a helper compiles are those that the run goes on to need."""

import os
import subprocess
import sys
from types import SimpleNamespace

from gpukit.backends import choice, get_backend
from gpukit.backends.cpu import ahead, ranking

REHEARSE_THEN_RUN = """
import sys

import gpukit
from gpukit.backends.cpu import ahead, placing, ranking, refining, tiles

def signatures():
    kernels = ranking.rank, refining._sums, tiles.all_products, placing.place
    return [set(kernel.signatures) for kernel in kernels]

ahead.rehearse(None)
rehearsed = signatures()
assert all(rehearsed) and not ahead.is_due()
gpukit.run(sys.argv[1], out=sys.argv[2], train_size=1000, backend="cpu", report=False)
assert signatures() == rehearsed
"""


def test_a_run_compiles_no_other_search_than_the_rehearsed_one(tmp_path):
    recording, command = tmp_path / "planted.zarr", [sys.executable, "-m", "gpukit", "simulate"]
    shape = "--hours", "0.01", "--channels", "8", "--sfreq", "250"
    subprocess.run([*command, recording, *shape], check=True)
    subprocess.run(
        [sys.executable, "-c", REHEARSE_THEN_RUN, recording, tmp_path / "map"], check=True
    )


def test_a_rehearsal_is_due_only_while_the_cache_lacks_the_present_kernel(tmp_path, monkeypatch):
    def cached_in(folder):
        monkeypatch.setattr(
            ranking, "rank", SimpleNamespace(stats=SimpleNamespace(cache_path=folder))
        )
        return choice.rehearsal_of(get_backend("cpu"))

    due = f"{ahead.__name__}:rehearse"
    assert cached_in(None) is None
    assert cached_in(tmp_path) == due
    (index := tmp_path / "ranking.rank-23.py311.nbi").touch()
    assert cached_in(tmp_path) is None
    os.utime(index, (0, 0))
    assert cached_in(tmp_path) == due
