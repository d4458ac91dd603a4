"""What stands between the network and the workbench, for pages and WebSockets alike.

Listening on loopback is not enough: any web page that the user has open can send requests there, or point
its own name there. So the Host must be a loopback name, and the Origin, where there is one, the workbench.
"""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_UPLOAD = 100_000_000  # bytes in a file

_ENVELOPE = 10_000  # what a form adds to a file
_LOOPBACK = r"(?:localhost|127\.0\.0\.1|\[::1\])(:[0-9]{1,5})?"
_HEADERS = {
    # Vue compiles its templates in the page, and so needs inline scripts and eval.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval'; "
    "img-src 'self' data:; font-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


def refusal(headers: Headers) -> tuple[int, str] | None:
    """The status and the reason with which a request is refused, if it is."""
    host = re.fullmatch(_LOOPBACK, ",".join(headers.getlist("host")).lower())
    if host is None:
        return 403, "The workbench answers only at 127.0.0.1 or localhost."
    origins = [re.fullmatch(f"http://{_LOOPBACK}", origin.lower()) for origin in headers.getlist("origin")]
    # A link from elsewhere may open the workbench, but no other site may load it as a part of itself.
    embedded = (
        headers.get("sec-fetch-site") in ("cross-site", "same-site")
        and headers.get("sec-fetch-dest") != "document"
    )
    if embedded or any(origin is None or origin[1] != host[1] for origin in origins):
        return 403, "The workbench answers only its own page."
    length = headers.get("content-length", "0")
    if "transfer-encoding" in headers or not re.fullmatch("[0-9]{1,20}", length):
        return 411, "An upload must state its length."
    if int(length) > MOST_UPLOAD + _ENVELOPE:
        return 413, f"An upload may hold at most {MOST_UPLOAD // 10**6} MB."
    return None


def guarded(app: ASGIApp) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refused = None if scope["type"] == "lifespan" else refusal(Headers(scope=scope))
        if refused is None:
            await app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse(refused[1], refused[0])(scope, receive, send)

    return guard
