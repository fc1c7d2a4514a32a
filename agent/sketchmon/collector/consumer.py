"""Reads snapshots from NATS JetStream."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable, Iterator

import nats.errors
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from sketchmon.config.fleet import LANES, CollectorSettings
from sketchmon.fleet.jetstream import (
    FAILURES,
    OBJECT_HEADER,
    STREAM,
    TIMEOUT_S,
    connected,
    credentials,
    failure_text,
    object_store,
)
from sketchmon.fleet.protocol import CLOCK_HEADER, NotTaken
from sketchmon.metrics.metrics import Metric, Sample

ACK_WAIT_S, RETRY_S = 30, 1.0

CONNECTED = Metric("sketchmon_collector_nats_connected", "1 while the collector is reading from NATS.")
UNUSABLE = Metric("sketchmon_collector_nats_lost_total", "Snapshots from NATS that were refused for good, or gone.")

_log = logging.getLogger(__name__)


class Consumer:
    """Reads this collector's lanes until `close`. A message is acknowledged only once its snapshot is on disk."""

    def __init__(self, settings: CollectorSettings, take: Callable[[bytes, float | None], str]) -> None:
        self._settings, self._max_bytes, self._take = settings.nats, settings.max_body_size, take
        self._url = settings.nats.url or ""
        credentials(self._url, settings.nats)
        self._is_connected, self._lost, self._failure = False, 0, ""
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._keep_reading())
        self._thread = threading.Thread(target=self._run, name="sketchmon-nats", daemon=True)
        self._closing = False
        self._thread.start()

    def samples(self) -> Iterator[Sample]:
        yield CONNECTED(self._is_connected)
        yield UNUSABLE(self._lost)

    def close(self) -> None:
        self._closing = True
        while self._thread.is_alive():  # the library swallows a cancellation in places
            self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join(1)
        self._loop.close()

    def _run(self) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)
        self._loop.run_until_complete(self._loop.shutdown_default_executor())

    async def _keep_reading(self) -> None:
        while not self._closing:
            try:
                await self._read()
            except Exception as error:
                while isinstance(error, ExceptionGroup):
                    error = error.exceptions[0]
                if (failure := failure_text(self._url, error)) != self._failure and not self._closing:
                    _log.warning("cannot read from %s", failure, exc_info=not isinstance(error, FAILURES))
                self._failure = failure
            self._is_connected = False
            await asyncio.sleep(RETRY_S)

    async def _read(self) -> None:
        settings, turn = self._settings, asyncio.Lock()
        async with connected(self._url, settings, TIMEOUT_S) as (client, stream), asyncio.TaskGroup() as tasks:
            for group in dict.fromkeys(settings.groups):
                for lane in range(settings.member - 1, LANES, settings.members):
                    config = api.ConsumerConfig(ack_wait=ACK_WAIT_S, max_deliver=-1)
                    queue = await stream.pull_subscribe(f"sketchmon.{group}.{lane}", f"{group}-{lane}", STREAM, config)
                    tasks.create_task(self._read_lane(stream, queue, turn))
            self._is_connected, self._failure = True, ""
            while client.is_connected:
                await asyncio.sleep(RETRY_S / 4)
            raise ConnectionError("the connection was lost")

    async def _read_lane(
        self, stream: JetStreamContext, queue: JetStreamContext.PullSubscription, turn: asyncio.Lock
    ) -> None:
        while not self._closing:
            try:
                messages = await queue.fetch(1, timeout=TIMEOUT_S)
            except TimeoutError:
                await queue.consumer_info()  # fails if the server has lost the consumer, which is then made anew
                continue
            for message in messages:
                async with turn:  # one large snapshot in memory at a time
                    await self._handle(stream, message)

    async def _handle(self, stream: JetStreamContext, message: Msg) -> None:
        headers, skew = message.headers or {}, None
        name = headers.get(OBJECT_HEADER)
        with contextlib.suppress(KeyError, ValueError):  # against the broker's clock, since it may have waited there
            skew = float(headers[CLOCK_HEADER]) - message.metadata.timestamp.timestamp()
        try:
            data = await self._fetch(stream, name) if name else message.data
            await asyncio.to_thread(self._take, data, skew)
        except NotTaken as refusal:
            if not refusal.is_final:
                await message.nak(delay=5 * RETRY_S)
                return
            _log.error("%s: a snapshot is dropped: %s", message.subject, refusal)
            self._lost += 1
        await message.ack_sync(timeout=TIMEOUT_S)
        if name:
            with contextlib.suppress(nats.errors.Error):
                await (await object_store(stream)).delete(name)

    async def _fetch(self, stream: JetStreamContext, name: str) -> bytes:
        objects = await object_store(stream)
        try:
            if ((await objects.get_info(name)).size or 0) > self._max_bytes:
                raise NotTaken("too_large", "it is over fleet.collector.max_body_size")
            return (await asyncio.wait_for(objects.get(name), ACK_WAIT_S)).data or b""
        except (NotFoundError, nats.js.errors.ObjectDeletedError, nats.js.errors.DigestMismatchError):
            raise NotTaken("corrupt", "its object has expired, was taken before, or is damaged") from None
