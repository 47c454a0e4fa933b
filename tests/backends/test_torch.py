"""What the torch back end owes to devices that are not here, and to its caller's settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpukit
from gpukit.backends import Bank, choice
from gpukit.backends.check import compare
from tests.backends import problems
from tests.backends.problems import REFERENCE, assert_exact_search, assert_nearest


@pytest.fixture
def device(torch):
    return choice.start("torch", "cpu")


def failures(device):
    return [str(finding) for finding in compare(device) if not finding.passed]


def test_nothing_is_float64_which_apple_gpus_lack(torch, device):
    from torch.utils._python_dispatch import TorchDispatchMode

    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            seen.update(t.dtype for t in (result, *args) if isinstance(t, torch.Tensor))
            return result

    device.peaks = {4: 1e12, 8: 0}
    with Watch():
        assert not failures(device)
        device.frames(device.asarray([[1, np.nan]]), np.full(2, 0.5))
    assert torch.float32 in seen
    assert not seen & {torch.float64, torch.complex128}


def test_no_tensor_is_made_on_the_default_device(torch, device):
    """On a GPU, a tensor made without its device would be on the host. Here it has no data."""
    with torch.device("meta"):
        assert not failures(device)


def test_the_callers_precision_settings_are_set_aside_and_restored(torch, device):
    torch.set_float32_matmul_precision("medium")
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert not failures(device)
        assert torch.get_float32_matmul_precision() == "medium"
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.set_default_dtype(torch.float32)


def test_the_older_tf32_flag_agrees_with_the_newer_one_throughout(torch, device):
    """On a card, each product reads the flag as this does, and raises if the two disagree."""
    from gpukit.backends.torch.guard import guarded

    matmul = torch.backends.cuda.matmul
    matmul.allow_tf32 = True
    try:
        with guarded(device.device):
            assert not matmul.allow_tf32
        assert matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_running_out_of_memory_halves_the_tile(torch, device, monkeypatch):
    addmm, tiles = torch.addmm, []

    def cramped(terms, offsets, *others, **options):
        tiles.append(len(offsets))
        if len(offsets) > 100:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        return addmm(terms, offsets, *others, **options)

    monkeypatch.setattr(torch, "addmm", cramped)
    assert_exact_search(device, problems.frames(301, 8), problems.frames(3000, 8, 1), 7)
    assert tiles[0] == 301
    assert sum(rows for rows in tiles if rows <= 100) == 301


def test_tiles_leave_no_trace(device):
    device.scratch = 40_000
    assert not failures(device)


@pytest.mark.parametrize("backend_name", ["auto", "cpu", "cuda"])
@pytest.mark.parametrize("dtype", ["float64", "bfloat16", "int64"])
def test_array_functions_take_and_return_tensors(torch, request, backend_name, dtype):
    if backend_name == "cuda":
        request.getfixturevalue("hardware")
    a, b = np.random.default_rng(0).integers(1, 100, (2, 6, 40))
    ta, tb = (torch.tensor(x.T.copy(), dtype=getattr(torch, dtype)).T for x in (a, b))
    ta.requires_grad_(dtype != "int64")
    results = [
        gpukit.kl_divergence(ta, b, backend=backend_name),
        *gpukit.kl_neighbors(ta, tb, 2, backend=backend_name),
        gpukit.morlet_amplitudes(ta, 100, torch.tensor([5, 20]), backend=backend_name),
    ]
    matrix, indices, values, amplitudes = (result.numpy() for result in results)
    expected = REFERENCE.divergence(REFERENCE.frames(a), REFERENCE.frames(b))
    assert_allclose(matrix, expected, atol=1e-5)
    assert_nearest((indices, values), expected, 2)
    expected = REFERENCE.transform(a, Bank(100, (5, 20)), 0, 40).at(np.arange(40))
    assert_allclose(amplitudes, expected, atol=1e-2)


def test_tensors_never_become_numpy_arrays(torch, monkeypatch):
    for name in ("numpy", "__array__", "cpu"):
        monkeypatch.setattr(torch.Tensor, name, None)
    table = torch.ones(3, 50)
    assert gpukit.kl_divergence(table, table).abs().max() < 1e-6
    assert gpukit.kl_neighbors(table, table, 2)[1].abs().max() < 1e-6
    assert gpukit.morlet_amplitudes(table, 100, [10]).abs().max() < 1e-6


def test_bad_tensors_are_refused(torch):
    table = torch.ones(2, 3)
    for bad, cause in [(-table, "below 0"), (table * np.nan, "NaN"), (table * 1j, "complex")]:
        with pytest.raises(gpukit.InputError, match=cause):
            gpukit.kl_divergence(table, bad)


@pytest.mark.gpu
def test_cupy_and_torch_share_arrays_on_a_card(torch):
    if not torch.cuda.is_available() or torch.version.hip:
        pytest.skip("torch finds no NVIDIA GPU")
    cupy = pytest.importorskip("cupy")
    table = problems.frames(9, 20)
    expected = REFERENCE.divergence(table, table)
    on_cupy, on_torch = cupy.asarray(table), torch.tensor(table, device="cuda")
    found = gpukit.kl_divergence(on_cupy, on_torch, backend="torch")
    assert_allclose(found.get(), expected, atol=1e-5)
    found = gpukit.kl_divergence(on_torch, on_cupy, backend="cuda")
    assert found.is_cuda
    assert_allclose(found.cpu(), expected, atol=1e-5)
