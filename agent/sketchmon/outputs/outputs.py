"""Where an agent's windows and alerts go, apart from its metrics."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from sketchmon.config import Config
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.outputs.alert_pcaps import AlertPcaps
from sketchmon.outputs.delivery import Delivery
from sketchmon.outputs.outbox import Outbox
from sketchmon.outputs.publisher import Publisher
from sketchmon.windows.alert import Alert
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from sketchmon.fleet.sender import Sender

MAX_QUEUED_WINDOWS, MAX_QUEUED_ALERTS = 8, 1000
LAST_SEND_S, SEND_PATIENCE_S = 2.0, 5.0

SNAPSHOTS_DELETED = Metric("sketchmon_snapshots_deleted_total", "Snapshots deleted for their age or size.")


def check_outputs(config: Config) -> None:
    """Raises what an agent would raise for outputs that it cannot use, but makes no folder and starts nothing."""
    if config.snapshots.directory:
        from sketchmon.snapshots.files import check_directory

        check_directory(config.snapshots.directory)
    AlertPcaps.check(config)
    Delivery.check(config)
    if config.fleet.url:
        from sketchmon.fleet.sender import Sender

        Sender.check(config)


class Outputs:
    """Live capture never waits for an output, and only logs its failures. Other traffic can wait, and so loses none."""

    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        on_window: Callable[[Window], object] | None,
        on_alert: Callable[[Alert], object] | None,
    ) -> None:
        self.is_live = False
        self.pcaps = AlertPcaps()
        publisher.alert_listeners.append(self.pcaps.take)  # first, since it puts the path in the alert
        self.delivery = Delivery(config, publisher)
        publisher.window_listeners.append(self._window)
        publisher.alert_listeners.append(self._alert)
        self._snapshots = Outbox("snapshots", self._write_and_prune, MAX_QUEUED_WINDOWS)
        self._deleted_snapshots = 0
        self._sender: Sender | None = None
        self._config, self._was_live = config, False
        self._on_window = Outbox("on_window", on_window, MAX_QUEUED_WINDOWS) if on_window else None
        self._on_alert = Outbox("on_alert", on_alert, MAX_QUEUED_ALERTS) if on_alert else None
        self.prepare(config)()

    def prepare(self, config: Config) -> Callable[[], None]:
        """Raises if the settings cannot be used; otherwise returns the function that puts them into effect."""
        if config.snapshots.directory:
            from sketchmon.snapshots.files import prepare_directory

            prepare_directory(config.snapshots.directory)
        self.pcaps.check(config, create=True)
        apply_delivery = self.delivery.prepare(config)
        keeps_sender = self._sender is not None and config.fleet == self._config.fleet
        if config.fleet.url and not keeps_sender:
            from sketchmon.fleet.sender import Sender

            Sender.check(config)

        def apply() -> None:
            if not keeps_sender:
                retired, self._sender = self._sender, Sender(config) if config.fleet.url else None
                if retired:
                    retired.close()
            self._config = config
            self.pcaps.reconfigure(config)
            apply_delivery()

        return apply

    def snapshot(self, closed: Window) -> None:
        """Of each window as it closes; with `window.step`, of each step."""
        self._was_live = self.is_live
        if (self._config.snapshots.directory or self._sender) and self.is_live:
            self._snapshots.put(closed)
        else:
            self._write(closed)

    def _window(self, window: Window) -> None:
        if self._on_window:
            self._on_window.put(window, wait=not self.is_live)

    def _alert(self, alert: Alert) -> None:
        if self._on_alert:
            self._on_alert.put(alert, wait=not self.is_live)

    def samples(self) -> Iterator[Sample]:
        for outbox in self._outboxes:
            yield from outbox.samples()
        yield from self.delivery.samples()
        yield from self._sender.samples() if self._sender else ()
        yield SNAPSHOTS_DELETED(self._deleted_snapshots)

    def drain(self) -> None:
        self._snapshots.drain(stuck_s=30)
        for outbox in self._outboxes:
            outbox.drain()

    def close(self) -> None:
        self.drain()
        self.delivery.close()
        sender, self._sender = self._sender, None
        if sender:
            if self._was_live:  # a daemon must stop soon, and sends the rest when it is back
                sender.drain(LAST_SEND_S)
            else:
                sender.flush(SEND_PATIENCE_S)
            sender.close()

    @property
    def _outboxes(self) -> list[Outbox[Any]]:
        return [outbox for outbox in (self._snapshots, self.pcaps.outbox, self._on_window, self._on_alert) if outbox]

    def _write(self, window: Window) -> None:
        try:
            if sender := self._sender:
                sender.put(window)
        finally:
            if directory := self._config.snapshots.directory:
                from sketchmon.snapshots.files import write_snapshot

                write_snapshot(window, directory)

    def _write_and_prune(self, window: Window) -> None:
        from sketchmon.snapshots.files import snapshot_name
        from sketchmon.snapshots.pruning import prune_snapshots

        try:
            self._write(window)
        finally:  # on a full disk above all
            if (settings := self._config.snapshots).directory:
                self._deleted_snapshots += prune_snapshots(settings, window.sensors[0], snapshot_name(window))
