import threading
from importlib.util import find_spec

import dask.threaded
import pytest

from gpukit.engine import workers
from gpukit.engine.workers import check_wanted, start_workers
from tests.pipeline.support import run, wait_for


def test_no_graph_grows_with_the_work(monkeypatch):
    sizes, results, get = [], {}, dask.threaded.get

    def spy(graph, keys, **options):
        sizes.append(len(graph))
        return get(graph, keys, **options)

    monkeypatch.setattr(workers, "_WINDOW_PER_THREAD", 5)
    monkeypatch.setattr(dask.threaded, "get", spy)
    with start_workers(10, 2) as pool:
        pool.each(lambda job, i: job * i, [(i,) for i in range(95)], results.__setitem__)
    assert results == {(i,): 10 * i for i in range(95)} and max(sizes) == 10


def test_an_error_stops_the_other_workers_within_their_task():
    both, started = threading.Barrier(2), []

    def task(job, i):
        started.append(i)
        both.wait(60)
        if i == 0:
            raise KeyError(i)
        wait_for(check_wanted, seconds=60)
        started.append("ran on")

    with start_workers(None, 2) as pool, pytest.raises(KeyError):
        pool.each(task, [(i,) for i in range(20)], print)
    assert sorted(started) == [0, 1]


def test_what_a_run_imports_while_it_reads_exists(small_input, tmp_path, monkeypatch):
    """A wrong name would raise nothing there, and only cost the time again."""
    asked = []
    monkeypatch.setattr("gpukit.engine.driver.import_in_turn", asked.append)
    monkeypatch.setattr("gpukit.methods.statemap.runner.helpers_for", lambda *_: 1)
    monkeypatch.setattr("gpukit.methods.statemap.runner.MapWork.compute", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(small_input, tmp_path, workers=2, report=True)
    assert len(asked) == 5 and all(map(find_spec, asked))
