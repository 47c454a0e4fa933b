import shutil

import pytest

import gpukit
from gpukit.stay import Stay
from tests.view.support import HOSTILE


@pytest.fixture(scope="package")
def stay(tmp_path_factory):
    """A small stay's files, and its run with the seizures withheld. One contact is `<i>`."""
    root = tmp_path_factory.mktemp("stay")
    files = root / "Doe_Jane"
    Stay(contacts=(3, 5)).write(files)
    for path in files.rglob("*.edf"):
        with path.open("r+b") as file:
            file.seek(256)
            file.write(b"<i>LA1</i>".ljust(16))
    (root / "notes.csv").write_text(f"onset,duration,label\n100,50,{HOSTILE}\n")
    small = {"preset": "robust", "rate": 1, "freqs": (1, 48, 10), "train_size": 400, "sigma": 2}
    small |= {"chunk_seconds": 2100, "workers": 1, "report": False, "progress": False}
    tables = [files / "diary.csv", root / "notes.csv"]
    gpukit.run(files / "night*", root / "run", events=tables, withhold=["seizure", "sz"], **small)
    return files, root / "run"


@pytest.fixture
def result(stay, tmp_path):
    """A copy of the stay's run, to edit."""
    return gpukit.open(shutil.copytree(stay[1], tmp_path / "run"))


@pytest.fixture
def viewer(result):
    with result.view() as running:
        yield running
