"""A viewer that is listening: on this machine's loopback address, and nowhere else."""

import os
import socket
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import uvicorn

from gpukit.engine.kinds import whole
from gpukit.errors import InputError
from gpukit.methods.statemap.results import require_ended
from gpukit.progress import warn
from gpukit.report import render
from gpukit.store.folder import Folder, Record
from gpukit.view.answers import TIME, Answers
from gpukit.view.edits import Edits
from gpukit.view.guard import Fields, Guard
from gpukit.view.recordings import find_recordings
from gpukit.view.routes import Film, application
from gpukit.view.traces import Signals

if TYPE_CHECKING:
    import pandas

_LOOPBACK, _CONNECTIONS = "127.0.0.1", 128


class Viewer:
    """A running viewer, made by `Result.view`. It shows itself in a notebook.

    It serves until `close` is called, its ``with`` block ends, or the program does.
    """

    def __init__(
        self,
        folder: Folder,
        recording: object,
        reading: Record,
        port: int,
        video: str | os.PathLike[str] | None,
        video_offset: float,
        kept: object = None,
    ) -> None:
        given = Fields({"port": port, "video's offset": video_offset})
        film = _film(video, given.number("video's offset", TIME))
        port = int(given.number("port", whole(0, 65_535)))
        require_ended(folder)
        answers = Answers(folder, _signals(folder, recording, reading))
        self._edits, self._kept = Edits(answers), kept
        self._guard = Guard(application(answers, self._edits, film))
        try:
            listener = socket.create_server((_LOOPBACK, port), backlog=_CONNECTIONS)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise InputError(f"Port {port} cannot be used: {cause}. Choose another.") from error
        self._port = listener.getsockname()[1]
        config = uvicorn.Config(
            self._guard, http="h11", ws="none", loop="asyncio", lifespan="off", log_config=None,
            log_level="error", access_log=False, proxy_headers=False, server_header=False,
            limit_concurrency=_CONNECTIONS, timeout_graceful_shutdown=2,
        )  # fmt: skip
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=[[listener]], daemon=True)
        self._thread.start()

    @property
    def url(self) -> str:
        """The address, with the token that opens it."""
        return self._address(self._guard.token)

    def _address(self, token: str) -> str:
        return f"http://{_LOOPBACK}:{self._port}/?token={token}"

    @property
    def selection(self) -> "pandas.DataFrame":
        """What was last selected in the page: a row for each `start` and `duration`, in seconds."""
        import pandas

        return pandas.DataFrame(self._edits.selected, columns=["start", "duration"], dtype=float)

    def close(self) -> None:
        """Stop serving. Edits are saved already.

        Examples
        --------
        >>> table = np.random.default_rng(0).random((100, 5))
        >>> gpukit.run(features=table, sigma=2, report=False).view().close()
        """
        self._server.should_exit = True
        self._thread.join()

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<gpukit viewer at {self.url}>"

    def _repr_html_(self) -> str:
        return render("frame.html", "gpukit.view", url=self.url).html


def attend(viewer: Viewer, browser: bool) -> None:
    """Serve until the program is stopped, and open a `browser` on the page."""
    if browser:
        import webbrowser

        once = viewer._address(viewer._guard.ticket)
        threading.Thread(target=webbrowser.open, args=[once], daemon=True).start()
    with viewer:
        # In short waits, since Windows does not interrupt a long one.
        while viewer._thread.is_alive():
            viewer._thread.join(0.5)


def _film(video: str | os.PathLike[str] | None, offset: float) -> Film | None:
    if video is None:
        if offset:
            raise InputError("An offset is that of a video, so it needs --video FILE.")
        return None
    if not (path := Path(video).expanduser().absolute()).is_file():
        raise InputError(f"The video {path} does not exist.")
    return Film(path, offset)


def _signals(folder: Folder, recording: object, reading: Record) -> Signals | None:
    """A recording that was named must be the run's. One that is only remembered may be gone."""
    try:
        return Signals(find_recordings(folder, recording, reading))
    except InputError as error:
        if recording is not None or reading:
            raise
        if folder.read_json("run.json")["inputs"].get("sfreq"):
            warn(f"{error} There are no traces until --recording names the files.")
        return None
