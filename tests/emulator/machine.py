"""Builds CUDA source with g++, and runs its kernels on the CPU."""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).parent
THREADS = 256

# For each C type: the dtypes that an array of it may have, and its alignment in bytes.
C_TYPES = {
    "bool": (["bool"], 1),
    "int": (["int32"], 4),
    "long long": (["int64"], 8),
    "signed char": (["int8"], 1),
    "Half": (["float16"], 2),
    "float": (["float32"], 4),
    "float2": (["float32", "complex64"], 8),
    "float4": (["float32"], 16),
    "double": (["float64"], 8),
}
SANITISERS = {
    "address": [
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
        "-fsanitize-sections=shared_memory",
    ],
    "thread": ["-fsanitize=thread"],
}
_ENVIRONMENT = {
    "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    "TSAN_OPTIONS": "halt_on_error=1",
}


class KernelError(AssertionError):
    """A kernel did what a GPU would punish, or would get silently wrong."""


class Parameter(NamedTuple):
    name: str
    c_type: str
    pointer: bool
    const: bool


def signatures(code):
    """Each kernel's parameters, in the order of the source."""
    pattern = r"(const )?([\w ]+?)(\*)?(?: __restrict__)? (\w+)"
    return {
        name: [
            Parameter(match[4], match[2], bool(match[3]), bool(match[1]))
            for match in (
                re.fullmatch(pattern, " ".join(text.split())) for text in listed.split(",")
            )
        ]
        for name, listed in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", code, re.MULTILINE)
    }


@cache
def obstacle(sanitiser=None):
    """Why the emulator cannot run on this machine, or None."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return "the CUDA emulator needs Linux and g++"
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-xc++", "-", "-o", f"{folder}/probe", *SANITISERS.get(sanitiser, [])]
        source = b"int main() { _Float16 half = 0; return half; }"
        if subprocess.run(command, input=source, capture_output=True).returncode:
            return f"g++ lacks _Float16 (version 12), or the {sanitiser} sanitiser"
        if subprocess.run([f"{folder}/probe"], capture_output=True).returncode:
            return f"the {sanitiser} sanitiser does not start on this system"
    return None


def build(code, sanitiser, folder):
    """A shared library, or with a sanitiser a program. It is kept in `folder` under its digest."""
    cases = "".join(
        f"case {number}: return call({name}, arguments);\n"
        for number, name in enumerate(signatures(code))
    )
    code = f'#include "device.h"\n{code}'
    source = f"{code}\nvoid enter_kernel(int n, Word* arguments) {{ switch (n) {{ {cases} }} }}\n"
    own = "".join(path.read_text() for path in sorted(HERE.glob("*.[ch]*")))
    built = Path(folder, hashlib.sha256(f"{source}{own}{sanitiser}".encode()).hexdigest()[:16])
    if built.exists():
        return built
    common = ["g++", "-std=c++17", "-fPIC", f"-I{HERE}"]
    if platform.machine() == "x86_64":
        common += ["-march=native", "-fcf-protection=none"]
    flags = (
        [*SANITISERS[sanitiser], "-O1", "-g1"]
        if sanitiser
        else ["-O2", "-shared", "-Wl,-Bsymbolic"]
    )
    with tempfile.TemporaryDirectory(dir=folder) as work:
        watch = ["-DWATCH_RACES"] * (sanitiser == "thread")
        scheduler = [*common, "-O2", *watch, "-c", HERE / "fibers.cpp", "-o", f"{work}/fibers.o"]
        subprocess.run(scheduler, check=True)
        command = [*common, *flags, f"{work}/fibers.o", "-xc++", "-", "-o", f"{work}/out"]
        subprocess.run(command, input=source.encode(), check=True)
        Path(work, "out").replace(built)
    return built


class Machine:
    """The kernels of `code`. Arguments are NumPy arrays and scalars, or None for a null pointer."""

    _lock = threading.Lock()

    def __init__(self, code, sanitiser, folder):
        self.kernels = signatures(code)
        self._path, self._sanitiser = build(code, sanitiser, folder), sanitiser
        self._server = self._errors = None

    def launch(self, name, grid, arguments, first_block=0):
        header = list(self.kernels).index(name), first_block, *grid
        with self._lock:
            stuck = (self._remotely if self._sanitiser else self._here)(name, header, arguments)
        if stuck:
            raise KernelError(f"{name}: some threads wait at a barrier or shuffle that others skip")

    def close(self):
        if self._server:
            self._server.kill()
            self._server.communicate()
            self._errors.close()
            self._server = None

    def _here(self, name, header, arguments):
        words = b"".join(
            struct.pack("Q", a.ctypes.data) if isinstance(a, np.ndarray) else _word(a)
            for a in arguments
        )
        return ctypes.CDLL(str(self._path)).launch(*header, words)

    def _remotely(self, name, header, arguments):
        if self._server is None:
            self._errors = tempfile.TemporaryFile()  # noqa: SIM115
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
            self._server = subprocess.Popen([self._path], env=os.environ | _ENVIRONMENT, **pipes)
        message = [struct.pack("5Q", *header, len(arguments))]
        arrays = [a for a in arguments if isinstance(a, np.ndarray) and a.size]
        for a in arguments:
            sent = isinstance(a, np.ndarray) and a.size
            message += [struct.pack("Q", a.nbytes), a.tobytes()] if sent else [bytes(8), _word(a)]
        self._server.stdin.write(b"".join(message))
        self._server.stdin.flush()
        status = self._server.stdout.read(1)
        if not status:
            self._server.wait()
            self._errors.seek(0)
            report = self._errors.read().decode()[:3000]
            self.close()
            raise KernelError(f"{name}: {report}")
        for array in arrays:
            self._server.stdout.readinto(array.reshape(-1).view(np.uint8))
        return status[0]


def _word(scalar):
    return (b"" if scalar is None else scalar.tobytes()).ljust(8, b"\0")
