"""Gives each scanner to one rule, and describes what it tries."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from sketchmon.alerts._open_incident import OpenIncident
from sketchmon.alerts._tallies import Scan
from sketchmon.alerts.condition import Breach, KeyLimits
from sketchmon.alerts.explain import Wording
from sketchmon.alerts.findings import Finding, Renewal, Span
from sketchmon.alerts.rule import Rule
from sketchmon.alerts.scans import Probing
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.conversations import RECENT_SECONDS
from sketchmon.flows.networks import Prefix
from sketchmon.flows.text import protocol_text
from sketchmon.monitors.readings import Reading
from sketchmon.windows.alert import Alert, changed
from streamsketch import Figure

SCAN_KINDS = {"probed_hosts": "hosts", "probed_ports": "ports"}
_REMEMBERED = 1024  # scans whose terms and standing are not worked out again


class Standing(NamedTuple):
    """What `renew_known` needs to know of a scan. It holds until an incident comes or goes."""

    lowest: float  # between these, it breaks no rule
    highest: float
    incident: OpenIncident | None = None  # its source's
    renewed: Callable[[Scan, Alert, Span], Alert] | None = None  # None if it takes more than a renewal


class _Terms:
    """How a rule judges and words a scan, which stays the same from one check to the next."""

    def __init__(self, rule: Rule, reading: Reading, limits: KeyLimits) -> None:
        self.rule, self.key, self.limits, self._reading = rule, reading.key, limits, reading
        self._wordings: dict[float, Wording] = {}  # by the threshold that was passed

    def breach(self, failed: Figure) -> Breach:
        lowest, highest, network = self.limits
        return Breach(self._reading._replace(figure=failed), highest if failed.lower > highest else lowest, network)

    def renewed(self, scan: Scan, alert: Alert, span_ns: Span) -> Alert:
        value, lower, upper = failed = scan.failed
        lowest, highest, _ = self.limits
        threshold = highest if lower > highest else lowest
        if threshold not in self._wordings:
            self._wordings[threshold] = Wording(self.rule.settings, self.breach(failed))
        summary = self._wordings[threshold].summary(failed)
        alert = changed(
            alert, value=value, lower=lower, upper=upper, threshold=threshold, summary=summary, window_ns=span_ns
        )
        is_described = alert.evidence_ns and next(iter(alert.traffic), None) == "shares"
        return alert if is_described else _described(scan, alert)


class _ScanFinding(NamedTuple):
    """A scan that breaks its rule. With `stated`, it is one that goes on under another rule or key."""

    scan: Scan
    terms: _Terms
    stated: Breach | None

    @property
    def breach(self) -> Breach:
        return self.stated or self.terms.breach(self.scan.failed)

    def complete(self, alert: Alert) -> Alert:
        return _described(self.scan, alert)

    def deferred(self, alert: Alert) -> Renewal | None:
        # Sensors add up from check to check.
        return None if self.stated or self.scan.sensors else partial(self.terms.renewed, self.scan)


class ScanRules:
    """The default rules for scans. The one that first names a scanner keeps it, whatever the scan turns into."""

    def __init__(self, rules: Iterable[Rule], flood_rules: list[Rule]) -> None:
        self._rules = {SCAN_KINDS[rule.settings.figure or ""]: rule for rule in rules}
        self._flood_rules = flood_rules
        self._terms_of = lru_cache(_REMEMBERED)(partial(_terms_of, self._rules))
        self.standing_of = lru_cache(_REMEMBERED)(self._standing_of)
        for rule in (*self._rules.values(), *flood_rules):
            rule.on_change = self.standing_of.cache_clear

    def findings(self, scans: Iterable[Scan]) -> dict[Rule, dict[str, Finding]]:
        """For each rule, the scans that begin or renew its incidents, by their keys. A source's first scan counts."""
        found: dict[Rule, dict[str, Finding]] = {}
        sources = set()
        for scan in scans:
            source, terms = scan.probing.source, self._terms_of(scan.probing)
            if not terms or source in sources or not scan.is_outside(*terms.limits[:2]):
                continue
            rule, key = owner = self._owner_of(source) or (terms.rule, terms.key)
            stated = None
            if owner != (terms.rule, terms.key) and not (stated := rule.as_before(key)):
                continue
            sources.add(source)
            found.setdefault(rule, {})[key] = _ScanFinding(scan, terms, stated)
        return found

    def _owner_of(self, source: Prefix) -> tuple[Rule, str] | None:
        """The rule and the key of a scanner's incident."""
        for rule in reversed(self._rules.values()):
            if key := rule.places.get(source):
                return rule, key
        return None

    def _standing_of(self, probing: Probing) -> Standing:
        for rule in self._flood_rules:
            if rule.incidents:  # the probes may be part of the flood, whatever their number
                return Standing(math.inf, -math.inf)
        if not (terms := self._terms_of(probing)):
            return Standing(-math.inf, math.inf)
        lowest, highest, _ = terms.limits
        if not (owner := self._owner_of(probing.source)):
            return Standing(lowest, highest)
        rule, key = owner
        is_plain = owner == (terms.rule, terms.key) and not (rule.settings.only_if or rule.patience_ns)
        return Standing(lowest, highest, rule.incidents[key], terms.renewed if is_plain else None)


def _terms_of(rules: Mapping[str, Rule], probing: Probing) -> _Terms | None:
    """None if no rule is for such a scan, or its addresses are allowed."""
    rule, source = rules.get(probing.kind), probing.source
    if not rule or rule.condition.allows_some_of(source):  # an IPv6 host that is allowed cannot be told from its /64
        return None
    host = probing.target if probing.kind == "ports" else None
    reading = Reading(f"{source} > {host}" if host else str(source), Figure.exact(0), source, host)
    limits = rule.condition.limits(reading, by_key=True)
    return _Terms(rule, reading, limits) if limits else None


def _described(scan: Scan, alert: Alert) -> Alert:
    """Adds to a scan's alert its sensors, and as `shares` what all of the first counted probes have in common."""
    return changed(
        alert,
        traffic={"shares": _shares(scan.probing)} | alert.traffic,
        evidence_ns=alert.evidence_ns or alert.window_ns[0] - RECENT_SECONDS * SECOND_NS,
        sensors=tuple(sorted({*alert.sensors, *scan.sensors})),
    )


def _shares(probing: Probing) -> dict[str, dict[str, float]]:
    protocol = protocol_text(probing.protocol)
    common = {
        "src_ip": str(probing.source),
        "dst_ip": str(probing.target) if probing.kind == "ports" else None,
        "dst_port": f"{protocol}/{probing.port}" if probing.port else None,
        "protocol": protocol,
    }
    return {part: {name: 1.0} for part, name in common.items() if name}
