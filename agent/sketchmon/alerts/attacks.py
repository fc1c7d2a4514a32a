"""Gives each flood and each scan to one rule, so that an operator gets one alert for it.

The modules that measure and describe floods are imported when the first is suspected, since most runs see none.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from sketchmon.alerts._tallies import Scan
from sketchmon.alerts.findings import Finding
from sketchmon.alerts.rule import Rule
from sketchmon.alerts.scan_findings import SCAN_KINDS, ScanRules
from sketchmon.alerts.scans import Probing, ScanLedger
from sketchmon.config.rules import FLOOD_RULES, HOST_FLOOD_FIGURE, SCAN_RULES
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.conversations import RECENT_SECONDS
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.scan_counts import ScanCounts
from sketchmon.monitors.suspects import SYN_PRESSURE, Suspect
from sketchmon.monitors.unanswered_conversations import UnansweredMonitor, sensor_tag
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from sketchmon.alerts.flood_findings import FloodRecords
    from sketchmon.alerts.floods import Flood

_PRESSURE_OF_THRESHOLD = {
    "half_open_per_second": SYN_PRESSURE,
    HOST_FLOOD_FIGURE: 1,
    "prefix_flood": 1 / RECENT_SECONDS,
}

Findings = dict[Rule, dict[str, Finding]]  # for each rule, by the key of the incident


class Attacks:
    """Finds the floods and scans in a second or a window, and the rule that each breaks.

    Among the default rules, the one that first names a victim or a scanner keeps it, whatever the attack turns into. A
    user's own rule on unanswered packets is checked by itself.
    """

    def __init__(self) -> None:
        self._ledger = ScanLedger()
        self._scans_added_ns = (0, 0)  # the last window whose probes were added
        self._records: FloodRecords = {}
        self.take_rules([])

    def take_rules(self, rules: list[Rule]) -> None:
        """Goes on with these as the rules that judge conversations."""
        self.rules = rules
        self._flood_rules = [rule for rule in rules if rule.name in FLOOD_RULES]
        own = (rule for rule in rules if rule.name not in FLOOD_RULES and _is_of_floods(rule))
        self._flood_groups = [self._flood_rules, *([rule] for rule in own)]
        named = [rule for rule in rules if rule.name in SCAN_RULES]
        self._scan_rules = ScanRules((rule for rule in named if rule.settings.figure in SCAN_KINDS), self._flood_rules)
        self.standing_of = self._scan_rules.standing_of
        self._least_probes = min((rule.condition.least for rule in named), default=math.inf)

    @property
    def least_pressure(self) -> float:
        """The pressure of unanswered packets below which no flood rule can be true, less a margin for its estimate."""
        rules = (rule for rule in self.rules if rule.settings.figure in _PRESSURE_OF_THRESHOLD)
        thresholds = (rule.condition.least * _PRESSURE_OF_THRESHOLD[rule.settings.figure or ""] for rule in rules)
        return 0.8 * min(thresholds, default=math.inf)

    @property
    def dropped_tallies(self) -> int:
        """How many tallies of a source's failed probes were forgotten for want of room."""
        return self._ledger.overflow

    def add_probes(self, probes: list[ScanCounts], end_ns: int) -> list[Scan]:
        """Tallies the probes of a sensor's latest second. Returns the scans that went on in it, for `of_second`."""
        return self._ledger.add(probes, end_ns, self._least_probes, {}) if probes else []

    def of_second(self, suspects: list[Suspect], scans: list[Scan]) -> Findings:
        """The attacks in a sensor's latest conversations."""
        floods = []
        if suspects:
            from sketchmon.alerts.floods import recent_flood

            floods = list(map(recent_flood, suspects))
        return self._findings(floods, scans)

    def of_window(self, window: Window) -> Findings:
        """The attacks in the sums that a window has kept, for rules that see no seconds, as a collector's do."""
        from sketchmon.alerts.floods import window_floods

        if not (monitor := self._monitor_of(window)):
            return {}
        sensors = {} if window.origin else {sensor_tag(part.sensor): part.sensor for part in window.parts}
        counts = None
        if not self._scans_added_ns[0] < window.start_ns < self._scans_added_ns[1]:  # or probes would count twice
            counts, self._scans_added_ns = monitor.scan_counts(), (window.start_ns, window.end_ns)
        floods = list(window_floods(monitor.flood_counts(), sensors))
        scans = self._ledger.add([counts], window.end_ns, self._least_probes, sensors) if counts else []
        return self._findings(floods, scans)

    def thin_floods_of(self, window: Window) -> Findings:
        """The floods in a window that are spread over a prefix too thinly for its seconds to have shown them."""
        if not (monitor := self._monitor_of(window)):
            return {}
        if not (counts := monitor.flood_counts()):
            return {}
        from sketchmon.alerts.floods import window_floods

        shown = [
            alert.destination
            for rule in self._flood_rules
            for alert in (*rule.firing, *rule.ended)
            if alert.destination
            and alert.destination.bits < 128
            and alert.window_ns[1] > window.start_ns
            and alert.window_ns[1] - alert.window_ns[0] <= SECOND_NS
        ]
        floods = window_floods((count for count in counts if count[0].victim.bits < 128), {})
        return self._of_floods([flood for flood in floods if not any(map(flood.victim.overlaps, shown))])

    def _monitor_of(self, window: Window) -> UnansweredMonitor | None:
        """The monitor that knows of attacks: the window's or, if only some of its parts have one, a subset's."""
        for monitors in [window.monitors, *[subset.monitors for subset in window.subsets]] if self.rules else ():
            if monitors.unanswered_conversations.knows_attacks:
                return monitors.unanswered_conversations
        return None

    def _findings(self, floods: list["Flood"], scans: list[Scan]) -> Findings:
        findings = self._of_floods(floods)
        if not scans:
            return findings
        if victims := self._victims(findings):  # the sources of a flood on one of them are not scanning
            flooders = {scan.probing.source for scan in scans if _is_of_flood(scan.probing, victims)}
            for source in flooders:
                self._ledger.forget(source)
            scans = [scan for scan in scans if scan.probing.source not in flooders]
        return findings | self._scan_rules.findings(scans)

    def _of_floods(self, floods: list["Flood"]) -> Findings:
        if self._records:
            incidents = {rule.name: rule.incidents for rule in self.rules}
            self._records = {
                name: each for name, each in self._records.items() if name[1] in incidents.get(name[0], ())
            }
        if not floods:
            return {}
        from sketchmon.alerts.flood_findings import flood_findings

        return flood_findings(floods, self._flood_groups, self._records)

    def _victims(self, floods: Findings) -> list[Prefix]:
        """Of the floods that were just found, and of those that go on."""
        victims: list[Prefix] = []
        for findings in floods.values():
            victims += filter(None, (finding.breach.reading.destination for finding in findings.values()))
        for rule in self._flood_rules:
            if rule.incidents:
                victims += rule.places
        return victims


def _is_of_floods(rule: Rule) -> bool:
    return rule.settings.figure in _PRESSURE_OF_THRESHOLD


def _is_of_flood(probing: Probing, victims: Iterable[Prefix]) -> bool:
    places = (victim for victim in victims if probing.kind == "ports" or victim.bits < 128)
    return probing.target is not None and any(map(probing.target.overlaps, places))
