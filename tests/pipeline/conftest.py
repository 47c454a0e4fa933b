import shutil

import numpy as np
import pytest

from tests.pipeline import support


@pytest.fixture(scope="session")
def small_input(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "small.npy"
    np.save(path, support.planted())
    return path


@pytest.fixture(scope="session")
def small_run(small_input, tmp_path_factory):
    """The folder of an uninterrupted run on `small_input`: six chunks. Do not change it."""
    out = tmp_path_factory.mktemp("run") / "first"
    support.run(small_input, out)
    return out


@pytest.fixture
def finished(small_run, tmp_path):
    """A copy of `small_run`, to damage."""
    return shutil.copytree(small_run, tmp_path / "copy")
