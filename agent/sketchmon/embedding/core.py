"""The inside of an `Agent`: its stages, how they are wired, and the order in which they start, change and end."""

import threading
import time
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from sketchmon.capture.frames import FrameBlock
from sketchmon.config import Config
from sketchmon.config.settings import ConfigSource, config_of
from sketchmon.embedding.batches import Batches
from sketchmon.embedding.exposure import Exposure
from sketchmon.embedding.lifetime import Lifetime
from sketchmon.embedding.readers import WindowReaders
from sketchmon.embedding.replaying import Replaying
from sketchmon.errors import ConfigError, SketchmonError
from sketchmon.flows.exporter_clocks import ExporterClocks
from sketchmon.flows.updates import FlowUpdates
from sketchmon.live.relay import Relay
from sketchmon.logs import logger
from sketchmon.metrics.metrics import Sample
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.outputs.callbacks import Callback, running_loop
from sketchmon.outputs.outputs import Outputs
from sketchmon.outputs.publisher import Publisher
from sketchmon.replay import FrameReader, Replay
from sketchmon.windows.alert import Alert
from sketchmon.windows.counts import Counts
from sketchmon.windows.held_totals import HeldTotals
from sketchmon.windows.rotation import Rotation
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from sketchmon.live.capture import LiveCapture

_LOGGER = "sketchmon.agent"


class AgentCore:
    """Does the work of one `Agent`, whose docstrings say what callers may rely on.

    Traffic that is fed or replayed is counted by `_rotation`; live capture has its own workers, behind `_relay`. Either
    way, closed windows go through `_batches` to the rules (`_publisher`) and on to `_outputs`.
    """

    def __init__(
        self,
        config: ConfigSource | None,
        on_window: Callable[[Window], object] | None,
        on_alert: Callable[[Alert], object] | None,
        extra_samples: Callable[[], Iterable[Sample]],
        max_unreturned: int,
    ) -> None:
        self.config = _checked(config)
        on_window = None if on_window is None else Callback("on_window", on_window)
        on_alert = None if on_alert is None else Callback("on_alert", on_alert)
        self._callbacks = [each for each in (on_window, on_alert) if isinstance(each, Callback)]
        self._publisher = Publisher(self.config, by_second=True)
        self._engine = self._publisher.engine
        self._extra_samples = extra_samples
        self._rotation = Rotation(self.config, self._engine.summary_plan())
        self._clocks = ExporterClocks()
        self._fed_until_ns: int | None = None  # the latest time in the last batch that was fed
        self._frames: FrameReader | None = None
        self._retired = Counts()  # of rotations that have been replaced
        self._held = HeldTotals()  # as of the end of the last batch
        self._counting = threading.Lock()  # so that no scrape sees totals while a rotation is being replaced
        self._outputs = Outputs(self.config, self._publisher, on_window, on_alert)
        self._readers = WindowReaders()
        self._publisher.window_listeners.append(self._readers.put)
        self._relay = Relay(self._engine, self._outputs.own_addresses)
        self._batches = Batches(
            self._publisher, self._outputs, max_unreturned, self._relay.count_discarded, self._note_held
        )
        self._replaying = Replaying(self._batches, self._outputs, self._claim_for_replay)

    def open(
        self,
        registry: "CollectorRegistry | None",
        samples: Callable[[], Iterator[Sample]],
        ill_health: Callable[[], str | None],
    ) -> None:
        """Begins to serve. The two functions are the Agent's own, so that what a subclass overrides is served."""
        self._exposure = Exposure(self._outputs, samples, ill_health, self._unreadiness)
        self._lifetime = Lifetime(self.close_at_exit, self._survives_fork)
        try:
            self._lifetime.use()
            self._exposure.open(self.config, registry)
        except BaseException:
            self._close(in_haste=True)
            raise

    @property
    def live(self) -> "LiveCapture | None":
        """The live capture, between `start` and `stop`."""
        return self._relay.capture

    @property
    def url(self) -> str | None:
        return self._exposure.url

    @property
    def alerts(self) -> list[Alert]:
        return list(self._engine.active)

    @property
    def totals(self) -> Counts:
        with self._counting:
            return self._retired + self._held.or_later(self._rotation.totals) + self._relay.totals

    @property
    def problem(self) -> str | None:
        return live.problem if (live := self.live) else None

    @property
    def output_problem(self) -> str | None:
        return self._outputs.problem

    def samples(self) -> Iterator[Sample]:
        from sketchmon.metrics.window_metrics import total_samples

        samples = [*total_samples(self.totals), *self._publisher.samples(), *self._outputs.samples()]
        samples += self._relay.samples()
        samples += self._replaying.samples()
        samples += self._readers.samples()
        samples += self._extra_samples()
        return (sample.labelled(sensor=self.config.sensor) for sample in samples)

    def replay(self, replay: Replay) -> Generator[Window, None, None]:
        """Refuses at once if the agent is live. Nothing is read until the first window is asked for."""
        self._lifetime.use()
        self._refuse_while_live()
        return self._replaying.windows(replay)

    def coming_windows(self) -> AsyncIterator[Window]:
        """Each window that closes from now on, for a task on the running event loop."""
        from sketchmon.embedding.streams import WindowStream

        self._lifetime.use()
        stream = WindowStream()
        self._readers.add(stream)
        return stream

    def feed_block(self, block: FrameBlock, *, has_more: bool = False) -> list[Window]:
        """Filters, decodes and counts frames. With `has_more`, an output's error is left for a later block."""

        def begin() -> None:
            self._frames = self._frames or FrameReader(self.config.capture, self._outputs.keep_frames)
            self._begin_feeding(self._frames.updates(block))

        return self._take(begin, has_more=has_more)

    def feed_blocks(self, blocks: Iterable[FrameBlock]) -> list[Window]:
        """Counts blocks as one batch: an output's error is raised only after the last."""
        windows: list[Window] = []
        is_overdue = self._batches.is_overdue
        try:
            for block in blocks:
                windows += self.feed_block(block, has_more=True)
            if not is_overdue:
                self._batches.raise_failure()
        except BaseException:
            with self._batches.control:
                self._batches.unreturned[:0] = windows
            raise
        return windows

    def feed_updates(self, updates: FlowUpdates) -> list[Window]:
        return self._take(lambda: self._begin_feeding(updates))

    def feed_records(self, updates: FlowUpdates) -> list[Window]:
        """As `feed_updates`, for flow records whose times may be by their exporters' clocks."""
        return self._take(lambda: self._begin_feeding(self._clocks.aligned(updates)))

    def advance(self, time_ns: int) -> list[Window]:
        def begin() -> None:
            self._clocks.advance(time_ns)
            self._batches.backlog.begin(self._rotation, self._rotation.advance(time_ns))

        return self._take(begin)

    def flush(self) -> list[Window]:
        def finish() -> None:
            self._clocks = ExporterClocks()
            # The one window for all would close again, empty, in a call that is only meant to fetch it.
            if self.config.window.length != "all" or self._rotation.is_open or not self._batches.unreturned:
                self._batches.backlog.begin(self._rotation, self._rotation.finish())

        return self._take(finish, drain=True)

    def start(self) -> None:
        with self._between_batches():
            self._refuse_while_busy()
            capture = self._open_live(self.config)
            self._resume_state()
            self._begin_live(capture, time.time_ns())

    def stop(self) -> None:
        if self._lifetime.is_parents:
            return
        with self._batches.control:
            self._end_live()
        self._readers.end()
        self._outputs.drain()

    def reload(self, config: ConfigSource) -> None:
        """All that can fail is prepared first, so that an error leaves the present settings whole."""
        config = _checked(config)
        with self._between_batches():
            old = self.config
            if self._replaying.is_under_way and _window_settings(config) != _window_settings(old):
                raise ConfigError("window: cannot change during a replay")
            restart = _live_settings(config) != _live_settings(old)
            self._exposure.check_name(config.sensor)
            apply_outputs = self._outputs.prepare(config)
            with self._exposure.changing(old, config):
                successor = self._open_live(config) if restart and self._relay.capture else None
            from_ns = self._relay.end(has_successor=True) if successor else 0
            try:
                self._adopt(config, apply_outputs)
            finally:  # the old capture has ended, whatever became of the outputs
                if successor:
                    self._begin_live(successor, from_ns)

    def close(self) -> None:
        if not self._lifetime.is_parents:
            self._close(in_haste=False)
            self._batches.raise_failure()

    def close_after(self, kind: type[BaseException], error: BaseException | None) -> None:
        """Closes because the caller's own code has raised. It discards the window that was being fed."""
        if self._lifetime.is_parents:
            return
        if error is not self._batches.raised and not self._relay.capture:
            with self._batches.control:
                self._batches.backlog.abandon()
                self._rotation.abandon()  # an update may have been cut short
        self._close(in_haste=not issubclass(kind, Exception))  # Ctrl-C does not wait for callbacks
        if failure := self._outputs.failures.take_error():  # raising it would hide the caller's own error
            logger(_LOGGER).info("an output failed: %s", failure)

    def close_at_exit(self) -> None:
        """Closes without waiting long for callbacks. Nobody is left to catch an output's error, so it is logged."""
        self._close(in_haste=True)
        if failure := self._outputs.failures.take_error():
            logger(_LOGGER).error("an output failed: %s", failure)

    def move_callbacks_to_running_loop(self) -> None:
        for callback in self._callbacks:
            callback.loop = running_loop()

    def _survives_fork(self) -> bool:
        """Runs in a forked child, and says whether it may go on with its copy of the agent.

        It may if no thread was at work in it, and no part of it needs a lasting thread, since threads are not copied.
        """
        has_threads = self.url or self._relay.capture or self.config.fleet.url or self.config.alerts.alertmanager.urls
        self._readers.forget()
        self._counting = threading.Lock()
        return not (has_threads or self._outputs.keeper) and self._batches.is_free

    def _close(self, *, in_haste: bool) -> None:
        """Ends every part, even if one of them raises. `in_haste` gives the callbacks only a short time."""
        try:
            with self._between_batches():
                self._end_live()
                if self._replaying.is_under_way:
                    self._replaying.cancel()
                else:
                    # The rest of the window is not calm but unseen, and a successor will take the alerts up.
                    self._engine.cut_ns = self._fed_until_ns if self._outputs.keeper else None
                    self._cut_open_window()
                    self._engine.cut_ns = None
                with self._batches.publishing:
                    self._outputs.close_state()
        except KeyboardInterrupt:
            in_haste = True
            raise
        finally:
            try:
                self._outputs.close(in_haste=in_haste)  # with no lock held, since a callback may call the agent
            finally:
                with self._batches.control:
                    close_exposure = self._exposure.detach()
                close_exposure()
                self._readers.end()
                self._lifetime.end()
                for callback in self._callbacks:
                    callback.close()

    def _claim_for_replay(self) -> tuple[Config, Rotation]:
        """What a replay counts with. Live capture may have been started since the replay was made."""
        self._refuse_while_live()
        return self.config, self._rotation

    def _begin_feeding(self, updates: FlowUpdates) -> None:
        if updates.has_deletions and self.config.model != "turnstile":  # refused whole, so no window is partial
            raise SketchmonError('a negative update needs the setting "model: turnstile"')
        span = updates.time_range_ns if len(updates) else None
        if span:
            self._fed_until_ns = span[1] + 1
        self._batches.backlog.begin(self._rotation, self._rotation.feed(updates), span)

    def _take(self, begin: Callable[[], None], *, drain: bool = False, has_more: bool = False) -> list[Window]:
        """Counts the batch that `begin` puts in the backlog, and returns the windows that it closes."""

        def begin_if_free() -> None:
            self._refuse_while_busy()
            self._resume_state()
            begin()

        self._lifetime.use()
        return self._batches.take(begin_if_free, drain=drain, has_more=has_more)

    def _between_batches(self) -> AbstractContextManager[None]:
        self._lifetime.use()
        return self._batches.between()

    def _note_held(self) -> None:
        """After each batch: notes the totals, and whether an exit without `close` would lose anything."""
        if self._replaying.is_under_way:  # which counts without the control lock
            return
        self._held = self._rotation.held_totals
        has_outputs = self._callbacks or self.config.snapshots.directory or self.config.fleet.url
        self._lifetime.set_unsaved(bool(self._outputs.keeper or (has_outputs and self._rotation.is_open)))

    def _cut_open_window(self) -> None:
        """Publishes what was fed and not flushed, as partial."""
        if self._rotation.is_open:
            for closed in list(self._rotation.finish(partial=True)):
                self._batches.publish(closed)

    def _resume_state(self) -> None:
        with self._batches.publishing:
            self._outputs.resume_state()

    def _refuse_while_live(self) -> None:
        if self._relay.capture:
            raise SketchmonError("this agent is capturing live; stop it first, or use another agent")

    def _refuse_while_busy(self) -> None:
        self._refuse_while_live()
        if self._replaying.is_under_way:
            raise SketchmonError("this agent is in the middle of a replay; finish or close it, or use another agent")

    def _open_live(self, config: Config) -> "LiveCapture":
        """Opens the sockets for these settings. `_begin_live` starts to count from them."""
        from sketchmon.live.capture import LiveCapture

        if config.window.length == "all":
            raise ConfigError('window.length: "all" would never close a window in live capture')
        return LiveCapture(config, self._batches.publish, self._outputs.keep_frames, self._relay.capture)

    def _begin_live(self, capture: "LiveCapture", from_ns: int) -> None:
        self._outputs.is_live = True
        self._replaying.samples = tuple  # the last replay's metrics about exporters would clash with the live ones
        self._relay.begin(capture, from_ns)

    def _end_live(self) -> None:
        self._relay.end()
        self._outputs.is_live = False

    def _adopt(self, config: Config, apply_outputs: Callable[[], None]) -> None:
        """Puts checked settings into effect. Another window length needs a new rotation, so the open window is cut."""
        if _window_settings(config) != _window_settings(self.config):
            self._cut_open_window()
            with self._counting:
                rotation = Rotation(config)
                self._retired = self._retired + self._rotation.totals
                self._rotation = rotation
                self._held = HeldTotals()
        apply_outputs()
        self._exposure.rename(config.sensor)
        with self._batches.publishing:
            self._publisher.reconfigure(config)
            self._outputs.reconfigure_state()
        self.config = config
        self._frames = None  # made again, with the new filter and tunnels, when frames are next fed
        plan = self._engine.summary_plan()
        self._rotation.reconfigure(config, plan)
        if self._relay.capture:
            self._relay.capture.reconfigure(config, plan)

    def _unreadiness(self) -> str | None:
        live = self._relay.capture
        begun = live.has_begun if live else (self._outputs.is_live or self.totals.packets > 0)
        return None if begun else "capture has not begun"


def _checked(source: ConfigSource | None) -> Config:
    """Settings that were built in Python are parsed like a file's, and sketches too large to make are refused."""
    config = config_of(source).replace()
    MonitorSet(SketchSettings.of(config))
    return config


def _window_settings(config: Config) -> tuple[object, ...]:
    """The settings that only a new rotation can take."""
    return config.window, config.window_grid


def _live_settings(config: Config) -> tuple[object, ...]:
    """The settings that only a new live capture can take."""
    exports = config.flow_exports
    listening = exports.listen, exports.receive_buffer, exports.max_exporters, exports.state_directory
    return config.capture, config.captured_interfaces, _window_settings(config), listening
