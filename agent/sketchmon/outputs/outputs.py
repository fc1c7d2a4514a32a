"""Where an agent's windows and alerts go, apart from its metrics."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from sketchmon.capture.frames import FrameBlock
from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.networks import OwnAddresses
from sketchmon.flows.site import Site
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.monitors.monitor import Json
from sketchmon.outputs.alert_pcaps import AlertPcaps
from sketchmon.outputs.delivery import Delivery
from sketchmon.outputs.failures import Failures, Step
from sketchmon.outputs.outbox import OUTPUT_FAILED, STUCK_S, Outbox
from sketchmon.outputs.publisher import Publisher
from sketchmon.windows.alert import Alert
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from sketchmon.fleet.sender import Sender
    from sketchmon.history.agent_history import AgentHistory
    from sketchmon.outputs.state_keeper import StateKeeper
    from sketchmon.web.state import State

T = TypeVar("T")

MAX_QUEUED_WINDOWS, MAX_QUEUED_ALERTS = 8, 1000
LAST_SEND_S, SEND_PATIENCE_S = 2.0, 5.0
STUCK_DISK_S = 30.0
MAX_QUEUED_NOTES = 64

_FOLDER = Step("snapshots", "snapshots are not being written")
_SPOOL = Step("snapshots", "snapshots are not being spooled")
_PAGE = Step("page", "windows do not reach the metrics and the page")
_HISTORY = Step("history")
_SECONDS = Step("page")
_PCAPS, _ALERTS = Step("pcap"), Step("alerts")

SNAPSHOTS_DELETED = Metric("sketchmon_snapshots_deleted_total", "Snapshots deleted for their age or size.")


class _Note(NamedTuple):
    """A window's alerts and report, on their way to the history on disk."""

    span: tuple[int, int]  # of the window or step that was stored
    alerts: list[Json]
    active_alerts: list[Json]
    report: Json | None


def check_outputs(config: Config) -> None:
    """Raises ConfigError or SnapshotError for an output that an agent could not use. It creates and starts nothing."""
    if config.snapshots.directory:
        from sketchmon.snapshots.files import check_directory

        check_directory(config.snapshots.directory)
    AlertPcaps.check(config)
    Delivery.check(config)
    if config.fleet.url:
        from sketchmon.fleet.sender import Sender

        Sender.check(config)


class Outputs:
    """Passes an agent's windows and alerts to snapshots, the spool, the history, the page, receivers and callbacks.

    No output's failure reaches the counting or another output: it is noted in `failures`.

    Live capture waits only for outputs that are keeping up, and drops for the others. Other traffic can always wait,
    and so loses nothing; whoever feeds it calls `wait_for_room` after each window or second, holding no lock.
    """

    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        on_window: Callable[[Window], object] | None,
        on_alert: Callable[[Alert], object] | None,
    ) -> None:
        self.is_live = False
        self.own_addresses = OwnAddresses()  # of this host; live capture keeps them current
        self.failures = Failures()
        self.pcaps = AlertPcaps()
        self._state: State | None = None  # reports cost time, so there is none until someone may look
        self._allowance_s = STUCK_S  # how long live capture may still wait for full queues; see `_put`
        self.delivery = Delivery(config, publisher)
        self.keeper: StateKeeper | None = None  # from the first traffic that is not a replay's, if it has a folder
        self._publisher, self._has_had_traffic = publisher, False
        publisher.window_listeners += [self._guarded(_PAGE, self._post), self._window]
        publisher.second_listeners.append(self._guarded(_SECONDS, self._show_second))
        publisher.alert_listeners[:] = [
            self._guarded(_PCAPS, self.pcaps.take),  # first, since it puts the path in the alert
            self._guarded(_ALERTS, self._write_down),
            *(self._guarded(_ALERTS, listener) for listener in (*publisher.alert_listeners, self._alert)),
        ]
        self._snapshots = Outbox("snapshots", self._write_and_prune, MAX_QUEUED_WINDOWS)
        self._deleted_snapshots = 0
        self._history: AgentHistory | None = None  # once someone may look, or live capture has a snapshot folder
        self._notes = Outbox(_HISTORY.output, self._note_when_stored, MAX_QUEUED_NOTES)
        self._closed_span = 0, 0  # of the latest window or step
        self._sender: Sender | None = None
        self._config, self._was_live = config, False
        self._on_window = Outbox("on_window", on_window, MAX_QUEUED_WINDOWS) if on_window else None
        self._on_alert = Outbox("on_alert", on_alert, MAX_QUEUED_ALERTS) if on_alert else None
        apply = self.prepare(config)
        apply()

    def prepare(self, config: Config) -> Callable[[], None]:
        """Checks new settings and makes their folders, and returns the function that puts them into effect.

        Raises ConfigError or SnapshotError, and the old settings then stay.
        """
        if config.snapshots.directory:
            from sketchmon.snapshots.files import prepare_directory

            prepare_directory(config.snapshots.directory)
        self.pcaps.check(config, create=True)
        apply_delivery = self.delivery.prepare(config)
        keeps_sender = self._sender is not None and config.fleet == self._config.fleet
        keeps_sender &= config.sensor == self._config.sensor  # which names the default spool
        if config.fleet.url and not keeps_sender:
            from sketchmon.fleet.sender import Sender

            Sender.check(config)

        def apply() -> None:
            if not keeps_sender:
                retired = self._sender
                self._sender = Sender(config) if config.fleet.url else None
                if retired:
                    retired.close(self._sender)
            self._config = config
            self._site = Site.of(config, self.own_addresses)
            if not config.snapshots.directory:
                self.failures.forget(_FOLDER)
            if not config.fleet.url:
                self.failures.forget(_SPOOL)
            if self._state:
                self._state.reconfigure(config)
            if self._history is not None:
                self._history.reconfigure(config)
            self._publisher.engine.wants_totals = bool(config.prometheus.listen)
            self.pcaps.reconfigure(config)
            apply_delivery()

        return apply

    def show(self) -> "State":
        """Returns the state behind /metrics and the page. Reports cost time, so it is kept only from now on."""
        from sketchmon.web.state import State

        self._state = self._state or State(self._config, self._begin_history())
        self._state.firing = lambda: self._publisher.active_alerts
        return self._state

    def resume_state(self) -> None:
        """Takes up the incidents and baselines that an earlier process saved, if it has not yet.

        Call it before any traffic but a replay's, which must neither take up nor overwrite a daemon's incidents.
        """
        if not self._has_had_traffic:
            self._has_had_traffic, self.keeper = True, self._new_keeper()
            if self.keeper:
                self.keeper.resume()

    def save_state(self) -> None:
        """Saves the incidents and baselines if that is due. Call it after the rules have seen a window or a second."""
        if self.keeper and not self.delivery.is_replaying:
            with self.guard(_ALERTS):
                self.keeper.after_check()

    def reconfigure_state(self) -> None:
        """Saves the incidents and baselines where the new settings say. Call it after the rules have taken those."""
        if self._has_had_traffic:
            self.keeper = self.keeper or self._new_keeper()
            if self.keeper:
                self.keeper.reconfigure(self._config)

    def close_state(self) -> None:
        """Saves the incidents and baselines for the last time, and releases their file."""
        keeper, self.keeper, self._has_had_traffic = self.keeper, None, False
        if keeper:
            keeper.close()

    def guard(self, step: Step) -> AbstractContextManager[None]:
        """Returns a context that catches a step's error: to be logged in live capture, and otherwise raised later."""
        return self.failures.guard(step, has_caller=not self.is_live)

    def keep_frames(self, block: FrameBlock) -> FrameBlock:
        """Keeps a block of frames for the alerts' pcap files, and returns the block to count."""
        if not self._config.alerts.pcap.directory:
            return block
        with self.guard(_PCAPS):
            if not self.is_live:
                return self.pcaps.keep_in_step(block)
            self.pcaps.keep(block)
        return block

    def snapshot(self, closed: Window) -> None:
        """Saves and spools a window that has closed, or with `window.step` a step. In live capture a thread does it."""
        self._was_live, self._closed_span = self.is_live, (closed.start_ns, closed.end_ns)
        if self.is_live and self._config.snapshots.directory and self._config.snapshots.history.enabled:
            self._begin_history()
        length_s = (closed.end_ns - closed.start_ns) / SECOND_NS
        self._allowance_s = min(self._allowance_s + length_s / 2, STUCK_S)
        if not self.is_live:
            self._write(closed, has_caller=True)
        elif self._config.snapshots.directory or self._sender or self._config.prometheus.listen:
            self._put(self._snapshots, closed)

    @property
    def may_lack_room(self) -> bool:
        """Whether there is any queue that `wait_for_room` would wait for."""
        return bool(self._on_window or self._on_alert or self._config.alerts.pcap.directory)

    def wait_for_room(self) -> None:
        """Waits until the callbacks and the pcap writer have room in their queues. Hold no lock while calling it."""
        for outbox in self._awaited_outboxes:
            outbox.wait_for_room()

    @property
    def is_in_callback(self) -> bool:
        """Whether the calling thread is that of `on_window` or `on_alert`."""
        return any(outbox and outbox.is_handling_here for outbox in (self._on_window, self._on_alert))

    @property
    def problem(self) -> str | None:
        """Why windows are not being saved or published, or None if all is well."""
        problems = self.failures.problems
        if (busy_s := self._snapshots.busy_s) > STUCK_DISK_S:
            problems.append(f"writing a snapshot has been stalled for {busy_s:.0f} s")
        return "; ".join(problems) or None

    def samples(self) -> Iterator[Sample]:
        """Yields the latest window's gauges, and the metrics of every output."""
        if self._state:
            yield from self._state.samples()
        failed = dict.fromkeys(("closer", _PAGE.output, _ALERTS.output), 0) | dict(self.failures.counts)
        for outbox in self._outboxes:
            for sample in outbox.samples():
                if sample.metric == OUTPUT_FAILED:
                    failed[outbox.name] = failed.get(outbox.name, 0) + int(sample.value)
                else:
                    yield sample
        if self._history is not None and self._history.failures:
            failed[_HISTORY.output] = failed.get(_HISTORY.output, 0) + self._history.failures
        for output, count in failed.items():
            yield OUTPUT_FAILED(count, output=output)
        yield from self.delivery.samples()
        for source in (self.keeper, self._sender):
            if source:
                yield from source.samples()
        yield SNAPSHOTS_DELETED(self._deleted_snapshots)

    def drain(self, deadline: float = math.inf) -> None:
        """Waits for the outputs to catch up, at most until `deadline` by the monotonic clock.

        After live capture it gives up on a stuck callback, since a daemon must be able to stop.
        """
        self._snapshots.drain(STUCK_DISK_S, deadline)
        self._notes.drain(STUCK_S, deadline)
        for outbox in self._awaited_outboxes:
            outbox.drain(STUCK_S if self._was_live else None, deadline)

    def close(self, *, in_haste: bool = False) -> None:
        """Lets the outputs finish, and stops them. `in_haste` allows each only a few seconds."""
        self.drain(time.monotonic() + STUCK_S if in_haste else math.inf)
        self.delivery.close()
        if self._history is not None:
            self._history.close()
        sender, self._sender = self._sender, None
        if sender:
            if self._was_live or in_haste:  # a daemon must stop soon, and sends the rest when it is back
                sender.drain(LAST_SEND_S)
            else:
                sender.flush(SEND_PATIENCE_S)
            sender.close()

    @property
    def _outboxes(self) -> list[Outbox[Any]]:
        notes = self._notes if self._keeps_notes else None
        return [
            outbox for outbox in (self._snapshots, notes, self.pcaps.outbox, self._on_window, self._on_alert) if outbox
        ]

    @property
    def _keeps_notes(self) -> bool:
        settings = self._config.snapshots
        return self._history is not None and settings.directory is not None and settings.history.enabled

    @property
    def _awaited_outboxes(self) -> list[Outbox[Any]]:
        """The queues to wait for. From inside a callback, no callback's: it might be waiting for this one."""
        callbacks = [] if self.is_in_callback else [self._on_window, self._on_alert]
        return [outbox for outbox in (self.pcaps.outbox, *callbacks) if outbox]

    def _guarded(self, step: Step, listener: Callable[[T], object]) -> Callable[[T], None]:
        def listen(item: T) -> None:
            with self.guard(step):
                listener(item)

        return listen

    def _new_keeper(self) -> "StateKeeper | None":
        if not (self._config.alerts.state.enabled and self._config.alerts.state.directory):
            return None
        from sketchmon.outputs.state_keeper import StateKeeper

        return StateKeeper(self._config, self._publisher, self.delivery)

    def _write_down(self, alert: Alert) -> None:
        if self.keeper:
            self.keeper.before_sending(alert)

    def _post(self, window: Window) -> None:
        report = self._state.post(window) if self._state else None
        if self._keeps_notes:
            alerts = [alert.report() for alert in window.alerts]
            active = [alert.report() for alert in window.active_alerts]
            is_stored = (window.start_ns, window.end_ns) == self._closed_span  # and not a sliding window
            note = _Note(self._closed_span, alerts, active, report if is_stored else None)
            if self.is_live:
                self._notes.put(note)
            else:
                self._note(note)

    def _show_second(self, summary: SecondSummary) -> None:
        if self._state and self.is_live and self._config.prometheus.listen:
            self._state.seconds.add(summary, self._site)

    def _begin_history(self) -> "AgentHistory":
        from sketchmon.history.agent_history import AgentHistory

        if self._history is None:
            self._history = AgentHistory(self._config, self._named, self._catch_up)
        return self._history

    def _named(self, report: Json) -> Json:
        return self._state.names.add_to(report) if self._state else report

    def _catch_up(self) -> None:
        """Waits briefly for the history's writers, so that a query sees every window that has been published."""
        deadline = time.monotonic() + STUCK_S
        for outbox in (self._snapshots, self._notes):
            outbox.drain(STUCK_S, deadline)

    def _note_when_stored(self, note: _Note) -> None:
        self._snapshots.drain(STUCK_S, time.monotonic() + STUCK_S)
        self._note(note)

    def _note(self, note: _Note) -> None:
        if self._history is not None:
            with self.failures.guard(_HISTORY, has_caller=False):
                self._history.note(*note)

    def _window(self, window: Window) -> None:
        if self._on_window:
            self._put(self._on_window, window)

    def _alert(self, alert: Alert) -> None:
        if self._on_alert:
            self._put(self._on_alert, alert)

    def _put(self, outbox: Outbox[T], item: T) -> None:
        """Queues an item for an output.

        After a stall, live capture closes windows faster than any output takes them, so it has to wait a little.

        Each window adds half its length to the time that may be spent so. An output that is quicker than that loses
        nothing, however many windows come at once, and a slower one cannot make capture fall ever further behind.
        """
        if not self.is_live:
            outbox.append(item)
            return
        began = time.monotonic()
        outbox.wait_for_room(STUCK_S, began + self._allowance_s)
        self._allowance_s = max(self._allowance_s - (time.monotonic() - began), 0)
        outbox.put(item)

    def _write(self, window: Window, *, has_caller: bool) -> None:
        if sender := self._sender:
            with self.failures.guard(_SPOOL, has_caller=has_caller):
                sender.put(window)
        path = None
        if directory := self._config.snapshots.directory:
            from sketchmon.snapshots.files import write_snapshot

            with self.failures.guard(_FOLDER, has_caller=has_caller):
                path = write_snapshot(window, directory)
        if self._history is not None and (self._was_live or self._config.prometheus.listen):
            with self.failures.guard(_HISTORY, has_caller=False):
                self._history.keep(window, path)

    def _write_and_prune(self, window: Window) -> None:
        from sketchmon.snapshots.files import snapshot_name
        from sketchmon.snapshots.pruning import prune_snapshots

        self._write(window, has_caller=False)
        if self._history is not None and not self._history.allows_pruning():
            return
        if (settings := self._config.snapshots).directory:  # even if the write failed, since the disk may be full
            self._deleted_snapshots += prune_snapshots(settings, window.sensors[0], snapshot_name(window))
