"""Gives each flood to one rule, and keeps a record of it for as long as it lasts."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from sketchmon.alerts.condition import Breach
from sketchmon.alerts.findings import Finding, Renewal, Span, renewed
from sketchmon.alerts.flood_records import FloodRecord, FloodState
from sketchmon.alerts.floods import Flood
from sketchmon.alerts.rule import Rule
from sketchmon.alerts.vantage import WHOLE
from sketchmon.config.rules import HOST_FLOOD_FIGURE, RuleSettings
from sketchmon.monitors.readings import Reading
from sketchmon.monitors.suspects import MAX_VICTIMS
from sketchmon.windows.alert import Alert
from streamsketch import Figure

FloodRecords = dict[tuple[str, str], FloodRecord]  # by the rule's name and the incident's key


class _FloodFinding(NamedTuple):
    """A flood that breaks a rule. Its incident calls just one of the two methods, since each adds to the record."""

    rule: Rule
    breach: Breach
    flood: Flood
    records: FloodRecords

    def complete(self, alert: Alert) -> Alert:
        name = alert.rule, alert.key
        record = self.records.get(name) or FloodRecord()
        if len(self.records) < MAX_VICTIMS:  # any further flood is described by its latest second alone
            self.records[name] = record
        return record.add(alert, self.flood).apply_to(alert)

    def deferred(self, alert: Alert) -> Renewal | None:
        record = self.records.get((alert.rule, alert.key))
        if not record or alert.evidence_ns is None:  # which is taken from the time of the latest check
            return None
        return partial(_renewed, self.rule.settings, self.breach, record.add(alert, self.flood))


def _renewed(settings: RuleSettings, breach: Breach, state: FloodState, alert: Alert, span_ns: Span) -> Alert:
    return state.apply_to(renewed(alert, settings, breach, span_ns))


def flood_findings(
    floods: Iterable[Flood], groups: list[list[Rule]], records: FloodRecords
) -> dict[Rule, dict[str, Finding]]:
    """For each rule, the floods that begin or renew its incidents, by their keys.

    A flood goes to one rule of each group: the one that first named its victim, whatever the flood has turned into.
    """
    found: dict[Rule, dict[str, Finding]] = {}
    for flood in floods:
        for rule, breach in filter(None, (_rule_for(flood, rules) for rules in groups)):
            finding = _FloodFinding(rule, breach, flood, records)
            found.setdefault(rule, {}).setdefault(breach.reading.key, finding)
    return found


def _rule_for(flood: Flood, rules: list[Rule]) -> tuple[Rule, Breach] | None:
    key, breaches = str(flood.victim), {}
    for rule in rules:
        reading = Reading(key, _figure_for(rule, flood), destination=flood.victim)
        if reading.figure.value and (breach := rule.condition.breaches([reading], WHOLE, by_key=True).get(key)):
            breaches[rule] = breach
    if not breaches:
        return None
    owners = (
        (rule, known)
        for rule in rules
        for place, known in rule.places.items()
        if place.contains(flood.victim) or (place.bits < 128 and flood.victim.contains(place))
    )
    is_mostly_syns = 2 * flood.handshakes.value >= flood.packets.value
    fitting = min(breaches, key=lambda rule: (rule.name == "SynFlood") != is_mostly_syns)
    rule, key = next(owners, (fitting, key))
    breach = breaches.get(rule) or rule.as_before(key)
    if breach is None:
        rule, key, breach = fitting, str(flood.victim), breaches[fitting]
    return rule, breach._replace(reading=breach.reading._replace(key=key))


def _figure_for(rule: Rule, flood: Flood) -> Figure:
    if rule.settings.figure == "prefix_flood":
        return flood.spread
    if flood.victim.bits < 128:
        return Figure.exact(0)
    if rule.name == "HostFlood" and flood.syn_share > 0.5:  # or it would report what SynFlood is set to let pass
        return Figure(*(round(part * (1 - flood.syn_share)) for part in flood.packets))
    return flood.packets if rule.settings.figure == HOST_FLOOD_FIGURE else flood.handshakes
