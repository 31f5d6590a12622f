"""Checks every request before a route sees it: its Host, its Origin, its token and its size."""

import ipaddress
import secrets
from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

#: This is room for a corrections file, or one decision on all rows, of several hundred thousand rows.
MAX_MEGABYTES = 32
_MAX_BYTES = MAX_MEGABYTES * 2**20
_TOO_LARGE = f"The request is larger than {MAX_MEGABYTES} MB. For a large file, use `apply --corrections`."
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _host_name(netloc: str) -> str | None:
    """Return the name in a ``Host`` header, without the port. An SSH tunnel may use another port than the server."""
    try:
        parts = urlsplit(f"//{netloc}")
        return parts.hostname if parts.netloc == netloc and "@" not in netloc and parts.port != 0 else None
    except ValueError:
        return None


def is_wildcard(host: str) -> bool:
    """Return whether ``host`` stands for every address of this machine, as 0.0.0.0 does."""
    try:
        return ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False


class Guard:
    """ASGI middleware that lets only the page itself in.

    The token is never a cookie, which a browser would also send to every other port of the same host.

    Args:
        app: The application to guard.
        token: The secret that a request must carry, as ``?token=`` or as a bearer token.
        hosts: The names that the server may be reached under, besides those of the loopback address.
    """

    def __init__(self, app: ASGIApp, token: str, hosts: Iterable[str] = ()) -> None:
        self.app, self.token = app, token
        self.hosts = {*_LOOPBACK_NAMES, *(host.lower() for host in hosts)}

    def _refusal(self, request: Request) -> tuple[int, str] | None:
        headers = request.headers
        host = headers.get("host", "")
        # A stranger's site can point its own name at this address, and would then count as the same origin.
        if _host_name(host) not in self.hosts:
            return 403, "This server does not answer to that host name. Start it with --allow-host NAME if it should."
        if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return 403, "Requests from other sites are refused."
        given = request.query_params.get("token") or headers.get("authorization", "").removeprefix("Bearer ")
        if not secrets.compare_digest(given.encode(errors="replace"), self.token.encode()):
            return (
                403,
                "The token is missing or out of date. Open the whole address that `lightning-lvo review` printed.",
            )
        length = headers.get("content-length", "0")
        return (413, _TOO_LARGE) if not length.isdecimal() or int(length) > _MAX_BYTES else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        size = 0

        async def receive_within_limit() -> Message:  # A body that is sent in chunks declares no length.
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > _MAX_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = self._refusal(Request(scope))
        app = self.app if refusal is None else PlainTextResponse(refusal[1], refusal[0])
        await app(scope, receive_within_limit, send_with_headers)
