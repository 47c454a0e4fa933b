"""Where a command leaves cores idle, and what that makes of a day beside a GPU.

    python -m benchmarks.serial run day.zarr --out day-map

The command runs in a process of its own, on Linux, and should have the machine to itself.
Cores at work are counted from the system's idle time, four times a second; a core that waits for
the disk is idle. The GIL's own flag is read from outside 200 times a second, so the command never
waits for the measurement.
"""

import ctypes
import os
import queue
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

WINDOW_S, PROBE_S = 0.25, 0.005
# The stages that cannot use sixteen cores, and the most that they can.
WIDEST = {"cut": 8, "novelty": 5, "summary": 8, "states": 8, "whitening": 3, "report": 4}


@dataclass
class Stage:
    """Seconds: by the clock, of CPU time, with one core or none at work, and with the GIL held."""

    wall: float = 0.0
    cpu: float = 0.0
    alone: float = 0.0
    gil: float = 0.0


@dataclass(frozen=True)
class Measured:
    """`stages` has the names of run.json's timings, and "start", "between" and "end".

    "start" holds the imports, opening the input, and its digest. `peak_bytes` adds up the resident
    sizes of all processes, so it counts the libraries that they share more than once.
    """

    wall: float
    peak_bytes: int
    stages: dict[str, Stage]

    @property
    def alone(self) -> float:
        """The seconds in which one core works alone, placing aside."""
        return sum(stage.alone for name, stage in self.stages.items() if name != "place")

    @property
    def gil(self) -> float:
        """The seconds in which the main process holds its GIL."""
        return sum(stage.gil for stage in self.stages.values())


def measure(*arguments: object, stand_in: bool = False) -> Measured:
    """Run ``gpukit *arguments``, which must succeed, perhaps with the `stand_in` for a GPU.

    A window in which 1.7 cores work on average counts as alone for 0.3 of its length. That is exact
    on two cores, and too little on more. The command's own CPU time would not do for this: it lacks
    what the measuring, the kernel's threads and a hypervisor take from cores that are not idle.
    """
    reader, writer = os.pipe()
    inside = "--inside", writer, int(stand_in)
    command = [sys.executable, "-m", "benchmarks.serial", *map(str, inside + arguments)]
    stages, told = defaultdict[str, Stage](Stage), queue.SimpleQueue[str]()
    began = opened = probed = time.monotonic()
    with subprocess.Popen(command, pass_fds=[writer]) as child, os.fdopen(reader) as lines:
        os.close(writer)
        flag, tree, name = int(lines.readline()), _Tree(child.pid), "start"
        listener = threading.Thread(target=lambda: [told.put(line.strip()) for line in lines])
        listener.start()
        memory = os.open(f"/proc/{child.pid}/mem", os.O_RDONLY)
        # Its last CPU times can be read only until it has been waited for.
        ended, idle = False, _idle_seconds()
        while not ended:
            time.sleep(PROBE_S)
            ended = bool(os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
            now, stage = time.monotonic(), stages[name]
            with suppress(OSError):
                stage.gil += (now - probed) * any(os.pread(memory, 4, flag))
            probed, following = now, name
            while not told.empty():
                following = told.get()
            if ended or following != name or now - opened >= WINDOW_S:
                length, before, idle = now - opened, idle, _idle_seconds()
                busy = psutil.cpu_count() * length - (idle - before)
                stage.wall += length
                stage.cpu += tree.used()
                stage.alone += min(max(2 * length - busy, 0), length)
                opened, name = now, following
        os.close(memory)
        listener.join()
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return Measured(now - began, tree.peak, dict(stages))


def _idle_seconds() -> float:
    times = psutil.cpu_times()
    return times.idle + times.iowait


class _Tree:
    def __init__(self, pid: int) -> None:
        self._root, self.peak = psutil.Process(pid), 0
        self._seconds: dict[int, float] = {}

    def used(self) -> float:
        """CPU seconds since the last call."""
        before, resident = sum(self._seconds.values()), 0
        for process in [self._root, *self._root.children(recursive=True)]:
            with suppress(psutil.Error, OSError):
                self._seconds[process.pid] = sum(process.cpu_times()[:2])
                resident += process.memory_info().rss
                # One process's own peak may fall between two looks.
                with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
                    highest = status.read().partition("VmHWM:")[2].split()[:1]
                self.peak = max(self.peak, resident, *(1024 * int(kb) for kb in highest))
        return sum(self._seconds.values()) - before


def estimate(day: Measured, feeding: Stage | None = None, cores: int = 16) -> dict[str, float]:
    """Seconds of each stage of a `day` of the thesis shape, on `cores` beside an H100.

    A stage keeps the seconds in which a core worked alone, shares out the rest of its CPU time, and
    takes no less than it held the GIL. All its work is left to the host, though the card would take
    much of a new map's. Only the placing of `published` goes to the card, at its roofline. It
    takes no less than the host's part of it: `feeding`, which is that stage with the stand-in.
    """
    from benchmarks.gpu_roofline import CARDS, DAY_FRAMES, microseconds, work

    def shared_out(s: Stage, among: int) -> float:
        return max(s.alone + max(s.cpu - s.alone, 0) / among, s.gil)

    seconds = {n: shared_out(s, min(cores, WIDEST.get(n, cores))) for n, s in day.stages.items()}
    if feeding:
        card = sum(microseconds(step, *amounts, CARDS[0]) for step, amounts in work().items())
        seconds["place"] = max(card * DAY_FRAMES / 1e6, shared_out(feeding, cores))
    return seconds


def _gil_flag() -> int:
    """The address of `locked` in CPython's GIL, which lies two words after its switch interval."""
    usual, start = sys.getswitchinterval(), ctypes.c_char.in_dll(ctypes.pythonapi, "_PyRuntime")
    sys.setswitchinterval(0.0078125)
    mark, at = (7812).to_bytes(8, sys.byteorder), ctypes.addressof(start)
    at = next(at + n for n in range(0, 1 << 19, 8) if ctypes.string_at(at + n, 8) == mark)
    sys.setswitchinterval(usual)
    if ctypes.string_at(at, 8) == mark or ctypes.c_int.from_address(at + 16).value != 1:
        raise RuntimeError("This Python keeps its GIL in another way.")
    return at + 16


def _inside(descriptor: int, stand_in: bool, arguments: list[str]) -> None:
    """Run the command, and write the GIL's address and then each stage's name to `descriptor`."""

    def tell(line: object) -> None:
        os.write(descriptor, f"{line}\n".encode())

    tell(_gil_flag())
    from gpukit.cli import main
    from gpukit.store.journal import Journal

    if stand_in:
        from benchmarks.stand_in import install

        install()
    timed = Journal.stage

    @contextmanager
    def stage(journal, name):
        tell(name)
        with timed(journal, name):
            yield
        tell("end" if name == "report" else "between")

    Journal.stage = stage
    main(arguments)


def show(found: Measured) -> None:
    print("| stage | seconds | CPU | one core alone | GIL held |\n" + "| --- " * 5 + "|")
    for name, s in found.stages.items():
        print(f"| {name} | {s.wall:.1f} | {s.cpu:.1f} | {s.alone:.1f} | {s.gil:.1f} |")
    print(f"\n{found.wall:.1f} s and {found.peak_bytes / 1e6:,.0f} MB in all.")
    print(f"One core works alone for {found.alone:.1f} s, placing aside.")
    print(f"The GIL is held for {found.gil:.1f} s.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        _inside(int(sys.argv[2]), sys.argv[3] == "1", sys.argv[4:])
    else:
        show(measure(*sys.argv[1:]))
