"""NATS JetStream as the transport: a work queue with a subject for each group of sensors and lane of windows."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError
from nats.js.object_store import ObjectStore

from sketchmon.config.fleet import LANES, FleetSettings
from sketchmon.config.security import ClientSecurity
from sketchmon.errors import ConfigError
from sketchmon.fleet.protocol import CLOCK_HEADER, NotTaken
from sketchmon.net.credentials import client_context, read_tokens
from sketchmon.snapshots import snapshot

STREAM, OBJECTS = "SKETCHMON", "sketchmon"
OBJECT_HEADER = "Sketchmon-Object"  # names a snapshot that is too large for a message
OBJECT_LIFE_S = 7 * 86400  # which also clears away those whose sender died before it named them
TIMEOUT_S = 10.0
_HEADER_ROOM = 512
FAILURES = (OSError, nats.errors.Error, ConfigError)


def lane_of(header: snapshot.Header) -> int:
    """The same for all sensors' snapshots of one window, which so has one owner."""
    return header.start_ns // max(header.end_ns - header.start_ns, 1) % LANES


def credentials(url: str, security: ClientSecurity) -> dict[str, Any]:
    is_secure = urlsplit(url).scheme == "tls" or security.ca_file or security.cert_file
    return {
        "token": read_tokens(security.token_file)[0] if security.token_file else None,
        "tls": client_context(security) if is_secure else None,
    }


@contextlib.asynccontextmanager
async def connected(
    url: str, security: ClientSecurity, timeout: float
) -> AsyncIterator[tuple[Client, JetStreamContext]]:
    """Whoever comes first makes the stream. One that exists is left as it is, with its replicas and limits."""
    errors: list[Exception] = []

    async def note(error: Exception) -> None:
        errors[:] = [error]

    client = Client()
    try:
        try:
            await client.connect(
                url,
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                **credentials(url, security),
            )
        except nats.errors.NoServersError as error:
            raise (errors or [error])[0] from None
        stream = client.jetstream(timeout=timeout)
        try:
            await stream.stream_info(STREAM)
        except NotFoundError:
            queue = {"retention": api.RetentionPolicy.WORK_QUEUE, "discard": api.DiscardPolicy.NEW}
            await stream.add_stream(name=STREAM, subjects=["sketchmon.*.*"], **queue)  # type: ignore[arg-type]
        yield client, stream
    finally:
        with contextlib.suppress(Exception):  # it may never have connected
            await client.close()


async def object_store(stream: JetStreamContext) -> ObjectStore:
    try:
        return await stream.object_store(OBJECTS)
    except NotFoundError:
        return await stream.create_object_store(OBJECTS, ttl=OBJECT_LIFE_S)


def failure_text(url: str, error: BaseException) -> str:
    return f"{urlsplit(url).netloc}: {getattr(error, 'strerror', None) or str(error) or 'timed out'}"


class NatsTransport:
    def __init__(self, settings: FleetSettings, tell_clock: bool) -> None:
        self._settings, self._url, self._tell_clock = settings, settings.url or "", tell_clock
        credentials(self._url, settings)

    def send(self, data: bytes) -> str:
        try:
            asyncio.run(asyncio.wait_for(self._publish(data), self._settings.timeout))
        except FAILURES as error:
            raise NotTaken("", f"cannot publish to {failure_text(self._url, error)}") from None
        return "stored"

    async def _publish(self, data: bytes) -> None:
        subject = f"sketchmon.{self._settings.group}.{lane_of(snapshot.read_header(data))}"
        async with connected(self._url, self._settings, min(TIMEOUT_S, self._settings.timeout)) as (client, stream):
            headers = {}
            if len(data) + _HEADER_ROOM > client.max_payload:
                headers[OBJECT_HEADER] = name = uuid.uuid4().hex
                options = api.ObjectMetaOptions(max_chunk_size=min(128 << 10, client.max_payload - _HEADER_ROOM))
                await (await object_store(stream)).put(name, data, api.ObjectMeta(name=name, options=options))
                data = b""
            if self._tell_clock:
                headers[CLOCK_HEADER] = f"{time.time():.3f}"
            await stream.publish(subject, data, headers=headers or None)
