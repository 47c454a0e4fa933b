import gc
import os
import shutil
from pathlib import Path

import pytest


def pytest_ignore_collect(collection_path, config):
    """`pytest -m gpu` is for a card's owner, who may lack what the other tests import."""
    if config.option.markexpr == "gpu" and collection_path.name.startswith("test_"):
        return collection_path.name not in ("test_conformance.py", "test_groupings.py") or None
    return None


def pytest_configure():
    """With all the peers imported, every full search for garbage takes most of a second."""
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GPUKIT_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real recordings: set GPUKIT_TEST_DATA")
    return folder


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built but not rendered, for a test that is about something else."""
    from PIL import Image

    monkeypatch.setattr("gpukit.plots.style._pixels", lambda figure: Image.new("RGB", (1, 1)))


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if program is None:
        pytest.skip("no browser: install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)
