"""An alert as Alertmanager and webhooks receive it."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchmon.monitors.monitor import Json
from sketchmon.windows.alert import Alert
from sketchmon.windows.times import time_text

_PARTS = {
    "src_ip": "sources",
    "dst_ip": "destinations",
    "src_port": "source ports",
    "dst_port": "destination ports",
    "protocol": "protocols",
}


class Notice(NamedTuple):
    """An alert, with times by the wall clock. Alertmanager would take one stamped with capture time as long over."""

    alert: Alert
    sensor: str
    began_ns: int
    ended_ns: int | None = None


def for_alertmanager(notice: Notice, valid_until_ns: int) -> Json:
    """The labels are its identity, so whatever changes while it fires is an annotation."""
    alert = notice.alert
    identity = {"alertname": alert.rule, "sensor": notice.sensor, "key": alert.key, "severity": alert.severity}
    annotations = {
        "summary": alert.summary,
        "description": describe(alert, notice.sensor),
        "figure": alert.figure,
        **{name: f"{getattr(alert, name):.15g}" for name in ("value", "lower", "upper", "threshold")},
        "window_start": time_text(alert.window_ns[0]),
        "window_end": time_text(alert.window_ns[1]),
        "traffic": "; ".join(_traffic_phrases(alert.traffic)),
        "pcap": alert.pcap,
    }
    return {
        "labels": _filled(alert.labels | identity | {"network": alert.network}),
        "annotations": _filled(annotations),
        "startsAt": time_text(notice.began_ns),
        "endsAt": time_text(max(notice.ended_ns or valid_until_ns, notice.began_ns)),
    }


def for_webhook(notice: Notice) -> Json:
    alert = notice.alert
    return {"sensor": notice.sensor, **alert.report(), "text": f"[{alert.state}] {describe(alert, notice.sensor)}"}


def describe(alert: Alert, sensor: str) -> str:
    """What happened, where, when and by whom, for a reader who has nothing else."""
    start, end = map(time_text, alert.window_ns)
    sentences = [f"{alert.rule} on {sensor}: {alert.summary}, from {start} to {end}."]
    if alert.network:
        sentences.append(f"Network: {alert.network}.")
    if traffic := "; ".join(_traffic_phrases(alert.traffic)):
        sentences.append(f"Traffic: {traffic}.")
    if alert.pcap:
        sentences.append(f"Packets: {alert.pcap}")
    return " ".join(sentences)


def _traffic_phrases(traffic: Json) -> Iterator[str]:
    for part, shares in traffic.get("shares", {}).items():
        if listed := ", ".join(f"{key} ({share:.0%})" for key, share in shares.items() if share >= 0.01):
            yield f"{_PARTS.get(part, part)} {listed}"
        elif shares:
            yield f"many {_PARTS.get(part, part)}, none with 1%"
    for side, role in (("src_ip", "the source"), ("dst_ip", "the destination")):
        if figures := traffic.get(side):
            yield f"{role} has " + ", ".join(f"{name} {figure['value']:,.0f}" for name, figure in figures.items())


def _filled(texts: Json) -> Json:
    return {name: text for name, text in texts.items() if text}
