"""What becomes of closed windows, in an agent and a collector alike: rules, metrics and listeners."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from sketchmon.alerts.engine import AlertEngine
from sketchmon.config import Config
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.metrics.volume_counters import VolumeCounters
from sketchmon.outputs.alert_metrics import alert_samples
from sketchmon.windows.alert import Alert
from sketchmon.windows.conversation_watch import ConversationSummary
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.sequence import WindowSequence
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from sketchmon.web.history import WindowHistory
    from sketchmon.web.state import State

ALERTS_FIRED = Metric("sketchmon_alerts_fired_total", "Alerts that began.")
ALERT_OVERFLOW = Metric("sketchmon_alert_overflow_total", "Checks of a key that broke a rule but found no room.")
TALLIES_DROPPED = Metric("sketchmon_probe_tallies_dropped_total", "The smallest tallies of probes, dropped for room.")


class Publisher:
    """Checks closed windows and seconds against the rules, and hands them and their alerts to listeners.

    One thread at a time may give it windows and summaries, and any may read `samples`. Listeners are added to the three
    `*_listeners` lists, and must not block.
    """

    def __init__(self, config: Config, *, by_second: bool) -> None:
        self.config = config
        self.engine = AlertEngine(config, by_second=by_second)
        self.state: State | None = None  # reports cost time, so there is none until someone may look
        self.window_listeners: list[Callable[[Window], object]] = []
        self.second_listeners: list[Callable[[SecondSummary], object]] = []
        self.alert_listeners: list[Callable[[Alert], object]] = []
        self.volumes = VolumeCounters()
        self._sequence = WindowSequence(config.window, config.zone_name)
        self._fired = no_alerts(config)

    def show(self, history: "WindowHistory | None" = None) -> "State":
        """Returns the state behind /metrics and the page, which is kept only from the first call.

        The page's history is in memory, unless another `history` is given.
        """
        from sketchmon.web.state import State

        self.state = self.state or State(self.config, history)
        self.state.firing = lambda: self.active_alerts
        return self.state

    def reconfigure(self, config: Config) -> None:
        """Takes new settings, and announces the end of the alerts whose rules they remove."""
        ended = self._reconfigure_rules(config)
        if self.state:
            self.state.reconfigure(config)
        self.config = config
        self._fired = {name: self._fired.get(name, 0) for name in no_alerts(config)}
        self.announce(ended)

    def _reconfigure_rules(self, config: Config) -> list[Alert]:
        """Returns the alerts that end."""
        if (config.window, config.window_grid) != (self.config.window, self.config.window_grid):
            self._sequence = WindowSequence(config.window, config.zone_name)
        return self.engine.reconfigure(config)

    @property
    def active_alerts(self) -> Iterable[Alert]:
        """The alerts that are firing."""
        return self.engine.active

    @property
    def overflow(self) -> int:
        """How often a key broke a rule while there was no room for another alert."""
        return self.engine.overflow

    @property
    def dropped_tallies(self) -> int:
        """How many of the scan rules' smallest tallies were dropped for room."""
        return self.engine.dropped_tallies

    def take_second(self, summary: SecondSummary | ConversationSummary) -> None:
        """Checks the rules that do not wait for a window against one second's summary."""
        if isinstance(summary, SecondSummary):
            self.announce(self.engine.check_second(summary))
            for listener in self.second_listeners:
                listener(summary)
        elif alerts := self.engine.check_conversations(summary):
            self.announce(alerts)

    def take_window(self, closed: Window) -> list[Window]:
        """Checks the rules against a closed window, and passes it to the listeners.

        Returns the windows to report: the closed one, or with `window.step` the sliding windows that this step
        completes.
        """
        self.volumes.add(closed)
        windows = list(self._sequence.follow(closed))
        for window in windows:
            self.announce(self.engine.check_window(window))
            if self.state:
                self.state.post(window)
            for listener in self.window_listeners:
                listener(window)
        return windows

    def announce(self, alerts: list[Alert]) -> None:
        """Passes alerts that began or ended to the listeners, and counts those that began."""
        for alert in alerts:
            if alert.state == "firing":
                self._fired[alert.rule] += 1
        for alert in alerts:
            for listener in self.alert_listeners:
                listener(alert)

    def samples(self) -> Iterator[Sample]:
        """Yields the metrics of the latest window, the traffic counters and the alerts."""
        if self.state:
            yield from self.state.samples()
        yield from self.volumes.samples()
        for alert in self.active_alerts:
            yield from alert_samples(alert)
        for rule, count in self._fired.items():
            yield ALERTS_FIRED(count, rule=rule)
        yield ALERT_OVERFLOW(self.overflow)
        yield TALLIES_DROPPED(self.dropped_tallies)


def no_alerts(config: Config) -> dict[str, int]:
    """Returns a count of zero for each rule, so that Prometheus sees a rule's first alert as an increase."""
    return {name: 0 for name, rule in config.alerts.active_rules(config.monitors_in_effect).items() if not rule.silent}
