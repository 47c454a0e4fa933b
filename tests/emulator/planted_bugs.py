"""Plants bugs in a copy of the kernels and launchers, one at a time. The tests must catch each.

    python tests/emulator/planted_bugs.py

It takes a few minutes, so it is not part of the test suite. Run it after changing the emulator.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
CUDA = "gpukit/backends/cuda"

# The bug, its file, the right text, the wrong text, and the tests to try.
BUGS = [
    ("dropped barrier after the transposing tile", "kernels/wavelets.cu",
     "    __syncthreads();\n", "", "test_amplitudes and emulated"),
    ("dropped barrier between reading and measuring the seeds", "kernels/nearest.cu",
     "        __syncthreads();\n        measure(list, k,", "        measure(list, k,",
     "test_search and emulated-thread"),
    ("dropped warp barrier before keys are rewritten", "kernels/nearest.cu",
     "        __syncwarp();\n", "", "test_search and emulated-thread"),
    ("off by one: a warp past the last frame", "kernels/affinities.cu",
     "row >= n", "row > n", "test_affinities and emulated-address"),
    ("off by one: the spline's patch", "kernels/place.cu",
     "(iy - 1);", "iy;", "test_places and emulated"),
    ("32-bit row offset", "kernels/frames.cu",
     "(long long)blockIdx.x * n_features", "(int)blockIdx.x * n_features", "TwoToThe31"),
    ("shared counter never zeroed", "kernels/nearest.cu",
     "    if (threadIdx.x == 0) queued = 0;\n\n", "\n", "test_search and emulated-address"),
    ("no slack for the float16 product", f"{CUDA}/search.py",
     "2.0**-10 + n_features * 2.0**-23", "0", "half_precision and emulated"),
    ("a Python float for a float32 argument", f"{CUDA}/backend.py",
     "np.float32(math.log(perplexity))", "math.log(perplexity)", "test_affinities and emulated"),
    ("strided input passed as it is", f"{CUDA}/card.py",
     ', order="C")', ")", "test_strided_device_arrays"),
    ("grid rounded down", f"{CUDA}/wavelets.py",
     "blocks(len(kept), LANES)", "len(kept) // LANES", "test_amplitudes and emulated"),
    ("an upload that is not waited for", f"{CUDA}/card.py",
     "        self._copies.synchronize()\n", "", "test_frames and emulated"),
    ("a search on the thread's default card", f"{CUDA}/search.py",
     "with card.current():", "if True:", "second_card"),
    ("the spline's blur is not undone", f"{CUDA}/wavelets.py",
     "** 4 if number else 1", "** 0", "test_amplitudes and emulated"),
    ("one node too few behind a span", f"{CUDA}/wavelets.py",
     "number) + 3)", "number) + 2)", "test_amplitudes and emulated-address"),
    ("dropped barrier between tiles of features", "kernels/wavelets.cu",
     "        if (first > 0) __syncthreads();\n", "", "awkward and wavelet and emulated-thread"),
    ("32-bit offset of a node", "kernels/wavelets.cu",
     "const long long width = entry[1];", "const int width = entry[1];", "TwoToThe31"),
    ("a reference's term loses its low half", "kernels/select.cu",
     "value = term - from_half(to_half(term));", "value = 0.0f;", "far_from_the_centre"),
    ("too few pass, and the limit stays", "kernels/select.cu",
     "count >= k && count <= LIST", "count <= LIST", "recovers_from_any_limit"),
    ("more pass than the list holds", "kernels/select.cu",
     "count >= k && count <= LIST", "count >= k", "recovers_from_any_limit"),
    ("dropped barrier after zeroing the count", "kernels/select.cu",
     "passed = 0;\n        __syncthreads();", "passed = 0;", "recovers_from_any_limit"),
    ("padding columns are candidates", "kernels/select.cu",
     "if (column + j < row.n_columns) ", "", "awkward and default and emulated-address"),
    ("the product's operands change places", f"{CUDA}/card.py",
     "CUBLAS_OP_N, n, m, pitch", "CUBLAS_OP_N, m, n, pitch", "test_search and emulated"),
    ("a point repels itself", "kernels/forces.cu",
     "sum - 1.0f", "sum", "awkward and forces and emulated"),
    ("dropped barrier before the warps' sums are added", "kernels/forces.cu",
     "    __syncthreads();\n", "", "awkward and forces and emulated-thread"),
    ("a phasor that is not conjugated", "kernels/pairs.cu",
     "lower[j] - upper[n + j]", "lower[j] + upper[n + j]", "awkward and moduli and emulated"),
    ("a cancelled distance is not summed anew", "kernels/pairs.cu",
     "square < cancelled * total", "false", "awkward and curve and emulated"),
]  # fmt: skip


def catch(copy, file, right, wrong, selection):
    """The first test that fails with the bug in place, and its error; or None."""
    path = copy / file
    text = path.read_text()
    assert right in text, f"{file} no longer holds {right!r}"
    path.write_text(text.replace(right, wrong, 1))
    tests = [f"tests/backends/test_{name}.py" for name in ("conformance", "cuda", "cuda_offsets")]
    command = [sys.executable, "-B", "-m", "pytest", *tests, "-xq", "--tb=short", "-k", selection]
    run = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    path.write_text(text)
    if run.returncode < 0:
        return f"the tests died of signal {-run.returncode}"
    if failed := re.search(r"^FAILED \S+?::(\S+)", run.stdout, re.MULTILINE):
        error = " ".join(" ".join(re.findall(r"^E +(.*)", run.stdout, re.MULTILINE)).split())
        return f"{failed[1]}: {re.sub(r'^[a-z.]+|={3,}', '', error)[:110]}"
    return None


def main():
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("gpukit", "kernels", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for title, *bug in BUGS:
            how = catch(copy, *bug)
            missed += how is None
            print(f"{title}\n    {how or 'MISSED'}", flush=True)
    sys.exit(f"{missed} of {len(BUGS)} were missed." if missed else 0)


if __name__ == "__main__":
    main()
