"""The viewer's addresses. Each is fixed: none takes the name of a file."""

import json
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from anyio import CapacityLimiter, to_thread
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from gpukit.errors import InputError, Interruption
from gpukit.methods.statemap.page import explorer
from gpukit.methods.statemap.page.sections import title_of
from gpukit.progress import warn
from gpukit.report import render
from gpukit.view.answers import NO_SIGNAL, Answers
from gpukit.view.edits import MOST_SELECTED, Edits
from gpukit.view.guard import Fields
from gpukit.view.traces import MONTAGES

_PACKAGE = "gpukit.view"
_SLOTS = ("map", "lists", "timeline", "signal")
# More wait their turn, which bounds the memory. Edits have turns of their own.
_AT_ONCE = 3


@dataclass(frozen=True)
class Film:
    """A video whose first picture is at `offset` seconds of the run."""

    path: Path
    offset: float


def application(answers: Answers, edits: Edits, film: Film | None) -> Starlette:
    reading, writing = CapacityLimiter(_AT_ONCE), CapacityLimiter(1)

    def route(path: str, respond: Callable[[Fields], Response], method: str = "GET") -> Route:
        async def endpoint(request: Request) -> Response:
            try:
                given = (
                    request.query_params if method == "GET" else json.loads(await request.body())
                )
            except (ValueError, RecursionError, ClientDisconnect):
                return PlainTextResponse("An edit is a JSON object.", 400)
            turns = reading if method == "GET" else writing
            try:
                return await to_thread.run_sync(respond, Fields(given), limiter=turns)
            except (InputError, Interruption) as error:
                text = str(error).replace(str(answers.folder), answers.folder.name)
                return PlainTextResponse(text.encode(errors="replace"), 400)
            except OSError as error:
                warn(f"{error.filename or answers.folder}: {error.strerror or error}")
                return PlainTextResponse(f"A file cannot be used: {error.strerror}.", 503)

        return Route(path, endpoint, methods=[method])

    def api(answer: Callable[[Fields], object], method: str = "GET") -> Route:
        def respond(asked: Fields) -> Response:
            return Response(json.dumps(answer(asked), allow_nan=False), 200, {}, "application/json")

        return route(f"/api/{answer.__name__}", respond, method)

    def plotly(asked: Fields) -> Response:
        # The page asks for this once its first screen stands, so there is time to spare.
        threading.Thread(target=_prepare_search, args=[answers], daemon=True).start()
        return Response(explorer.plotly_source(), media_type="text/javascript")

    def video(asked: Fields) -> Response:
        if not (film and film.path.is_file()):
            return PlainTextResponse("There is no video.", 404)
        return FileResponse(film.path)

    questions = answers.traces, answers.frames, answers.spectrogram, answers.colouring
    changes = edits.mark, edits.unmark, edits.name, edits.export, edits.selection
    routes = [
        route("/", partial(_page, answers, edits, film)),
        route("/plotly.js", plotly),
        route("/video", video),
        *map(api, (*questions, answers.similar, edits.edits)),
        *(api(change, "POST") for change in changes),
    ]
    return Starlette(routes=routes)


def _prepare_search(answers: Answers) -> None:
    # A search meets the same error, and tells of it.
    with suppress(InputError, OSError):
        answers.index()


def _page(answers: Answers, edits: Edits, film: Film | None, asked: Fields) -> Response:
    s, signals = answers.run.summary, answers.signals
    data = explorer.page_data(answers.run, edits.states())
    data["shortest"] = min(4 / s.frame_rate, 0.1) if signals else 4 / s.frame_rate
    data["served"] = {
        "longestPage": signals.longest if signals else 60,
        "longestDetail": answers.longest_detail,
        "mostSelected": MOST_SELECTED,
        "noSignal": "" if signals else NO_SIGNAL if s.freqs else "Features have no raw signal.",
        "videoOffset": film and film.offset,
        "marks": edits.marks(),
    }
    slots = {name: render("slots.html", _PACKAGE, slot=name, montages=MONTAGES) for name in _SLOTS}
    more = render("scripts.html", _PACKAGE)
    page = render(
        "view.html",
        _PACKAGE,
        title=title_of(s.sources),
        style=render("page.css"),
        explorer=render("explorer.html", explorer.PACKAGE, slots=slots),
        scripts=render("scripts.html", explorer.PACKAGE, data=data, more=more.html, plotly=""),
    )
    return HTMLResponse(page.html.encode(errors="replace"))
