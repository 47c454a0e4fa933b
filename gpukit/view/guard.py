"""Who may talk to the viewer, and how much they may say."""

import re
import secrets
from collections.abc import Mapping

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gpukit.engine.kinds import Number
from gpukit.errors import InputError

MOST_BODY_BYTES = 1 << 19
_MOST_QUERY_BYTES = 1 << 13
# Any port, since a tunnel may end at another.
_THIS_MACHINE = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'none'; connect-src 'self'; media-src 'self'; "
    "img-src data: blob:; style-src 'unsafe-inline'; script-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}


class Guard:
    """Passes on to `app` only requests that hold the token, and that no other site has sent.

    The token travels in the query, because a cookie would go to every port of this machine. Other
    users can read a browser's command line, so that gets the `ticket`, which works once.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app, self.token = app, secrets.token_urlsafe(32)
        self.ticket = secrets.token_urlsafe(32)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sealed(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._intercepted(Request(scope)) or self._app)(scope, receive, sealed)

    def _intercepted(self, request: Request) -> Response | None:
        headers = request.headers
        if not _THIS_MACHINE.fullmatch(host := ",".join(headers.getlist("host")).lower()):
            return PlainTextResponse("The viewer answers only as localhost or 127.0.0.1.", 403)
        if any(origin.lower() != f"http://{host}" for origin in headers.getlist("origin")):
            return PlainTextResponse("The viewer answers only its own page.", 403)
        if len(request.scope["query_string"]) > _MOST_QUERY_BYTES:
            return PlainTextResponse("The address is too long.", 414)
        offered = request.query_params.get("token", "").encode(errors="replace")
        if secrets.compare_digest(offered, self.ticket.encode()):
            self.ticket = secrets.token_urlsafe(32)
            return RedirectResponse(f"/?token={self.token}", 303)
        if not secrets.compare_digest(offered, self.token.encode()):
            return PlainTextResponse("Open the whole address that the viewer printed.", 403)
        length = headers.get("content-length", "0")
        if "transfer-encoding" in headers or not 0 <= int(length) <= MOST_BODY_BYTES:
            return PlainTextResponse(
                f"An edit states its size: {MOST_BODY_BYTES} bytes at most.", 413
            )
        return None


class Fields:
    """The query or the body of a request. A value that is not as expected is an InputError."""

    def __init__(self, values: object) -> None:
        if not isinstance(values, Mapping):
            raise InputError("An edit is a JSON object.")
        self.values = values

    def number(self, name: str, kind: Number, default: float | None = None) -> float:
        if (value := self.values.get(name, "")) == "" and default is not None:
            return default
        try:
            return kind.check(float(value) if isinstance(value, str) else value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"The {name} must be {kind.wanted}.") from None

    def text(self, name: str, default: str = "") -> str:
        if not isinstance(value := self.values.get(name, default), str):
            raise InputError(f"The {name} must be text.")
        return value
