"""An alert as a value. It is here, above the rules, because windows carry it."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from sketchmon.flows.networks import Prefix
from sketchmon.monitors.monitor import Json
from sketchmon.windows.times import time_text

# An incident's start is written in window after window, and most alerts of a window were renewed in its last seconds.
_time_text = lru_cache(maxsize=256)(time_text)


@dataclass(frozen=True, kw_only=True)
class Alert:
    """One change in an incident: a rule has begun to fire for a key, or has stopped.

    An agent gives alerts to its `on_alert` callback and lists them in its windows. The two alerts of one incident have
    the same `rule`, `key` and `started_ns`; `state` is "firing" in the first and "resolved" in the second. Times are
    nanoseconds since the epoch. docs/alerts.md describes each field.
    """

    rule: str
    state: Literal["firing", "resolved"]
    key: str  # empty for a figure of all traffic
    value: float  # with its bounds and threshold, from the last check that found the rule true
    lower: float
    upper: float
    threshold: float
    figure: str
    dimension: str | None
    summary: str
    severity: str
    network: str | None  # the named network that the key is in
    labels: dict[str, str]
    started_ns: int
    resolved_ns: int | None = None
    window_ns: tuple[int, int]  # the start and end of what that check looked at
    evidence_ns: int | None = None  # when the packets behind it began, if it took until a later second to judge them
    traffic: Json = field(default_factory=dict)  # what is known of the packets behind it
    explained_by: tuple[str, ...] = ()  # other rules that were firing as it began; it is then not sent out
    sensors: tuple[str, ...] = ()  # in a merged window, those whose traffic it is about
    # Of a flood. They follow the incident for as long as it lasts; docs/alerts.md describes each.
    peak: Json | None = None  # packets_per_second, bits_per_second
    vectors: tuple[Json, ...] = ()  # name, protocol, src_port, dst_port, share
    filter: Json | None = None  # bpf, nftables, flowspec, catches, collateral, separable
    source: Prefix | None = None
    destination: Prefix | None = None
    # What outputs save for an incident, by kind. All the alerts of one incident share this one dictionary.
    files: dict[str, str] = field(default_factory=dict, compare=False)

    @property
    def pcap(self) -> str | None:
        """Where packets that match the alert are saved, if `alerts.pcap` asks for that."""
        return self.files.get("pcap")

    def report(self) -> Json:
        """The alert as it stands in a window's JSON."""
        start_ns, end_ns = self.window_ns
        return {
            "rule": self.rule,
            "state": self.state,
            "key": self.key,
            "value": self.value,
            "lower": self.lower,
            "upper": self.upper,
            "threshold": self.threshold,
            "figure": self.figure,
            "dimension": self.dimension,
            "summary": self.summary,
            "severity": self.severity,
            "network": self.network,
            "labels": self.labels,
            "pcap": self.pcap,
            "started": _time_text(self.started_ns),
            "resolved": None if self.resolved_ns is None else _time_text(self.resolved_ns),
            "window": {"start": _time_text(start_ns), "end": _time_text(end_ns)},
            "traffic": self.traffic,
            "explained_by": list(self.explained_by),
            "sensors": list(self.sensors),
            "peak": self.peak,
            "vectors": list(self.vectors),
            "filter": self.filter,
        }


def changed(alert: Alert, **fields: object) -> Alert:
    """A copy with other values for some fields, as `dataclasses.replace` makes it, in a tenth of the time."""
    copy = object.__new__(Alert)
    copy.__dict__.update(alert.__dict__, **fields)
    return copy
