import os
import re
from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from gpukit.backends import choice, get_backend
from tests.emulator import machine, strict_cupy


def pytest_collection_modifyitems(items):
    """The thread sanitiser is slow, so it skips cases that meet at the same barriers as others."""
    repeats = (
        r"emulated-thread.*(euclidean|1e-06|1000000|1031|9001|4099)|(nearly_all|any_scale).*-thread"
    )
    items[:] = [item for item in items if not re.search(repeats, item.name)]


def lacking(reason):
    """Skip; but CI installs everything, and must not pass by skipping."""
    (pytest.fail if os.environ.get("GPUKIT_TEST_EVERYTHING") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def need():
    def check(package):
        if not find_spec(package):
            lacking(f"{package} is not installed")

    return check


@pytest.fixture(scope="session")
def torch(need):
    need("torch")
    import torch

    return torch


@pytest.fixture(scope="session")
def emulation(tmp_path_factory):
    """A context in which `import cupy` gives the stand-in. It yields the pretended hardware."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    @contextmanager
    def emulate(sanitiser=None, **options):
        if reason := machine.obstacle(sanitiser):
            lacking(reason)
        hardware = strict_cupy.Hardware(folder, sanitiser, **options)
        with pytest.MonkeyPatch.context() as patch:
            strict_cupy.install(patch, hardware)
            yield hardware
        hardware.close()

    return emulate


@pytest.fixture(
    scope="session",
    params=[
        "cpu",
        "torch",
        "emulated",
        "emulated-address",
        "emulated-thread",
        pytest.param("gpu-cuda", marks=pytest.mark.gpu),
        pytest.param("gpu-torch", marks=pytest.mark.gpu),
    ],
)
def backend(request, emulation):
    """Each back end that can run here. The sanitisers stand behind the same Python code."""
    kind, _, detail = request.param.partition("-")
    if kind == "emulated":
        with emulation(detail or None) as hardware:
            found = choice.start("cuda", "cuda:0")
        request.addfinalizer(hardware.close)
        return found
    if kind == "gpu":
        _, found = choice.seen_gpus(detail)
        asked = request.config.option.markexpr == "gpu"
        if asked and not any(choice.seen_gpus(name)[1] for name in ("cuda", "torch")):
            pytest.fail("no back end finds a GPU")
        if not found:
            pytest.skip(f"the {detail} back end finds no GPU")
        device = found[0]
        return choice.start(detail, device)
    if kind == "torch":
        request.getfixturevalue("torch")
        return choice.start("torch", "cpu")
    return get_backend("cpu")


@pytest.fixture
def hardware(emulation, request):
    """Pretended hardware, on which `get_backend` finds the cuda back end. It takes parameters."""
    with emulation(**getattr(request, "param", {})) as hardware:
        yield hardware
