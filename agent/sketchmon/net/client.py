"""What our HTTP clients share. None follows a redirect or uses a proxy, so credentials go only where they are sent."""

import ssl
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection


def connection_to(place: str, timeout: float, tls: ssl.SSLContext | None) -> "closing[HTTPConnection]":
    if tls:
        return closing(HTTPSConnection(place, timeout=timeout, context=tls))
    return closing(HTTPConnection(place, timeout=timeout))


def failure_text(place: str, error: OSError | HTTPException) -> str:
    """An HTTPException's own text would quote the answer, which may echo the request."""
    if isinstance(error, OSError):
        return f"cannot reach {place}: {error.strerror or error}"
    return f"{place} does not answer in HTTP"
