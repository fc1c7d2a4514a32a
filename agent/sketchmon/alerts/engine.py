"""Checks the rules, on packet time, and keeps track of which alerts are firing."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import msgspec

from sketchmon.alerts import explain, readings
from sketchmon.alerts.condition import Breach, Condition
from sketchmon.alerts.readings import Reading
from sketchmon.alerts.vantage import WHOLE, Vantage
from sketchmon.config import Config
from sketchmon.config.rules import RuleSettings
from sketchmon.config.window import MAX_STEPS, SECOND_NS, nanoseconds
from sketchmon.flows.dimensions import find_dimension
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.text import PROTOCOL_NUMBERS
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Json
from sketchmon.windows.alert import Alert
from sketchmon.windows.second_summaries import Rate, SecondSummary, SummaryPlan
from sketchmon.windows.window import Window

MAX_CHANGES = 10_000  # that one window carries
_STEP_BACK = MAX_STEPS + 1  # checks; a sliding window starts up to MAX_STEPS before the last one ended


class _Incident(msgspec.Struct):
    """A key for which a rule is true, or was a short while ago."""

    first_true_ns: int
    last_true_ns: int
    alert: Alert | None = None  # until it has been true for long enough


class _Rule:
    def __init__(self, name: str, settings: RuleSettings, config: Config, inside: NetworkMap) -> None:
        self.name, self.settings = name, settings
        self.condition = Condition(settings, config, inside)
        self.incidents: dict[str, _Incident] = {}
        self.checked_ns: int | None = None
        self.rate = Rate(
            find_dimension(settings.dimension, config.monitors.custom_dimensions) if settings.dimension else None,
            PROTOCOL_NUMBERS.get(settings.protocol or ""),
            settings.direction,
        )

    @property
    def firing(self) -> list[Alert]:
        return [incident.alert for incident in self.incidents.values() if incident.alert]


class AlertEngine:
    """Gives each incident one firing alert and one resolved. It reads no clock and does no I/O.

    Without `by_second`, as for merged snapshots, rules on a rate are checked against each window's mean.
    """

    def __init__(self, config: Config, *, by_second: bool = True) -> None:
        self.active: tuple[Alert, ...] = ()
        self.overflow = 0  # breaches that found no room, counted at every check
        self.cut_ns: int | None = None  # where a capture that is being stopped ends
        self._by_second = by_second
        self._rules: dict[str, _Rule] = {}
        self._changes: list[Alert] = []
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> list[Alert]:
        """Rules keep their alerts and baselines while they watch the same figure. Returns the alerts that end."""
        self._max_active, self._seed = config.alerts.max_active, config.seed
        self._inside = NetworkMap(config.networks)
        settings = config.alerts.active_rules(config.monitors_in_effect)
        # A rule is checked after those that it refers to.
        order = sorted(settings, key=lambda name: (bool(settings[name].only_if), bool(settings[name].explained_by)))
        rules = {name: _Rule(name, settings[name], config, self._inside) for name in order}
        ended = []
        for old in self._rules.values():
            new = rules.get(old.name)
            if new and (new.settings.figure, new.rate) == (old.settings.figure, old.rate):
                new.incidents, new.checked_ns = old.incidents, old.checked_ns
                if new.condition.baseline and old.condition.baseline:
                    old.condition.baseline.settings = new.condition.baseline.settings
                    new.condition.baseline = old.condition.baseline
            elif not old.settings.silent:
                ended += [replace(alert, state="resolved", resolved_ns=old.checked_ns) for alert in old.firing]
        self._rules = rules
        return self._record(ended)

    def summary_plan(self) -> SummaryPlan:
        rules = [rule for rule in self._rules.values() if rule.settings.kind.per_second]
        least = {"packets": math.inf, "bytes": math.inf}
        for rule in rules:
            weight = readings.weight_of(rule.settings)
            least[weight] = min(
                least[weight], rule.condition.least / (8 if rule.settings.figure == "bits_per_second" else 1)
            )
        rates = frozenset(rule.rate for rule in rules if rule.settings.kind.monitor is None)
        half_open = any(rule.settings.kind.monitor == "half_open" for rule in rules)
        return SummaryPlan(rates, half_open, least["packets"], least["bytes"], self._inside)

    def check_second(self, summary: SecondSummary) -> list[Alert]:
        """Returns the alerts that begin or end."""
        span_ns = summary.second * SECOND_NS, (summary.second + 1) * SECOND_NS
        # A partial second is never too low, and teaches no baseline, since nothing says how much it lacks.
        vantage = WHOLE._replace(is_complete=False, is_representative=False) if summary.partial else WHOLE
        changes: list[Alert] = []
        for rule in self._rules.values():
            if rule.settings.kind.per_second:
                of_packets = rule.settings.kind.monitor is None

                def describe(reading: Reading, rule: _Rule = rule, of_packets: bool = of_packets) -> Json:
                    flows = FlowUpdates.join(summary.sample if of_packets else summary.half_open)
                    return explain.from_flows(flows, reading, rule.rate.dimension)

                found = readings.from_second(rule.settings, rule.rate, summary, rule.condition.least, self._seed)
                changes += self._check(rule, found, span_ns, describe, vantage, by_key=not of_packets)
        return self._record(changes)

    def check_window(self, window: Window, *, is_everything: bool = True) -> list[Alert]:
        """Returns the alerts that begin or end, and gives the window all such since the last one.

        It is judged only up to `cut_ns`. Its unseen rest would pass for calm, and resolve every alert.
        Without `is_everything`, the rules are meant for more sensors than it has, so none of its figures is too low.
        """
        seen = window
        if self.cut_ns is not None and self.cut_ns < window.end_ns:
            seen = copy.copy(window)
            seen.end_ns = max(self.cut_ns, window.start_ns + 1)
        vantage = Vantage.of(window)
        if not is_everything:
            vantage = vantage._replace(is_complete=False)
        changes = self._record(self._window_changes(seen, vantage))
        window.alerts, window.active_alerts, self._changes = self._changes, list(self.active), []
        return changes

    def end_alerts(self) -> list[Alert]:
        """Ends all that is firing, for when no later window will come to do so. Returns the alerts that end."""
        ended = [replace(alert, state="resolved", resolved_ns=alert.window_ns[1]) for alert in self.active]
        for rule in self._rules.values():
            rule.incidents = {}
        self.active = ()
        return ended

    def copy_baselines(self, other: "AlertEngine") -> None:
        """Begins from what an engine with the same rules has learnt."""
        for name, rule in self._rules.items():
            rule.condition.baseline = copy.deepcopy(other._rules[name].condition.baseline)

    def _window_changes(self, window: Window, vantage: Vantage) -> list[Alert]:
        span_ns, traffic = (window.start_ns, window.end_ns), explain.WindowTraffic(window)
        changes: list[Alert] = []
        for rule in self._rules.values():
            if rule.settings.kind.per_second and self._by_second:
                changes += self._let_time_pass(rule, window.end_ns // SECOND_NS * SECOND_NS, SECOND_NS, ())
            else:
                found = readings.from_window(rule.settings, window, rule.condition.least)
                is_of_some = any(reading.seen_by for reading in found)  # neither too low, nor anything to learn from
                seen = vantage._replace(is_complete=False, is_representative=False) if is_of_some else vantage
                changes += self._check(rule, found, span_ns, traffic.describe, seen, by_key=True)
        return changes

    def _check(
        self,
        rule: _Rule,
        found: Iterable[Reading],
        span_ns: tuple[int, int],
        describe: Callable[[Reading], Json],
        vantage: Vantage,
        *,
        by_key: bool,
    ) -> Iterator[Alert]:
        (start_ns, end_ns), found = span_ns, list(found)
        elapsed_ns = end_ns - start_ns
        if rule.checked_ns is not None and start_ns < rule.checked_ns < end_ns:  # windows that overlap
            elapsed_ns = end_ns - rule.checked_ns
        gate = self._rules.get(rule.settings.only_if or "")
        breaches = rule.condition.breaches(found, vantage, by_key=by_key) if not gate or gate.firing else {}
        yield from self._let_time_pass(rule, start_ns, elapsed_ns, ())  # what was passed over was not true
        yield from self._let_time_pass(rule, end_ns, elapsed_ns, breaches)
        for key, breach in breaches.items():
            if key not in rule.incidents and len(rule.incidents) >= self._max_active:
                self.overflow += 1
                continue
            incident = rule.incidents.setdefault(key, _Incident(end_ns, end_ns))
            incident.first_true_ns, incident.last_true_ns = min(incident.first_true_ns, end_ns), end_ns
            if incident.alert:
                incident.alert = replace(incident.alert, **_measured(rule.settings, breach, span_ns))
            elif end_ns - incident.first_true_ns >= nanoseconds(rule.settings.for_ or 0):
                incident.alert = self._new_alert(rule, breach, span_ns, describe)
                if not rule.settings.silent:
                    yield incident.alert
        rule.condition.learn(found, rule.incidents.keys() | breaches.keys(), elapsed_ns, vantage)
        rule.checked_ns = end_ns

    def _let_time_pass(self, rule: _Rule, now_ns: int, period_ns: int, still_true: Iterable[str]) -> Iterator[Alert]:
        """The rule has been false until `now_ns` for all other keys."""
        keep_ns = nanoseconds(rule.settings.keep_firing_for or 0)
        if rule.checked_ns is not None and now_ns + _STEP_BACK * period_ns < rule.checked_ns:
            # What was firing belongs to the time before the clock went back, and ends there.
            before_ns, rule.checked_ns = rule.checked_ns, None
            yield from self._let_time_pass(rule, before_ns + max(keep_ns, period_ns), period_ns, ())
        for key in sorted(rule.incidents.keys() - still_true):
            incident = rule.incidents[key]
            false_ns = now_ns - incident.last_true_ns
            if false_ns > 0 and (incident.alert is None or false_ns >= keep_ns):
                del rule.incidents[key]
                if incident.alert and not rule.settings.silent:
                    resolved_ns = min(incident.last_true_ns + max(keep_ns, period_ns), now_ns)
                    yield replace(incident.alert, state="resolved", resolved_ns=resolved_ns)

    def _new_alert(
        self, rule: _Rule, breach: Breach, span_ns: tuple[int, int], describe: Callable[[Reading], Json]
    ) -> Alert:
        settings, reading = rule.settings, breach.reading
        others = (self._rules[name] for name in settings.explained_by or () if name in self._rules)
        return Alert(
            rule=rule.name,
            state="firing",
            key=reading.key,
            figure=settings.figure or "",
            dimension=settings.dimension,
            severity=settings.severity or "warning",
            network=breach.network,
            labels=settings.labels or {},
            started_ns=span_ns[1],
            traffic={} if settings.silent else describe(reading),
            explained_by=tuple(other.name for other in others if other.firing or self._fired_lately(other.name)),
            source=reading.source,
            destination=reading.destination,
            **_measured(settings, breach, span_ns),
        )

    def _fired_lately(self, name: str) -> bool:
        return any(alert.rule == name and alert.state == "firing" for alert in self._changes)

    def _record(self, changes: list[Alert]) -> list[Alert]:
        room = MAX_CHANGES - len(self._changes)
        self._changes += changes[:room]
        self.overflow += len(changes[room:])
        self.active = tuple(alert for rule in self._rules.values() if not rule.settings.silent for alert in rule.firing)
        return changes


def _measured(settings: RuleSettings, breach: Breach, span_ns: tuple[int, int]) -> Json:
    """The fields of an alert that each check renews."""
    renewed = {"threshold": breach.threshold, "summary": explain.summary(settings, breach), "window_ns": span_ns}
    return breach.reading.figure._asdict() | renewed
