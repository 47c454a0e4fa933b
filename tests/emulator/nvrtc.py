"""Compiles CUDA source with NVRTC, which needs no driver and no GPU."""

import re
from typing import NamedTuple


class Usage(NamedTuple):
    """What a kernel takes. `local_bytes` counts spills and stack together."""

    registers: int
    shared_bytes: int
    local_bytes: int


def compile_as_cupy_would(code, arch):
    """The cubin for sm_`arch`, and each kernel's `Usage`. No header is on the path."""
    from cupy_backends.cuda.libs import nvrtc

    options = ["--std=c++17", "-ftz=true", f"-arch=sm_{arch}"]
    options += ["--device-as-default-execution-space", "--ptxas-options=-v"]
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    cubin, log = nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)
    nvrtc.destroyProgram(program)
    assert "warning" not in log, log

    usage = {}
    for entry in log.split("Compiling entry function '")[1:]:
        local = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", entry)
        shared = re.search(r"(\d+) bytes smem", entry)
        usage[entry.partition("'")[0]] = Usage(
            int(re.search(r"Used (\d+) registers", entry)[1]),
            int(shared[1]) if shared else 0,
            sum(map(int, local.groups())),
        )
    return cubin, usage
