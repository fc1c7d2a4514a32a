"""Hands one snapshot to a collector or a broker."""

import contextlib
import http.client
import ssl
import time
from collections.abc import Callable
from importlib.util import find_spec
from urllib.parse import urlsplit

from sketchmon.config.fleet import NATS_SCHEMES, FleetSettings
from sketchmon.errors import ConfigError
from sketchmon.fleet.protocol import CLOCK_HEADER, RESULT_HEADER, SNAPSHOTS_PATH, NotTaken
from sketchmon.net.client import connection_to, failure_text
from sketchmon.net.credentials import client_context, client_headers
from sketchmon.reports.units import printable

# Returns the result once the other side has the snapshot on disk, or raises NotTaken.
Transport = Callable[[bytes], str]

_MAX_ANSWER_BYTES = 1000


def open_transport(settings: FleetSettings, *, tell_clock: bool = False) -> Transport:
    """Raises ConfigError if the credentials cannot be used. Only a sensor's own clock is worth telling."""
    if urlsplit(settings.url or "").scheme in NATS_SCHEMES:
        require_nats()
        from sketchmon.fleet.jetstream import NatsTransport

        return NatsTransport(settings, tell_clock).send
    return _HttpTransport(settings, tell_clock).send


def require_nats() -> None:
    if find_spec("nats") is None:
        raise ConfigError('NATS needs an extra: pip install "sketchmon[nats]"')


class _HttpTransport:
    def __init__(self, settings: FleetSettings, tell_clock: bool) -> None:
        self._settings, self._tell_clock = settings, tell_clock
        url = urlsplit(settings.url or "")
        self._place, self._path = url.netloc, url.path.rstrip("/").removesuffix(SNAPSHOTS_PATH) + SNAPSHOTS_PATH
        self._is_secure = url.scheme == "https"
        self._credentials()

    def send(self, data: bytes) -> str:
        try:
            tls, headers = self._credentials()
            with connection_to(self._place, self._settings.timeout, tls) as connection:
                connection.connect()
                if self._tell_clock:
                    headers[CLOCK_HEADER] = f"{time.time():.3f}"
                with contextlib.suppress(BrokenPipeError, ConnectionResetError):  # a refusal may be waiting
                    connection.request("POST", self._path, data, headers)
                response = connection.getresponse()
                answer = response.read(_MAX_ANSWER_BYTES).decode(errors="replace").strip()
        except ConfigError as error:
            raise NotTaken("", str(error)) from None
        except (OSError, http.client.HTTPException) as error:
            raise NotTaken("", failure_text(self._place, error)) from None
        result = response.getheader(RESULT_HEADER, "")
        if 200 <= response.status < 300:
            return result or "stored"
        # Another server's error page might echo the request, and with it the token.
        cause = answer if result or response.getheader("Server") == "sketchmon" else response.reason
        raise NotTaken(result, f"{self._place} answered {response.status}: {printable(cause)}", response.status)

    def _credentials(self) -> tuple[ssl.SSLContext | None, dict[str, str]]:
        """The files are read for each snapshot, so that they can be replaced without a restart."""
        headers = {"Content-Type": "application/octet-stream"} | client_headers(self._settings)
        return client_context(self._settings) if self._is_secure else None, headers
