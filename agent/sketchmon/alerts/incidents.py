"""Turns the rules' verdicts into incidents, and incidents into one firing and one resolved alert each."""

import math
from collections.abc import Callable, Collection, Mapping

from sketchmon.alerts import explain
from sketchmon.alerts._open_incident import OpenIncident, alerts_of, find_over, settle
from sketchmon.alerts.condition import Breach
from sketchmon.alerts.findings import Finding, renewed
from sketchmon.alerts.readings import Reading
from sketchmon.alerts.rule import Rule
from sketchmon.config.rules import CROWD_FIGURE
from sketchmon.config.window import MAX_STEPS, SECOND_NS
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.monitor import Json
from sketchmon.windows.alert import Alert, changed
from sketchmon.windows.window import Window
from streamsketch import Figure

MAX_CHANGES = 10_000  # that one window carries
_STEP_BACK = MAX_STEPS + 1  # checks; a sliding window starts up to MAX_STEPS before the last one ended
_SETTLING_NS = 3 * SECOND_NS  # after a restart, a flood that goes on may take this long to show again


class _ActiveAlerts:
    """The alerts of some incidents after one check. They are put together when they are first read, by any thread."""

    __slots__ = ("_alerts", "incidents")

    def __init__(self, incidents: tuple[OpenIncident, ...]) -> None:
        self.incidents = incidents
        self._alerts: tuple[Alert, ...] | None = None

    def read(self) -> tuple[Alert, ...]:
        if self._alerts is None:
            self._alerts = alerts_of(self.incidents)
        return self._alerts


class IncidentKeeper:
    """Begins, renews and ends the incidents of all rules. It is told which keys break a rule, and reads no traffic.

    An incident begins when a rule is first true for a key. It gets its alert once that has lasted for the rule's `for`,
    and ends once the rule has been false for `keep_firing_for`. The incidents themselves are kept in each `Rule`.
    """

    def __init__(self) -> None:
        self.rules: dict[str, Rule] = {}  # by name, in the order in which they are checked
        self.max_active = 0  # incidents of one rule
        self.overlap_ns = 0  # between a sliding window and the next
        self.cut_ns: int | None = None  # where a capture that is being stopped ends
        self.overflow = 0  # breaches and changes that found no room
        self._changes: list[Alert] = []  # the alerts that began or ended since the last window
        self._active = _ActiveAlerts(())

    @property
    def active(self) -> tuple[Alert, ...]:
        """The alerts that are firing, but for those of silent rules. It is the same object until the next `record`."""
        return self._active.read()

    def note_findings(
        self, rule: Rule, findings: Mapping[str, Finding], span_ns: tuple[int, int], describe: Callable[[Reading], Json]
    ) -> list[Alert]:
        """As `note_breaches`, for the attacks that a flood or scan rule has found, by their keys."""
        alerts = []
        for key, finding in findings.items():
            incident = None if rule.patience_ns else rule.incidents.get(key)
            stated = incident.stated if incident and incident.first_true_ns <= span_ns[1] else None
            if incident and stated and (renewal := finding.deferred(stated)):
                incident.renew_later(renewal, span_ns)
            else:
                alerts += self.note_breaches(rule, {key: finding.breach}, span_ns, describe, finding.complete)
        if span_ns[1] + rule.keep_ns < rule.lasting_until_ns:
            rule.lasting_until_ns = span_ns[1] + rule.keep_ns
        return alerts

    def note_breaches(
        self,
        rule: Rule,
        breaches: dict[str, Breach],
        span_ns: tuple[int, int],
        describe: Callable[[Reading], Json],
        complete: Callable[[Alert], Alert] = lambda alert: alert,
        *,
        window: Window | None = None,
        is_revision: bool = False,
    ) -> list[Alert]:
        """Begins or renews an incident for each key that broke the rule in this span. Returns the alerts to announce.

        `describe` gives a new alert's `traffic`, and `complete` adds to a new or renewed alert what else is known. A
        revision is a second look at an earlier second, to which late packets have added.
        """
        start_ns, end_ns = span_ns
        is_crowd, is_sent = rule.settings.figure == CROWD_FIGURE, not rule.settings.silent
        # A crowd's rate is the mean of all its span, so `for` asks the same of short windows as of long ones.
        since_ns = start_ns if is_crowd else end_ns
        alerts = []
        for key, breach in breaches.items():
            if not (incident := rule.incidents.get(key)):
                if len(rule.incidents) >= self.max_active:
                    self.overflow += 1
                    continue
                rule.open(key, incident := OpenIncident(since_ns, end_ns))
            if rule.patience_ns and not incident.stated and start_ns > incident.last_true_ns:
                incident.first_true_ns = since_ns  # it was kept for late packets, but they did not fill the gap
            incident.first_true_ns = min(incident.first_true_ns, since_ns)
            incident.last_true_ns = max(incident.last_true_ns, end_ns) if is_revision else end_ns
            earlier = incident.alert
            if earlier and is_crowd and earlier.explained_by and not self._explanations(rule, breach, start_ns):
                # It has outlasted the flood that explained it, and nobody has been told of it yet.
                if is_sent:
                    alerts.append(changed(earlier, state="resolved", resolved_ns=end_ns))
                earlier = incident.alert = None
            alert = None
            if earlier:
                alert = complete(_renewed_unless_lagging(earlier, rule, breach, span_ns))
            elif incident.last_true_ns - incident.first_true_ns >= rule.for_ns:
                alert = complete(self._new_alert(rule, breach, span_ns, describe))
            incident.alert = alert = _with_peak(alert, window) if alert and is_crowd and window else alert
            if alert and not earlier and is_sent:
                alerts.append(alert)
            rule.lasting_until_ns = min(rule.lasting_until_ns, incident.lasting_until_ns(rule.keep_ns))
        return alerts

    def let_time_pass(self, rule: Rule, now_ns: int, period_ns: int, still_true: Collection[str] = ()) -> list[Alert]:
        """Ends the incidents whose rule has been false for long enough by `now_ns`. Returns their resolved alerts.

        The rule has been false for all keys but those `still_true`. `period_ns` is the time between its checks.
        """
        if self.cut_ns is not None and now_ns >= self.cut_ns:
            return []  # the capture stopped within this span, and what it did not see is not calm
        ended = []
        if rule.is_resuming:
            # The first window or second after a restart lacks its beginning, and a sliding window has to fill up again.
            blind_ns = max(period_ns, _SETTLING_NS) + (0 if rule.settings.kind.per_second else self.overlap_ns)
            rule.is_resuming, rule.checked_ns = False, None
            for incident in rule.incidents.values():
                incident.last_true_ns = now_ns + blind_ns
            rule.lasting_until_ns = -math.inf
        if rule.checked_ns is not None and now_ns + _STEP_BACK * period_ns < rule.checked_ns:
            # What was firing belongs to the time before the clock went back, and ends there.
            before_ns, rule.checked_ns, rule.patience_ns = rule.checked_ns, None, 0
            ended = self.let_time_pass(rule, before_ns + max(rule.keep_ns, period_ns), period_ns)
            rule.ended.clear()
        if now_ns < rule.lasting_until_ns:
            return ended
        rule.lasting_until_ns, over = find_over(rule.incidents, rule.keep_ns, now_ns - rule.patience_ns, still_true)
        for key in sorted(over):
            incident = rule.incidents[key]
            rule.close(key)
            if (alert := incident.alert) and not rule.settings.silent:
                resolved_ns = min(incident.last_true_ns + max(rule.keep_ns, period_ns), now_ns)
                ended.append(changed(alert, state="resolved", resolved_ns=resolved_ns))
                rule.ended.append(ended[-1])
        return ended

    def _new_alert(
        self, rule: Rule, breach: Breach, span_ns: tuple[int, int], describe: Callable[[Reading], Json]
    ) -> Alert:
        settings, reading = rule.settings, breach.reading
        return Alert(
            rule=rule.name,
            state="firing",
            # The incident is still the figure's one and only, so it stays one however its target changes.
            key=reading.key or (str(reading.destination or "") if rule.name == "EntropyShift" else ""),
            figure=settings.figure or "",
            dimension=settings.dimension,
            severity=settings.severity or "warning",
            network=breach.network,
            labels=settings.labels or {},
            started_ns=span_ns[1],
            traffic={} if settings.silent else describe(reading),
            explained_by=self._explanations(rule, breach, span_ns[0]),
            source=reading.source,
            destination=reading.destination,
            threshold=breach.threshold,
            summary=explain.Wording(settings, breach).summary(reading.figure),
            window_ns=span_ns,
            **reading.figure._asdict(),
        )

    def _explanations(self, rule: Rule, breach: Breach, start_ns: int) -> tuple[str, ...]:
        """The names of the rules that make an alert redundant, for a span that began at `start_ns`."""
        listed = (self.rules[name] for name in rule.settings.explained_by or () if name in self.rules)
        names = [other.name for other in listed if other.is_firing or self._fired_lately(other.name)]
        if rule.settings.figure == CROWD_FIGURE and (host := breach.reading.destination):
            for other in self.rules.values():
                if other.settings.figure != CROWD_FIGURE and not other.settings.silent:
                    lately = (alert for alert in other.ended if alert.window_ns[1] >= start_ns)
                    names += [other.name for alert in (*other.firing, *lately) if _draws_a_crowd_to(host, alert)]
        return tuple(dict.fromkeys(names))

    def _fired_lately(self, name: str) -> bool:
        return any(alert.rule == name and alert.state == "firing" for alert in self._changes)

    def record(self, changes: list[Alert]) -> list[Alert]:
        """Keeps alerts that began or ended for the next window, brings `active` up to date, and returns them."""
        if changes:
            room = MAX_CHANGES - len(self._changes)
            self._changes += changes[:room]
            self.overflow += len(changes[room:])
            self.list_active()
        else:  # the same incidents, whose figures may be new
            self._active = _ActiveAlerts(self._active.incidents)
        return changes

    def list_active(self) -> None:
        """Brings `active` up to date after incidents have come or gone."""
        announced = (rule.incidents.values() for rule in self.rules.values() if not rule.settings.silent)
        self._active = _ActiveAlerts(tuple(each for incidents in announced for each in incidents if each.stated))

    def settle(self) -> None:
        """Applies the findings that wait, so that an incident which is not found again is put into words only once."""
        settle(self._active.incidents)

    def take_changes(self) -> list[Alert]:
        """The alerts that were recorded since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def end_all(self) -> list[Alert]:
        """Forgets every incident, and returns a resolved alert for each one that was firing."""
        ended = [changed(alert, state="resolved", resolved_ns=alert.window_ns[1]) for alert in self.active]
        for rule in self.rules.values():
            rule.replace_incidents({})
        self.list_active()
        return ended

    def add_window_traffic(self, traffic: explain.WindowTraffic) -> None:
        """Adds a closed window's totals for their addresses to the alerts of the attacks that began in it.

        Those alerts were raised by the second, before the totals were known.
        """
        if not self._changes:
            return
        rules = {name: rule for name, rule in self.rules.items() if rule.judges_conversations}
        added: dict[tuple[str, str], Json] = {}  # for each incident that began in this window
        for number, alert in enumerate(self._changes):
            name = alert.rule, alert.key
            if alert.rule in rules and alert.state == "firing":
                reading = Reading(alert.key, Figure.exact(0), alert.source, alert.destination)
                added[name] = traffic.describe(reading)
            if name in added:
                self._changes[number] = changed(alert, traffic=added[name] | alert.traffic)
        for (rule_name, key), known in added.items():
            if (incident := rules[rule_name].incidents.get(key)) and (latest := incident.alert):
                incident.alert = changed(latest, traffic=known | latest.traffic)


def _draws_a_crowd_to(host: Prefix, alert: Alert) -> bool:
    """Whether an alert is of a flood on the host or its prefix, or of a scan by it, whose targets all answer."""
    if not alert.rule.endswith(("Flood", "Scan")):
        return False
    place = alert.destination if alert.rule.endswith("Flood") else alert.source
    return place is not None and place.contains(host)


def _with_peak(alert: Alert, window: Window) -> Alert:
    """Windows know no single second, so this peak is the highest of their means."""
    if alert.destination is None:
        return alert
    rates = explain.mean_rates(window, alert.destination)
    higher = {name: max(rate, (alert.peak or {}).get(name, 0)) for name, rate in rates.items()}
    return changed(alert, peak=higher or alert.peak)


def _renewed_unless_lagging(alert: Alert, rule: Rule, breach: Breach, span_ns: tuple[int, int]) -> Alert:
    """While traffic lags, a recent second may not be whole yet, and must not replace the figure of one that is."""
    may_grow = span_ns[1] - alert.window_ns[1] <= rule.patience_ns and rule.patience_ns > 0
    if may_grow and breach.reading.figure.value < alert.value:
        return alert
    return renewed(alert, rule.settings, breach, span_ns)
