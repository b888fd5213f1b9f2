"""Lets through only the requests that the page itself makes.

Any web site can make a browser call a port on loopback, and can point its own name there. The
browser still tells the truth in ``Host``, ``Origin`` and ``Sec-Fetch-Site``.
"""

import re
from http import HTTPStatus

import attrs
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from thzstack.app.limits import MAX_UPLOAD_BYTES, MEGABYTE, UPLOAD_LIMIT

# Any port, since a tunnel may give the page another.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")
# The browser counts the files alone, and wraps each in a few lines.
_MAX_REQUEST_BYTES = MAX_UPLOAD_BYTES + MEGABYTE
# The browser then loads nothing from elsewhere. Vue compiles its templates, and so needs eval.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; font-src 'self' data:; "
    "connect-src 'self' ws://{host}; object-src 'none'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)


def refusal(scope: Scope) -> tuple[HTTPStatus, str] | None:
    """Return the HTTP status and the reason for refusing a request, or None to let it in.

    A request or a websocket is refused if its host is not this computer, if another site sent it,
    or if its size is unstated or too large.
    """
    headers = Headers(scope=scope)
    hosts, origins = headers.getlist("host"), headers.getlist("origin")
    if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
        return HTTPStatus.FORBIDDEN, "Open the page at the address that `thzstack app` printed."
    only_reads = scope.get("method") in ("GET", "HEAD")
    is_origin_allowed = origins == [f"http://{hosts[0]}"] or (only_reads and not origins)
    is_from_another_site = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    follows_a_link = headers.get("sec-fetch-dest") == "document"
    if not is_origin_allowed or (is_from_another_site and not follows_a_link):
        return HTTPStatus.FORBIDDEN, "The page takes no requests from another origin."
    size = headers.get("content-length", "0")
    if "transfer-encoding" in headers or not size.isdecimal():
        return HTTPStatus.LENGTH_REQUIRED, "An upload must state its size."
    if int(size) > _MAX_REQUEST_BYTES:
        return HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"The page takes up to {UPLOAD_LIMIT}."
    return None


@attrs.frozen
class Guard:
    """Wraps the whole application, so that no route lies outside it."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass one request or websocket on to the application, or refuse it."""

        async def send_with_policy(message: Message) -> None:
            """Send part of a response, with the content security policy among its headers."""
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["content-security-policy"] = _POLICY.format(
                    host=Headers(scope=scope)["host"]
                )
                headers["x-content-type-options"] = "nosniff"
            await send(message)

        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
        elif (refused := refusal(scope)) is None:
            await self.app(scope, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before it is accepted, this gives a 403
        else:
            status, reason = refused
            await PlainTextResponse(reason, status)(scope, receive, send)
