"""The embeddable agent, which wires the stages together."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from sketchmon.capture.frames import ETHERNET, FrameBlock
from sketchmon.capture.stream import Source
from sketchmon.config import Config
from sketchmon.errors import ConfigError, SketchmonError
from sketchmon.live.relay import Relay
from sketchmon.metrics.metrics import Sample
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.outputs.outputs import Outputs
from sketchmon.outputs.publisher import Publisher
from sketchmon.replay import FrameReader, Replay
from sketchmon.windows.alert import Alert
from sketchmon.windows.counts import Counts
from sketchmon.windows.rotation import Closed, Rotation
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from sketchmon.flows.from_columns import Addresses
    from sketchmon.live.capture import LiveCapture
    from sketchmon.metrics.registry import Registration
    from sketchmon.net.server import Server


class Agent:
    """Turns traffic into windows, alerts, metrics and snapshots. See docs/embedding.md.

    Traffic comes from `replay`, from the `feed_` methods, or from live interfaces between `start` and `stop`.
    Callbacks run on threads of their own, so one that raises or blocks harms nothing else.
    """

    def __init__(
        self,
        config: Config | None = None,
        *,
        on_window: Callable[[Window], object] | None = None,
        on_alert: Callable[[Alert], object] | None = None,
        registry: "CollectorRegistry | None" = None,
        extra_samples: Callable[[], Iterable[Sample]] = tuple,
    ) -> None:
        self.config = _checked(config or Config())
        self._publisher = Publisher(self.config, by_second=True)
        self._engine = self._publisher.engine
        self._extra_samples = extra_samples
        self._outputs = Outputs(self.config, self._publisher, on_window, on_alert)
        self._rotation = Rotation(self.config, self._engine.summary_plan())
        self._frames: FrameReader | None = None
        self._relay = Relay(self._engine)
        self._retired = Counts()  # of rotations that have been replaced
        self._control = threading.RLock()  # for the methods that take traffic, start, stop or reload
        self._publishing = threading.Lock()
        self._counting = threading.Lock()  # so that no scrape sees totals while a rotation is being replaced
        self._registration: Registration | None = None
        self._server = self._serve(self.config)
        if registry is not None:
            try:
                self._register(registry)
            except BaseException:
                self.close()
                raise

    def replay(self, sources: Replay | Source | Iterable[Source]) -> Iterator[Window]:
        """The windows of capture files, read as one stream. A `Replay` also paces them and lists their faults."""
        replay = sources if isinstance(sources, Replay) else Replay(sources)
        self._refuse_while_live()
        return self._replay(replay)

    def feed_frames(
        self,
        frames: Sequence[bytes] | bytes,
        times_ns: ArrayLike | None = None,
        *,
        link_type: ArrayLike = ETHERNET,
        lengths: ArrayLike | None = None,
    ) -> list[Window]:
        """Count raw frames, with their times (now by default) and wire lengths. Returns the windows that close."""
        frames = [bytes(frames)] if isinstance(frames, bytes | bytearray | memoryview) else frames
        return self._feed_block(FrameBlock.from_frames(frames, _or_now(times_ns), link_type, lengths))

    def feed_packets(self, packets: Iterable[Any]) -> list[Window]:
        """Count scapy packets. Returns the windows that close."""
        from sketchmon.capture.scapy_packets import block_of_packets

        return self._feed_block(block_of_packets(packets))

    def feed_flows(
        self,
        src_ip: "Addresses",
        dst_ip: "Addresses",
        *,
        packets: ArrayLike = 1,
        bytes: ArrayLike = 0,
        times_ns: ArrayLike | None = None,
        protocol: ArrayLike | None = None,
        src_port: ArrayLike | None = None,
        dst_port: ArrayLike | None = None,
        tcp_flags: ArrayLike | None = None,
        vlan: ArrayLike | None = None,
    ) -> list[Window]:
        """Count flow updates, given as columns or as one value for all rows. Returns the windows that close."""
        from sketchmon.flows.from_columns import updates_from_columns

        fields = {
            "protocol": protocol,
            "src_port": src_port,
            "dst_port": dst_port,
            "tcp_flags": tcp_flags,
            "vlan": vlan,
        }
        updates = updates_from_columns(src_ip, dst_ip, packets, bytes, _or_now(times_ns), **fields).in_time_order()
        return self._take(lambda: self._rotation.feed(updates))

    def advance(self, now_ns: int | None = None) -> list[Window]:
        """Let time pass without traffic, which closes windows and resolves alerts."""
        return self._take(lambda: self._rotation.advance(time.time_ns() if now_ns is None else now_ns))

    def flush(self) -> list[Window]:
        """What was fed has ended: close the open window, and let the callbacks catch up."""
        windows = self._take(lambda: self._rotation.finish())
        self._outputs.drain()
        return windows

    def start(self) -> Self:
        """Capture from `capture.interfaces` in the background."""
        with self._control:
            self._refuse_while_live()
            self._begin(self._open_live(self.config), time.time_ns())
        return self

    def stop(self) -> None:
        """End live capture. The open window is published, marked partial."""
        with self._control:
            self._end()
        self._outputs.drain()

    def reload(self, config: Config) -> None:
        """Take other settings, or raise and keep the present ones. Counters, alerts and baselines go on."""
        config = _checked(config)
        with self._control:
            old = self.config
            restart = (config.capture, config.window) != (old.capture, old.window)
            if self._registration:
                self._registration.check_name(config.sensor)
            apply_outputs = self._outputs.prepare(config)
            server = self._server if config.prometheus.listen == old.prometheus.listen else self._serve(config)
            try:
                apply_security = server.prepare_security(config.prometheus) if server else lambda: None
                successor = self._open_live(config) if restart and self._relay.capture else None
            except BaseException:
                if server and server is not self._server:
                    server.close()
                raise
            apply_security()
            from_ns = self._relay.end(has_successor=True) if successor else 0
            self._adopt(config, apply_outputs)
            if successor:
                self._begin(successor, from_ns)
            if self._server and server is not self._server:
                self._server.close()
            self._server = server

    @property
    def url(self) -> str | None:
        """Where the agent serves HTTP, if `prometheus.listen` is set."""
        return self._server.url if self._server else None

    @property
    def alerts(self) -> list[Alert]:
        """Those that are firing."""
        return list(self._engine.active)

    @property
    def totals(self) -> Counts:
        """Of all traffic so far, that of the open window included."""
        with self._counting:
            return self._retired + self._rotation.totals + self._relay.totals

    @property
    def problem(self) -> str | None:
        """Why live capture has stalled or failed, if it has."""
        live = self._relay.capture
        return live.problem if live else None

    @property
    def has_failed(self) -> bool:
        """Whether live capture has ended with an error, which only `stop` and `start` can cure."""
        live = self._relay.capture
        return bool(live and live.has_failed)

    def samples(self) -> Iterator[Sample]:
        """The present value of every metric."""
        from sketchmon.metrics.window_metrics import total_samples

        samples = [*total_samples(self.totals), *self._publisher.samples(), *self._outputs.samples()]
        samples += self._relay.samples()
        samples += self._extra_samples()
        return (sample.labelled(sensor=self.config.sensor) for sample in samples)

    def close(self) -> None:
        """Stop capturing and serving. What was fed and not flushed is published, marked partial."""
        with self._control:
            self._end()
            try:
                if self._rotation.is_open:
                    self._take(lambda: self._rotation.finish(partial=True))
            finally:
                self._outputs.close()
                if self._server:
                    self._server.close()
                if self._registration:
                    self._registration.close()
                self._server = self._registration = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind and not self._relay.capture:
            self._rotation.abandon()  # an update may have been cut short
        self.close()

    def _replay(self, replay: Replay) -> Iterator[Window]:
        self._outputs.delivery.is_replaying = True
        replay.tap = self._outputs.pcaps.keep_in_step
        try:
            yield from self._published(replay.closed(self.config, self._rotation))
        except BaseException:
            self._rotation.abandon()
            raise
        finally:
            self._outputs.delivery.is_replaying = False
        self._outputs.drain()
        self._outputs.delivery.drain()

    def _feed_block(self, block: FrameBlock) -> list[Window]:
        def feed() -> Iterator[Closed]:
            self._frames = self._frames or FrameReader(self.config.capture, self._outputs.pcaps.keep_in_step)
            return self._rotation.feed(self._frames.updates(block))

        return self._take(feed)

    def _take(self, closed: Callable[[], Iterable[Closed]]) -> list[Window]:
        with self._control:
            self._refuse_while_live()
            return list(self._published(closed()))

    def _published(self, closed: Iterable[Closed]) -> Iterator[Window]:
        for item in closed:
            yield from self._publish(item)

    def _publish(self, closed: Closed) -> list[Window]:
        if isinstance(closed, SecondSummary):
            with self._publishing:
                self._publisher.take_second(closed)
            return []
        closed.monitors.compact()
        self._outputs.snapshot(closed)
        with self._publishing:
            return self._publisher.take_window(closed)

    def _refuse_while_live(self) -> None:
        if self._relay.capture:
            raise SketchmonError("this agent is capturing live; stop it first, or use another agent")

    def _open_live(self, config: Config) -> "LiveCapture":
        from sketchmon.live.capture import LiveCapture

        if config.window.length == "all":
            raise ConfigError('window.length: "all" would never close a window in live capture')
        return LiveCapture(config, self._publish, self._outputs.pcaps.keep)

    def _begin(self, capture: "LiveCapture", from_ns: int) -> None:
        self._outputs.is_live = True
        self._relay.begin(capture, from_ns)

    def _end(self) -> None:
        self._relay.end()
        self._outputs.is_live = False

    def _adopt(self, config: Config, apply_outputs: Callable[[], None]) -> None:
        if config.window != self.config.window:
            if self._rotation.is_open:
                self._take(lambda: self._rotation.finish(partial=True))
            with self._counting:
                self._retired, self._rotation = self._retired + self._rotation.totals, Rotation(config)
        apply_outputs()
        if self._registration:
            self._registration.sensor = config.sensor
        with self._publishing:
            self._publisher.reconfigure(config)
        self.config, self._frames, plan = config, None, self._engine.summary_plan()
        self._rotation.reconfigure(config, plan)
        if self._relay.capture:
            self._relay.capture.reconfigure(config, plan)

    def _register(self, registry: "CollectorRegistry") -> None:
        from sketchmon.metrics.registry import Registration

        self._publisher.show()
        self._registration = Registration(registry, self.config.sensor, self.samples)

    def _serve(self, config: Config) -> "Server | None":
        if not config.prometheus.listen:
            return None
        from sketchmon.net.server import Server
        from sketchmon.web.routes import common_routes

        routes = common_routes(self._publisher.show(), self.samples, lambda: self.problem, self._unreadiness)
        return Server(config.prometheus.listen, routes, config.prometheus)

    def _unreadiness(self) -> str | None:
        live = self._relay.capture
        begun = live.has_begun if live else self._outputs.is_live or self.totals.packets > 0
        return None if begun else "capture has not begun"


def _checked(config: Config) -> Config:
    """Settings that were built in Python are parsed like a file's, and sketches too large to make are refused."""
    config = config.replace()
    MonitorSet(SketchSettings.of(config))
    return config


def _or_now(times_ns: ArrayLike | None) -> ArrayLike:
    return time.time_ns() if times_ns is None else times_ns
