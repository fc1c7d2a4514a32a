"""Where Cheroot's connections would let one client hold up the others, or fill the memory."""

import contextlib
import math
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

from cheroot import server

REQUEST_S = 120.0  # for the headers and the body
DISCARD_S = 2.0
HAS_CERTIFICATE = "sketchmon.has_certificate"  # in the WSGI environment


class _TimedReader(socket.SocketIO):
    """Keeps the time below the buffer, whose reads last for as long as a byte comes now and then."""

    deadline = math.inf

    def readinto(self, buffer: Any) -> int | None:
        if time.monotonic() > self.deadline:
            raise TimeoutError("timed out")  # the words that Cheroot answers with status 408
        return super().readinto(buffer)


class _Request(server.HTTPRequest):
    def send_headers(self) -> None:
        """Cheroot would read the body of a refused request into memory, whatever its size."""
        body: Any = self.rfile
        if getattr(body, "remaining", 0) or self.chunked_read:
            self.close_connection = True
            # Closing with bytes unread resets the connection, and the client would never see the refusal.
            self.conn.rfile.raw.deadline = time.monotonic() + DISCARD_S
            with contextlib.suppress(OSError):
                while getattr(body, "remaining", 0) and body.read(1 << 16):
                    pass
        super().send_headers()


def connection_class(tls: Callable[[], ssl.SSLContext | None]) -> type[server.HTTPConnection]:
    """Shakes hands on a worker's thread. Cheroot's own TLS does so on the one thread that accepts connections."""

    class Connection(server.HTTPConnection):
        RequestHandlerClass = _Request

        def __init__(self, owner: Any, sock: Any, makefile: Any) -> None:
            context = tls()
            self._needs_handshake = context is not None
            if context:
                # A connection that was reset at once cannot be wrapped, and then fails its handshake.
                with contextlib.suppress(OSError):
                    sock = context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            super().__init__(owner, sock, makefile)
            self.rfile.raw.__class__ = _TimedReader  # Cheroot has no way to choose it

        def communicate(self) -> bool:
            self.rfile.raw.deadline = time.monotonic() + REQUEST_S
            if self._needs_handshake:
                if not isinstance(self.socket, ssl.SSLSocket):
                    return False
                try:
                    self.socket.do_handshake()
                except OSError:
                    return False
                self._needs_handshake = False
                self.ssl_env = {HAS_CERTIFICATE: bool(self.socket.getpeercert())}
            return bool(super().communicate())  # type: ignore[no-untyped-call]

    return Connection
