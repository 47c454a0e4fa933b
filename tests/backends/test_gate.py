"""The gate that shares a device's memory among threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpukit.backends.gate import Gate


class Memory:
    """Room for so many threads. The first `together` wait for each other inside."""

    def __init__(self, room, together):
        self.room, self.inside, self.seen = room, 0, []
        self.lock, self.meeting = threading.Lock(), threading.Barrier(together)

    def work(self):
        with self.lock:
            self.inside += 1
            self.seen.append(self.inside)
            early, full = len(self.seen) <= self.meeting.parties, self.inside > self.room
        try:
            if early:
                self.meeting.wait(30)
            if full:
                raise MemoryError
            return True
        finally:
            with self.lock:
                self.inside -= 1


@pytest.mark.parametrize("room", [1, 3])
def test_all_work_gets_done_in_whatever_room_there_is(room):
    gate, memory = Gate(3), Memory(room, together=3)
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(gate.run, [memory.work] * 40))
    assert max(memory.seen) == 3
    assert (len(memory.seen) > 40) == (room == 1)


def test_work_is_tried_once_more_alone_and_the_gate_then_widens_again():
    gate, shared = Gate(2), []

    def full():
        shared.append(gate.run(lambda: gate.shared))
        raise MemoryError

    with pytest.raises(MemoryError):
        gate.run(full)
    assert shared == [True, False]
    assert [gate.run(lambda: gate.shared) for _ in range(17)] == [False] * 16 + [True]
