import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GPUKIT_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real recordings: set GPUKIT_TEST_DATA")
    return folder
