import os
import platform
import subprocess
import sys

import pytest

# On one core, six threads that are alive together each allocate. Then glibc lists its arenas.
SCRIPT = """
import contextlib, ctypes, os, threading
from gpukit.cli import main

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with contextlib.suppress(SystemExit):
    main(["--version"])
barrier = threading.Barrier(7)
for _ in range(6):
    threading.Thread(target=lambda: (bytearray(9000), barrier.wait())).start()
barrier.wait()
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="arenas are glibc's")
@pytest.mark.parametrize(("given", "arenas"), [({}, 1), ({"MALLOC_ARENA_MAX": "4"}, 4)])
def test_the_command_has_one_arena_a_core_unless_the_user_says_otherwise(given, arenas):
    environment = {name: value for name, value in os.environ.items() if "MALLOC" not in name}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment | given, capture_output=True, check=True
    )
    assert done.stderr.count(b"Arena ") == arenas
