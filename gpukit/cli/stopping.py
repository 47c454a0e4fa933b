"""Ctrl-C and SIGTERM end a command within seconds, even inside a long compiled call."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from gpukit.progress import stderr

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Time to unwind before the process is ended. Every write is atomic, so either way is safe.
_GRACE_S = 3.0
_advice = ""


def advise(text: str) -> None:
    """Set what the user is told if this command is stopped."""
    global _advice
    _advice = text


class _Signalled(BaseException):
    """Not a KeyboardInterrupt, which typer would swallow without a word."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Unwind on a signal, say how to go on, and exit with 128 plus its number."""
    advise("")
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    unwound = threading.Event()
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)

    def leave(number: int) -> None:
        # The escape shows the cursor again, which a progress bar hides.
        start = "\x1b[?25h\n" if stderr.isatty() else ""
        name = signal.Signals(number).name
        print(f"{start}Stopped by {name}. {_advice}".rstrip(), file=stderr)
        os._exit(128 + number)

    def unwind(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise _Signalled

    def watch() -> None:
        # Python runs a handler only between bytecodes, but writes to this socket at once.
        with ours:
            while byte := ours.recv(1):
                if byte[0] in _SIGNALS and not unwound.wait(_GRACE_S):
                    leave(byte[0])

    handlers = {number: signal.signal(number, unwind) for number in _SIGNALS}
    wakeup = signal.set_wakeup_fd(theirs.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        unwound.set()
        if received:
            leave(received[0])
        signal.set_wakeup_fd(wakeup)
        theirs.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)
