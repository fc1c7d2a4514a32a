"""Checks each rule against the seconds or windows that it watches. incidents.py makes alerts of the verdicts."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from sketchmon.alerts import explain, readings
from sketchmon.alerts._open_incident import OpenIncident, renew_known
from sketchmon.alerts.attacks import Attacks
from sketchmon.alerts.condition import Breach
from sketchmon.alerts.findings import Finding
from sketchmon.alerts.incidents import IncidentKeeper
from sketchmon.alerts.late_seconds import RecentSeconds
from sketchmon.alerts.memory import Incident, SavedRule, SavedRules
from sketchmon.alerts.readings import Reading
from sketchmon.alerts.rule import Rule
from sketchmon.alerts.vantage import WHOLE, Vantage
from sketchmon.config import Config
from sketchmon.config.rules import CROWD_FIGURE, HOST_FLOOD_FIGURE, RuleSettings
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Json
from sketchmon.windows.alert import Alert, changed
from sketchmon.windows.conversation_watch import ConversationSummary
from sketchmon.windows.second_summaries import MAX_LAG_SECONDS, Rate, SecondSummary, SummaryPlan
from sketchmon.windows.window import Window

_LAG_NS = MAX_LAG_SECONDS * SECOND_NS


class AlertEngine:
    """Checks the rules on packet time, and gives each incident one firing alert and one resolved.

    Give it each closed second, conversation summary and window, in order. It reads no clock and does no I/O. Without
    `by_second`, as for merged snapshots, it gets only windows, and rules on a rate are checked against their means.
    """

    def __init__(self, config: Config, *, by_second: bool = True) -> None:
        self.wants_totals = False  # whether each second is to count all traffic, for the page, even if no rule asks
        self._by_second = by_second
        self._incidents = IncidentKeeper()
        self._recent = RecentSeconds()
        self._attacks = Attacks()
        # Between these times, no flood or scan can come to its end, so their incidents need not be looked through.
        self._steady_from_ns = self._steady_until_ns = -math.inf
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> list[Alert]:
        """Takes new rules, and returns the alerts that end because theirs is gone.

        A rule keeps its alerts and its baseline if it has the same name as before and watches the same figure. If its
        `silent` changes, its incidents begin afresh, so that listeners hear of both ends of an alert or of neither.
        """
        self._seed = config.seed
        self._incidents.max_active = config.alerts.max_active
        self._inside = NetworkMap(config.networks)
        self._incidents.overlap_ns = (config.window.length_ns or 0) - (config.window.step_ns or 0)
        settings = config.alerts.active_rules(config.monitors_in_effect)
        # A rule is checked after those that it refers to.
        order = sorted(settings, key=lambda name: _place_in_order(settings[name]))
        rules = {name: Rule(name, settings[name], config, self._inside) for name in order}
        ended = []
        for old in self._incidents.rules.values():
            new = rules.get(old.name)
            if new and (new.settings.figure, new.rate) != (old.settings.figure, old.rate):
                new = None
            if new and new.condition.baseline and old.condition.baseline:
                old.condition.baseline.settings = new.condition.baseline.settings
                new.condition.baseline = old.condition.baseline
            if new and bool(new.settings.silent) == bool(old.settings.silent):
                new.replace_incidents(old.incidents)
                new.checked_ns = old.checked_ns
                new.is_resuming, new.patience_ns = old.is_resuming, old.patience_ns
                new.ended.extend(old.ended)
            elif not old.settings.silent:
                ended += [changed(alert, state="resolved", resolved_ns=old.checked_ns) for alert in old.firing]
        self._incidents.rules = rules
        self._incidents.list_active()
        self._steady_until_ns = -math.inf
        self._attacks.take_rules([rule for rule in rules.values() if rule.judges_conversations])
        self._workers, self._sampling_rate = config.capture.workers, config.capture.sampling_rate
        return self._incidents.record(ended)

    @property
    def active(self) -> tuple[Alert, ...]:
        """The alerts that are firing, but for those of silent rules."""
        return self._incidents.active

    @property
    def overflow(self) -> int:
        """How many breaches found no room among the incidents, counted at every check, or alerts in a window."""
        return self._incidents.overflow

    @property
    def cut_ns(self) -> int | None:
        """Set it to the time at which a capture is being stopped, so that the time after it does not pass for calm."""
        return self._incidents.cut_ns

    @cut_ns.setter
    def cut_ns(self, time_ns: int | None) -> None:
        self._incidents.cut_ns = time_ns

    @property
    def dropped_tallies(self) -> int:
        """How many tallies of a source's failed probes were forgotten for want of room."""
        return self._attacks.dropped_tallies

    def summary_plan(self) -> SummaryPlan:
        """What the rules need to know of each second, and how little traffic can be passed over."""
        rules = [rule for rule in self._incidents.rules.values() if rule.reads_seconds]
        least = {"packets": math.inf, "bytes": math.inf}
        for rule in rules:
            weight = readings.weight_of(rule.settings)
            scale = 8 if rule.settings.figure == "bits_per_second" else 1
            least[weight] = min(least[weight], rule.condition.least / scale)
        rates = frozenset(rule.rate for rule in rules if rule.settings.kind.monitor is None)
        half_open = any(rule.settings.kind.monitor == "half_open" for rule in rules)
        return SummaryPlan(
            rates | {Rate(None)} if self.wants_totals else rates,
            half_open,
            least["packets"],
            least["bytes"],
            self._inside,
            self._attacks.least_pressure / self._workers,
            self._sampling_rate,
        )

    def check_second(self, summary: SecondSummary) -> list[Alert]:
        """Checks the rules on rates against a closed second. Returns the alerts that begin or end."""
        revised = self._recent.revise(summary)
        changes: list[Alert] = []
        for rule in self._incidents.rules.values():
            if rule.reads_seconds:
                changes += self._check_rate(rule, summary, revised)
        return self._incidents.record(changes)

    def check_conversations(self, summary: ConversationSummary) -> list[Alert]:
        """Checks the flood and scan rules at the end of a second. Returns the alerts that begin or end."""
        start_ns = summary.second * SECOND_NS
        span_ns = start_ns, (end_ns := start_ns + SECOND_NS)
        attacks, is_steady = self._attacks, self._steady_from_ns <= start_ns and end_ns < self._steady_until_ns
        changes = [] if is_steady else self._end_old_attacks(start_ns, SECOND_NS)
        scans = attacks.add_probes(summary.scans, end_ns)
        has_news = summary.suspects or not renew_known(scans, attacks.standing_of, span_ns)
        if has_news or not is_steady:
            findings = attacks.of_second(summary.suspects, scans) if has_news else {}
            for rule in attacks.rules:
                if rule.incidents or rule in findings:
                    changes += self._check_findings(rule, findings, span_ns, SECOND_NS, _nothing_known)
            self._find_steady_time(end_ns)
        for rule in attacks.rules:
            rule.checked_ns = end_ns
        self._steady_from_ns = start_ns
        return self._incidents.record(changes)

    def check_window(self, window: Window, *, is_everything: bool = True) -> list[Alert]:
        """Checks the rules against a closed window. Returns the alerts that begin or end.

        It also sets the window's `alerts`, to all that began or ended since the last window, and its `active_alerts`.
        The window is judged only up to `cut_ns`, since its unseen rest would pass for calm and resolve every alert.
        Without `is_everything`, the rules are meant for more sensors than it has, so none of its figures is too low.
        """
        seen = window
        if self.cut_ns is not None and self.cut_ns < window.end_ns:
            seen = copy.copy(window)
            seen.end_ns = max(self.cut_ns, window.start_ns + 1)
        vantage = Vantage.of(window)
        if not is_everything:
            vantage = vantage._replace(is_complete=False)
        changes = self._incidents.record(self._window_changes(seen, vantage))
        self._incidents.settle()
        self._find_steady_time(window.end_ns)
        window.alerts, window.active_alerts = self._incidents.take_changes(), list(self.active)
        return changes

    def end_alerts(self) -> list[Alert]:
        """Ends all that is firing, for when no later window will come to do so. Returns the alerts that end."""
        return self._incidents.end_all()

    def copy_baselines(self, other: "AlertEngine") -> None:
        """Begins from what an engine with the same rules has learnt."""
        for name, rule in self._incidents.rules.items():
            if rule.condition.baseline and (learnt := other._incidents.rules[name].condition.baseline):
                rule.condition.baseline.restore(learnt.saved())

    def saved(self, *, with_baselines: bool = True) -> SavedRules:
        """A copy of the incidents and baselines, which later checks do not change, for `restore` in another process."""
        saved = {}
        for name, rule in self._incidents.rules.items():
            incidents = {
                key: Incident(each.first_true_ns, each.last_true_ns, each.alert) for key, each in rule.incidents.items()
            }
            baseline = rule.condition.baseline.saved() if with_baselines and rule.condition.baseline else None
            saved[name] = SavedRule(rule.watches, bool(rule.settings.silent), rule.checked_ns, incidents, baseline)
        return saved

    def restore(self, saved: SavedRules, *, has_missed_traffic: bool = True) -> list[Alert]:
        """Goes on with the incidents and baselines of an earlier process. Returns the alerts whose rule is gone.

        With `has_missed_traffic`, nobody was watching in between. That time does not count as calm, so an alert ends
        only once its rule has been false for `keep_firing_for` in traffic that this engine has seen.
        """
        ended = []
        for name, old in saved.items():
            rule = self._incidents.rules.get(name)
            if rule and rule.watches != old.watches:
                rule = None
            if rule and rule.condition.baseline and old.baseline:
                rule.condition.baseline.restore(old.baseline)
            if rule and bool(rule.settings.silent) == old.is_silent:
                rule.replace_incidents(
                    {
                        key: OpenIncident(each.first_true_ns, each.last_true_ns, each.alert)
                        for key, each in old.incidents.items()
                        if each.alert or not has_missed_traffic
                    }
                )
                rule.checked_ns, rule.is_resuming = old.checked_ns, has_missed_traffic
            else:
                ended += [
                    changed(alert, state="resolved", resolved_ns=old.checked_ns or alert.window_ns[1])
                    for alert in old.announced
                ]
        self._incidents.list_active()
        self._steady_until_ns = -math.inf
        return self._incidents.record(ended)

    def _check_rate(self, rule: Rule, summary: SecondSummary, revised: list[SecondSummary]) -> Iterator[Alert]:
        """Checks a second that has closed, and again the earlier ones that late packets have added to."""
        of_packets = rule.settings.kind.monitor is None

        def read(second: SecondSummary) -> tuple[Iterable[Reading], Callable[[Reading], Json]]:
            def describe(reading: Reading) -> Json:
                flows = FlowUpdates.join(second.sample if of_packets else second.half_open)
                return explain.from_flows(flows, reading, rule.rate.dimension)

            return readings.from_second(rule.settings, rule.rate, second, rule.condition.least, self._seed), describe

        rule.patience_ns = _LAG_NS if summary.is_lagging else 0
        judged = summary
        if rule.condition.baseline or rule.settings.below is not None:
            if summary.is_lagging:  # without its late packets it would pass for a lull, or be learnt as usual
                judged = max(summary, self._recent.settled, key=lambda second: second.totals.get(rule.rate, (0, 0))[1])
        else:
            # Late handshakes are not added to earlier ones: they come as a whole second's worth.
            earlier = revised if of_packets else [late for late in summary.late.values() if late.half_open]
            for second in earlier:
                found, describe = read(second)
                breaches = self._breaches(rule, found, WHOLE, by_key=not of_packets)
                for alert in rule.ended:  # a straggler must not raise an incident that is over for a second time
                    if alert.started_ns - _LAG_NS <= second.end_ns <= (alert.resolved_ns or 0):
                        breaches.pop(alert.key, None)
                span_ns = second.start_ns, second.end_ns
                yield from self._incidents.note_breaches(rule, breaches, span_ns, describe, is_revision=True)
        found, describe = read(judged)
        # A partial second is never too low, and teaches no baseline, since nothing says how much it lacks.
        vantage = WHOLE._replace(is_complete=False, is_representative=False) if summary.partial else WHOLE
        span_ns = summary.start_ns, summary.end_ns
        yield from self._check(rule, list(found), span_ns, describe, vantage, by_key=not of_packets)

    def _window_changes(self, window: Window, vantage: Vantage) -> list[Alert]:
        span_ns, traffic = (window.start_ns, window.end_ns), explain.WindowTraffic(window)
        self._incidents.add_window_traffic(traffic)
        period_ns = SECOND_NS if self._by_second else window.end_ns - window.start_ns
        changes = [] if self._by_second else self._end_old_attacks(window.start_ns, period_ns)
        findings = self._attacks.thin_floods_of(window) if self._by_second else self._attacks.of_window(window)
        knows_attacks = self._by_second or window.monitors.unanswered_conversations.knows_attacks
        for rule in self._incidents.rules.values():
            if rule.judges_conversations and (knows_attacks or rule.settings.figure == HOST_FLOOD_FIGURE):
                if findings or rule.incidents or rule.is_resuming:
                    changes += self._check_findings(rule, findings, span_ns, period_ns, traffic.describe)
                rule.checked_ns = window.end_ns
            elif self._by_second and rule.window_figure.kind.per_second:
                changes += self._incidents.let_time_pass(rule, window.end_ns // SECOND_NS * SECOND_NS, SECOND_NS)
            else:
                found = rule.window_figure.read(window)
                # Of only some sensors, a figure is neither too low, nor anything to learn from.
                is_of_some = window.subsets and any(reading.seen_by for reading in found)
                seen = vantage._replace(is_complete=False, is_representative=False) if is_of_some else vantage
                changes += self._check(rule, found, span_ns, traffic.describe, seen, by_key=True, window=window)
        return changes

    def _find_steady_time(self, checked_ns: int) -> None:
        self._steady_from_ns, self._steady_until_ns = checked_ns - SECOND_NS, math.inf
        for rule in self._attacks.rules:
            if rule.is_resuming:
                self._steady_until_ns = -math.inf
            elif rule.incidents:
                self._steady_until_ns = min(self._steady_until_ns, rule.lasting_until_ns)

    def _end_old_attacks(self, now_ns: int, period_ns: int) -> list[Alert]:
        """Ends the attacks that have stopped. This comes first, or a new attack would be taken for an old one."""
        ended = []
        for rule in self._attacks.rules:
            if rule.incidents or rule.is_resuming:
                ended += self._incidents.let_time_pass(rule, now_ns, period_ns)
        return ended

    def _check_findings(
        self,
        rule: Rule,
        findings: Mapping[Rule, Mapping[str, Finding]],
        span_ns: tuple[int, int],
        period_ns: int,
        describe: Callable[[Reading], Json],
    ) -> list[Alert]:
        """Updates a flood or scan rule's incidents from the attacks that were found in one span of time."""
        own = findings[rule] if rule in findings and self._may_fire(rule) else {}
        changes = []
        if rule.incidents or rule.is_resuming:
            changes = self._incidents.let_time_pass(rule, span_ns[1], period_ns, own)
        if own:
            changes += self._incidents.note_findings(rule, own, span_ns, describe)
        return changes

    def _check(
        self,
        rule: Rule,
        found: list[Reading],
        span_ns: tuple[int, int],
        describe: Callable[[Reading], Json],
        vantage: Vantage,
        *,
        by_key: bool,
        window: Window | None = None,
    ) -> list[Alert]:
        """Judges a rule's readings of one span of time, updates its incidents, and teaches its baseline."""
        start_ns, end_ns = span_ns
        elapsed_ns = end_ns - start_ns
        if rule.checked_ns is not None and start_ns < rule.checked_ns < end_ns:  # windows that overlap
            elapsed_ns = end_ns - rule.checked_ns
        breaches = self._breaches(rule, found, vantage, by_key=by_key)
        if window and breaches and (rule.settings.figure, rule.settings.dimension) == ("entropy", "src_ip"):
            breaches = _with_target(rule, breaches[""], window)
        changes = self._incidents.let_time_pass(rule, start_ns, elapsed_ns)  # what was passed over was not true
        if rule.incidents:
            changes += self._incidents.let_time_pass(rule, end_ns, elapsed_ns, breaches)
        if breaches:
            changes += self._incidents.note_breaches(rule, breaches, span_ns, describe, window=window)
        if rule.condition.baseline:
            rule.condition.learn(found, rule.incidents.keys() | breaches.keys(), elapsed_ns, vantage)
        rule.checked_ns = end_ns
        return changes

    def _breaches(self, rule: Rule, found: Iterable[Reading], vantage: Vantage, *, by_key: bool) -> dict[str, Breach]:
        if rule.settings.only_if and not self._may_fire(rule):
            return {}
        breaches = rule.condition.breaches(found, vantage, by_key=by_key)
        if breaches and (least := rule.least_of_all_traffic) > rule.condition.least:
            kept = (key for key, breach in breaches.items() if breach.reading.figure.lower > least)
            return {key: breaches[key]._replace(threshold=least) for key in kept}
        return breaches

    def _may_fire(self, rule: Rule) -> bool:
        """A rule with `only_if` may fire only while the rule that it names does."""
        gate = self._incidents.rules.get(rule.settings.only_if or "")
        return not gate or gate.is_firing


def _nothing_known(_: Reading) -> Json:
    """Of an attack's traffic, before its window has closed."""
    return {}


def _place_in_order(settings: RuleSettings) -> tuple[bool, bool, bool]:
    """Any flood rule may explain a crowd, though none is listed for it."""
    return bool(settings.only_if), settings.figure == CROWD_FIGURE, bool(settings.explained_by)


def _with_target(rule: Rule, breach: Breach, window: Window) -> dict[str, Breach]:
    """The breaches of a rule on the sources' entropy. A rise is put down to a host or prefix, once for each alert."""
    from sketchmon.alerts.new_sources import target_of_new_sources

    if rule.is_firing:
        target = rule.firing[0].destination
    else:
        target = target_of_new_sources(window) if breach.reading.figure.value > breach.threshold else None
    aimed = rule.condition.aimed_at(breach, target) if target else breach
    return {"": aimed} if aimed else {}
