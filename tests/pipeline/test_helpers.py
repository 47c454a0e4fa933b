"""Helper processes, and streams of work in threads."""

import os
import threading
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from gpukit.backends.threads import in_order
from gpukit.engine.helpers import Helpers

# With this maker, a helper calls its argument on each job.
CALLING = "functools:partial"


def test_a_helper_answers_what_it_began_and_ends_with_its_caller(tmp_path):
    before = set(psutil.Process().children())
    with closing(Helpers(CALLING, os.mkdir)) as helpers:
        helpers.start(1)
        helpers.offer("one", tmp_path / "one")
        for _ in range(6000):
            if (tmp_path / "one").exists():
                break
            time.sleep(0.01)
        helpers.offer("one", tmp_path / "again")
        assert helpers.results(["one"], pytest.fail) == [None]
    assert [path.name for path in tmp_path.iterdir()] == ["one"]
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(
    ("maker", "argument"), [("no_such_module:name", 0), (CALLING, os._exit), (CALLING, Path)]
)
def test_the_caller_does_what_helpers_cannot(maker, argument):
    with closing(Helpers(maker, argument)) as helpers:
        helpers.start(1)
        for n in range(3):
            helpers.offer(n, n)
        helpers._running[0][1].join(60)
        assert helpers.results([2, 0, 1], str) == ["2", "0", "1"]


def test_a_stream_keeps_its_order_and_reads_little_ahead():
    taken, second_done = [], threading.Event()

    def work(n):
        taken.append(n)
        assert second_done.wait(60) if n == 0 else second_done.set() is None
        return -n

    stream = in_order(work, range(50), 3)
    assert next(stream) == 0
    assert len(taken) <= 4
    assert list(stream) == list(range(-1, -50, -1))
