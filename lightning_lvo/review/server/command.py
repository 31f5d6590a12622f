"""Starts the server, prints its address, and opens the page."""

import os
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import suppress

import psutil
import uvicorn

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.advice import quoted
from lightning_lvo.review.server.app import make_app
from lightning_lvo.review.server.guards import Guard, is_wildcard
from lightning_lvo.review.server.session import Session

LOOPBACK = "127.0.0.1"
#: The port that is tried first. One that stays the same lets a tunnel outlive the server.
USUAL_PORT = 8765
# Saving a decision makes dozens of system calls, and after each waits this long for the thread that scores the rows.
_SWITCH_SECONDS = 0.0005


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with suppress(OSError):
            return socket.create_server((host, USUAL_PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except (OSError, OverflowError) as error:
        raise RecordError(f"Cannot listen on {host}, port {port or 0}: {error}. Check --host and --port.") from None


def _own_names() -> list[str]:
    """Return this machine's name, and the addresses of its network interfaces."""
    addresses = (one for interface in psutil.net_if_addrs().values() for one in interface)
    return [
        socket.gethostname(),
        *(one.address for one in addresses if one.family in (socket.AF_INET, socket.AF_INET6)),
    ]


def _has_screen() -> bool:
    """Return whether a browser would open in a window. Without one, ``webbrowser`` takes over the terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


class ReviewServer:
    """A server that listens from the moment it is made, and answers while :meth:`run` runs.

    Args:
        session: The log under review.
        host: The address to listen on.
        port: The port, or 0 for any free one. By default it is ``USUAL_PORT`` if that is free.
        allowed_hosts: Further names that the server is reached under, as through a proxy.

    Attributes:
        address: The page's URL, with the token.
    """

    def __init__(
        self, session: Session, host: str = LOOPBACK, port: int | None = None, allowed_hosts: Sequence[str] = ()
    ) -> None:
        self.session, self.host = session, host
        token = secrets.token_urlsafe(24)
        app = Guard(make_app(session), token, [*allowed_hosts, *(_own_names() if is_wildcard(host) else [host])])
        self._socket = _listen(host, port)
        # asyncio sets this only on sockets that it made itself. Without it, an answer can wait 40 ms for an ACK.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = self._socket.getsockname()[1]
        name = socket.gethostname() if is_wildcard(host) else f"[{host}]" if ":" in host else host
        self.address = f"http://{name}:{self.port}/?token={token}"
        # The access log would print the token.
        config = uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        self._server = uvicorn.Server(config)

    def greeting(self) -> list[str]:
        """Return the lines that tell the user where the page is."""
        lines = [f"Review at {self.address}", f"Decisions are saved in {self.session.decisions.path}. Ctrl-C stops."]
        if self.host not in (LOOPBACK, "localhost", "::1"):
            lines.append("Other machines can reach it, and nothing is encrypted. An SSH tunnel is safer.")
        elif "SSH_CONNECTION" in os.environ:
            lines.append(f"On your own machine, first run: ssh -N -L {self.port}:{LOOPBACK}:{self.port} THIS_MACHINE")
        return lines

    def farewell(self) -> str:
        """Return the line that tells the user what was saved, and what to do next."""
        decisions = self.session.decisions
        count = sum(len(decisions.codes(name)) for name in self.session.splits)
        if not count:
            return "Stopped. Nothing has been decided yet."
        apply = f"lightning-lvo apply {quoted(decisions.path.parent)} -o {quoted(self.session.output_name)}"
        return f"Stopped. {count:,} decision(s) are saved. To write the fixed dataset, run: {apply}"

    def open_browser(self) -> None:
        """Open the page in the user's browser, if there is a screen."""
        if _has_screen():
            threading.Thread(target=webbrowser.open, args=[self.address], daemon=True).start()

    def run(self) -> None:
        """Answer requests until Ctrl-C is pressed or :meth:`stop` is called."""
        usual_interval = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        with self._socket, suppress(KeyboardInterrupt):
            self._server.run([self._socket])
        sys.setswitchinterval(usual_interval)
        self.session.close()

    def stop(self) -> None:
        """Make :meth:`run` return. Any thread may call it."""
        self._server.should_exit = True
