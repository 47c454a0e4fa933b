import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpukit import InputError
from gpukit.store import lock
from gpukit.store.folder import Folder, StorageOutage
from gpukit.store.lock import Lock
from tests.pipeline.support import run, stamps, wait_for


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_S", 0.02)
    return Folder(tmp_path)


def own_claim(folder):
    with Lock(folder):
        return folder.read_json(f"lock/{folder.names('lock')[0]}")


def test_two_runs_cannot_share_a_folder(small_input, tmp_path):
    with Lock(Folder(tmp_path)):
        before = stamps(tmp_path).keys()
        with pytest.raises(InputError, match=f"in use by another run .process {os.getpid()}"):
            run(small_input, tmp_path)
        assert stamps(tmp_path).keys() == before
    assert not list(tmp_path.iterdir())


def test_exactly_one_of_many_contenders_wins(folder):
    together = threading.Barrier(4)

    def contend(_):
        together.wait()
        try:
            return Lock(folder).__enter__()
        except InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(contend, range(4)))
    winner.__exit__()


def test_the_lock_of_a_dead_process_is_taken(folder):
    child = subprocess.Popen([sys.executable, "-c", ""])
    child.wait()
    claim = own_claim(folder)
    folder.write_json(f"lock/{'a' * 32}.json", claim | {"pid": child.pid})
    folder.write_json(f"lock/{'b' * 32}.json", claim | {"started": claim["started"] - 100})
    with Lock(folder):
        assert len(folder.names("lock")) == 1


@pytest.mark.parametrize(("age_s", "silence_s"), [(0, 0.2), (3600, 3600)])
def test_the_lock_of_a_dead_host_is_taken(folder, monkeypatch, age_s, silence_s):
    monkeypatch.setattr(lock, "SILENCE_S", silence_s)
    far = {"host": "node7", "machine": "node7", "time": time.time() - age_s}
    folder.write_json(f"lock/{'c' * 32}.json", own_claim(folder) | far)
    with Lock(folder):
        assert len(folder.names("lock")) == 1


def test_a_live_run_on_another_host_is_respected(folder, monkeypatch):
    monkeypatch.setattr(lock, "_machine", lambda: str(threading.get_ident()))
    with ThreadPoolExecutor(1) as other_host:
        held = other_host.submit(Lock(folder).__enter__).result()
    with pytest.raises(InputError, match="in use"):
        Lock(folder).__enter__()
    held.__exit__()


def test_a_run_that_was_taken_for_dead_stops(folder):
    with Lock(folder) as held:
        held.check()
        wait_for(lambda: folder.remove(held._name) or held._lost)
        with pytest.raises(InputError, match="taken over"):
            held.check()


@pytest.mark.parametrize("names", [[], ["notes.json", "sub/x.txt", f"{'d' * 32}.json"]])
def test_the_users_own_lock_folder_is_kept(folder, tmp_path, names):
    (tmp_path / "lock").mkdir()
    for name in names:
        folder.write(f"lock/{name}", b'{"held": true}')
    before = stamps(tmp_path)
    with Lock(folder):
        assert len(stamps(tmp_path)) == len(names) + 1
    assert stamps(tmp_path) == before and folder.exists("lock")


def test_a_claim_that_an_outage_left_does_not_block_its_own_process(folder, monkeypatch):
    def unreachable(self, name):
        raise StorageOutage

    with monkeypatch.context() as patch, Lock(folder):
        patch.setattr(Folder, "remove", unreachable)
    (left,) = folder.names("lock")
    with Lock(folder):
        assert left not in folder.names("lock")
