"""The rules at a collector, where a window may come out of order, grow after it closed, or follow a restart."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from sketchmon.alerts.engine import AlertEngine
from sketchmon.config import Config
from sketchmon.metrics.metrics import Sample
from sketchmon.monitors.monitor import Json
from sketchmon.outputs.publisher import ALERT, Publisher, alert_samples
from sketchmon.windows.alert import Alert
from sketchmon.windows.window import Window

HOLD_S = 300.0  # for which an alert from a window out of order fires, since no later window will end it

Identity = tuple[str, str]  # rule and key


def identities(reports: Iterable[Json]) -> set[Identity]:
    return {(report["rule"], report["key"]) for report in reports if report["state"] == "firing"}


class FleetPublisher(Publisher):
    """Finds alerts first and announces them when told, so that they can be written down in between."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, by_second=False, defer=lambda alerts: self._found.extend(alerts))
        self.reached_ns = 0  # the end of the last window that came in order
        self._found: list[Alert] = []
        self._held: dict[Identity, tuple[Alert, float]] = {}

    def reconfigure(self, config: Config) -> None:
        self._found = []
        super().reconfigure(config)
        self.announce(self._found)

    def advance(self, window: Window) -> tuple[list[Alert], list[Alert]]:
        """Take the next window in time. Returns the alerts that begin or end, and those that are firing."""
        self._found = []
        self.take_window(window)
        self.reached_ns = window.end_ns
        for alert in self.engine.active:
            self._held.pop((alert.rule, alert.key), None)  # the engine will end it
        return self._found, list(self.engine.active)

    def review(self, window: Window) -> tuple[list[Alert], list[Alert]]:
        """As `advance`, for any other window. It is judged alone, so no rule with a baseline or a `for` can fire."""
        alerts = AlertEngine(self.config, by_second=False).check_window(window)
        return alerts, alerts

    def announce(self, alerts: list[Alert], *, hold: bool = False) -> None:
        """With `hold`, those that are not firing already fire for HOLD_S."""
        if hold:
            firing = self._held.keys() | {(alert.rule, alert.key) for alert in self.engine.active}
            alerts = [alert for alert in alerts if (alert.rule, alert.key) not in firing]
            self._held |= {(alert.rule, alert.key): (alert, time.monotonic() + HOLD_S) for alert in alerts}
        super().announce(alerts)

    def release(self) -> None:
        """End the alerts that have been held for long enough, and the oldest of too many."""
        while self._held:
            identity, (alert, until) = next(iter(self._held.items()))
            if until > time.monotonic() and len(self._held) <= 10 * self.config.alerts.max_active:
                return
            del self._held[identity]
            self.announce([replace(alert, state="resolved", resolved_ns=alert.window_ns[1])])

    def samples(self) -> Iterator[Sample]:
        samples = list(super().samples())
        shown = {(sample.labels["rule"], sample.labels["key"]) for sample in samples if sample.metric == ALERT}
        yield from samples
        for identity, (alert, _) in self._held.copy().items():
            if identity not in shown:
                yield from alert_samples(alert)
