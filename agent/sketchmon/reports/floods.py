"""A flood's vectors, peak and filter in words, the same in every view and message.

Each function takes an alert as JSON. Other alerts, and those that an earlier version saved or serves, lack these
fields, and give empty text.
"""

from collections.abc import Sequence

from sketchmon.monitors.monitor import Json
from sketchmon.reports.units import count_text, scaled_text

SYNTAXES = {"bpf": "tcpdump", "nftables": "nftables", "flowspec": "Flowspec"}  # the filter's fields, and their titles
MAX_NAMED_SENSORS = 20


def share_text(share: float) -> str:
    """Only none reads as 0% and only all as 100%, since someone will decide by it whether to drop traffic."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"


def peak_text(alert: Json) -> str:
    """Such as "8,100 packets/s, 21.3 Mbit/s"."""
    if not (peak := alert.get("peak")):
        return ""
    return f"{count_text(peak['packets_per_second'])} packets/s, {scaled_text(peak['bits_per_second'], 'bit/s')}"


def vectors_text(alert: Json) -> str:
    """Such as "NTP reflection (udp from port 123) 70%, SYN flood (tcp to port 443) 30%"."""
    return ", ".join(map(_vector_text, alert.get("vectors") or ()))


def filters_of(alert: Json) -> dict[str, str]:
    """The filter in each syntax that can express it, by the syntax's title. A text may have several lines."""
    found = alert.get("filter") or {}
    return {title: found[field] for field, title in SYNTAXES.items() if found.get(field)}


def filter_effect(alert: Json) -> str:
    """What applying the filter would do, in whole sentences."""
    found, sentences = alert.get("filter") or {}, []
    if found.get("separable") is False:
        sentences.append("Headers cannot separate this flood from the victim's own traffic.")
    if filters_of(alert):
        catches = f"The filter catches {share_text(found['catches'])} of the flood"
        if found.get("collateral") is None:
            sentences.append(f"{catches}; its effect on the victim's other traffic is not known.")
        else:
            sentences.append(f"{catches} and {share_text(found['collateral'])} of the victim's other traffic.")
    return " ".join(sentences)


def flood_facts(alert: Json) -> dict[str, str]:
    """What the alert's summary leaves out, by title: vectors with ports and shares, the peak, and who saw it."""
    peak = peak_text(alert)
    facts = {
        "Vectors": vectors_text(alert),
        "Peak": "" if peak in alert["summary"] else peak,
        "Sensors": sensor_list(alert.get("sensors") or ()),
    }
    return {title: text for title, text in facts.items() if text}


def sensor_list(sensors: Sequence[str]) -> str:
    more = len(sensors) - MAX_NAMED_SENSORS
    return ", ".join(sensors[:MAX_NAMED_SENSORS]) + (f" and {more:,} more" if more > 0 else "")


def _vector_text(vector: Json) -> str:
    words = [] if vector.get("protocol") is None else [str(vector["protocol"])]
    for field, side in (("src_port", "from"), ("dst_port", "to")):
        if vector.get(field) is not None:
            words.append(f"{side} port {vector[field]}")
    headers = f" ({' '.join(words)})" if words else ""
    return f"{vector['name']}{headers} {share_text(vector['share'])}"
