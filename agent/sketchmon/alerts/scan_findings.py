"""Gives each scanner to one rule, and describes what it tries."""

from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from sketchmon.alerts._tallies import Scan
from sketchmon.alerts.condition import Breach, KeyLimits
from sketchmon.alerts.open_incident import Finding, Renewal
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
_REMEMBERED = 1024  # scans whose terms are not worked out again


class _Terms(NamedTuple):
    """How a rule judges a scan, which stays the same from one check to the next."""

    rule: Rule
    key: str
    host: Prefix | None  # whose ports are tried
    limits: KeyLimits


class _ScanFinding:
    """A scan that breaks its rule. With `stated`, it is one that goes on under another rule or key."""

    __slots__ = ("_scan", "_stated", "_terms")

    def __init__(self, scan: Scan, terms: _Terms, stated: Breach | None) -> None:
        self._scan, self._terms, self._stated = scan, terms, stated

    def deferred(self, alert: Alert) -> Renewal | None:
        return None if self._scan.sensors else self  # sensors add up from check to check

    @property
    def breach(self) -> Breach:
        failed, (_, key, host, (lowest, highest, network)) = self._scan.failed, self._terms
        threshold = highest if failed.lower > highest else lowest
        return self._stated or Breach(Reading(key, failed, self._scan.probing.source, host), threshold, network)

    def complete(self, alert: Alert) -> Alert:
        """Adds to a scan's alert its sensors, and as `shares` what all of the first counted probes have in common."""
        scan = self._scan
        if alert.evidence_ns and next(iter(alert.traffic), None) == "shares" and not scan.sensors:
            return alert  # it has them from an earlier check
        return changed(
            alert,
            traffic={"shares": _shares(scan.probing)} | alert.traffic,
            evidence_ns=alert.evidence_ns or alert.window_ns[0] - RECENT_SECONDS * SECOND_NS,
            sensors=tuple(sorted({*alert.sensors, *scan.sensors})),
        )


class ScanRules:
    """The default rules for scans. The one that first names a scanner keeps it, whatever the scan turns into."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        self._rules = {SCAN_KINDS[rule.settings.figure or ""]: rule for rule in rules}
        self._terms_of = lru_cache(_REMEMBERED)(partial(_terms_of, self._rules))

    def findings(self, scans: Iterable[Scan]) -> dict[Rule, dict[str, Finding]]:
        """For each rule, the scans that begin or renew its incidents, by their keys. A source's first scan counts."""
        found: dict[Rule, dict[str, Finding]] = {}
        sources = set()
        owners = [(rule, rule.places) for rule in self._rules.values() if rule.incidents]
        for scan in scans:
            source, terms = scan.probing.source, self._terms_of(scan.probing)
            if not terms or source in sources:
                continue
            rule, key, _, (lowest, highest, _) = terms
            if not scan.is_outside(lowest, highest):
                continue
            owner, known = rule, key
            for other, places in owners:
                if source in places:
                    owner, known = other, places[source]
            stated = None
            if (owner is not rule or known != key) and not (stated := owner.as_before(known)):
                continue
            sources.add(source)
            found.setdefault(owner, {})[known] = _ScanFinding(scan, terms, stated)
        return found


def _terms_of(rules: Mapping[str, Rule], probing: Probing) -> _Terms | None:
    """None if no rule is for such a scan, or its addresses are allowed."""
    rule, source = rules.get(probing.kind), probing.source
    if not rule or rule.condition.allows_some_of(source):  # an IPv6 host that is allowed cannot be told from its /64
        return None
    host = probing.target if probing.kind == "ports" else None
    key = f"{source} > {host}" if host else str(source)
    limits = rule.condition.limits(Reading(key, Figure.exact(0), source, host), by_key=True)
    return _Terms(rule, key, host, limits) if limits else None


def _shares(probing: Probing) -> dict[str, dict[str, float]]:
    protocol = protocol_text(probing.protocol)
    common = {
        "src_ip": str(probing.source),
        "dst_ip": str(probing.target) if probing.kind == "ports" else None,
        "dst_port": f"{protocol}/{probing.port}" if probing.port else None,
        "protocol": protocol,
    }
    return {part: {name: 1.0} for part, name in common.items() if name}
