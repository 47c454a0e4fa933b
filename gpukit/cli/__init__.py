"""The command line: arguments in, messages out.

A command is a plain function, listed in `build`. It imports what is heavy inside its body, and
its docstring ends with an example.
"""

import atexit
import ctypes
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from gpukit import __version__
from gpukit.cli import cohorts, devices, export, inputs, methods, runs, states, validate, view
from gpukit.cli.stopping import stopping_on_signals
from gpukit.errors import InputError
from gpukit.methods import COMMANDS
from gpukit.progress import stderr

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

# The number of this setting in glibc's malloc.h.
_M_ARENA_MAX = -8


def build() -> typer.Typer:
    """The application, with its commands in the order of the help."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_gpukit)
    app.command()(runs.demo)
    app.command()(runs.simulate)
    app.command()(inputs.info)
    app.command()(inputs.convert)
    app.command()(runs.features)
    app.command()(runs.plan)
    app.command()(runs.run)
    app.command()(cohorts.cohort)
    app.command()(states.name)
    app.command()(states.states)
    app.command()(runs.report)
    app.command(cls=view.ViewCommand)(view.view)
    app.command()(validate.validate)
    app.command()(export.export)
    for name in COMMANDS:
        app.command(name)(methods.command_of(name))
    app.command()(devices.doctor)
    app.command()(devices.bench)
    return app


def main(args: Sequence[str] | None = None) -> None:
    """Run one command and exit: with 0, with 2 for bad input, or with 128 plus a signal."""
    _prepare_streams()
    _one_arena_a_core()
    # Python would otherwise search all its objects for garbage, several times, on its way out.
    atexit.register(gc.freeze)
    try:
        with stopping_on_signals():
            try:
                build()(args=args, prog_name="gpukit")
            finally:
                sys.stdout.flush()
    except (InputError, OSError, MemoryError) as error:
        message = " ".join([str(error) or "Out of memory.", *getattr(error, "__notes__", [])])
        print("Error:", " ".join(message.splitlines()), file=stderr)
        sys.exit(2)
    finally:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:
                # Python would try again on its way out, complain, and change the exit status.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _one_arena_a_core() -> None:
    """glibc allows eight a core, and each keeps up to 64 MB that `malloc_trim` cannot hand back.

    The limit cannot be lifted again, so only the command sets it, never the library. `cores` would
    heed a cgroup's quota too, but its imports would triple every command's start-up.
    """
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, len(os.sched_getaffinity(0)))


class _Pipe(io.FileIO):
    """Drops what is written once its reader, such as `head`, has gone."""

    def write(self, content: "ReadableBuffer") -> int:
        with suppress(BrokenPipeError):
            return super().write(content)
        return memoryview(content).nbytes


def _prepare_streams() -> None:
    """Make it safe to print anything, in any encoding, and even to a closed stream."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, Path(os.devnull).open("w", errors="replace"))  # noqa: SIM115
    if (own := sys.__stdout__) and own is sys.stdout and not own.isatty():
        pipe = io.BufferedWriter(_Pipe(own.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(pipe, own.encoding, line_buffering=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # In UTF-8 only a file's name can fail, and the next program needs that byte for byte.
        whole = sys.stdout.encoding.lower() == "utf-8"
        sys.stdout.reconfigure(errors="surrogateescape" if whole else "backslashreplace")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpukit {__version__}")
        raise typer.Exit


def _gpukit(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Maps of brain states from days of multichannel recordings.

    \b
    Example:
      gpukit demo
      gpukit run night/*.edf --out night-map
    """
