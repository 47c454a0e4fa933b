"""A run remembers where its inputs were, in one file and nowhere else."""

import shutil

import numpy as np

from gpukit.api.exporting import export
from gpukit.engine.locations import LOCATIONS, remembered
from gpukit.store.folder import Folder
from tests.pipeline import support


def naming(folder, word):
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path.name for path in files if word.encode() in path.read_bytes()]


def test_the_paths_are_in_one_private_file_that_is_not_copied(small_input, tmp_path, monkeypatch):
    (tmp_path / "Doe_Jane").mkdir()
    shutil.copy(small_input, tmp_path / "Doe_Jane/night.npy")
    monkeypatch.chdir(tmp_path)
    support.run("Doe_Jane", "first", reference="average", exclude=["ch2"], stop=np.int64(20))
    export("first")
    (location,) = remembered(Folder("first"))
    assert location.files == [str(tmp_path / "Doe_Jane/night.npy")] and location.offset == 0
    assert location.reading == {"sfreq": 64, "reference": "average", "exclude": ["ch2"], "stop": 20}
    assert naming(tmp_path / "first", "Doe_Jane") == [LOCATIONS]
    assert (tmp_path / "first" / LOCATIONS).stat().st_mode & 0o077 == 0

    support.run(np.load(small_input), "second", map="first", reuse="first")
    assert naming(tmp_path / "second", "Doe_Jane") == []
    assert remembered(Folder("second")) == []


def test_anonymizing_a_run_forgets_them(small_input, finished):
    assert remembered(Folder(finished))
    support.run(small_input, finished, anonymize=True)
    assert not (finished / LOCATIONS).exists()
