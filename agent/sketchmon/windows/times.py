"""Writes times, which are nanoseconds since the epoch, as text and in the operator's time zone."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from sketchmon.config.window import SECOND_NS
from sketchmon.config.zones import zone_of

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME_FIELDS = ("start", "end", "started", "resolved")
_FIELDS_WITH_TIMES = ("subsets", "alerts", "active_alerts", "window", "a", "b")


def to_datetime(time_ns: int) -> datetime:
    """The time in UTC, rounded down to a microsecond."""
    return _EPOCH + timedelta(microseconds=time_ns // 1000)


def time_text(time_ns: int) -> str:
    """RFC 3339 in UTC, with only as many decimals as it needs."""
    seconds, nanoseconds = divmod(time_ns, SECOND_NS)
    minutes, second = divmod(seconds, 60)
    hours, minute = divmod(minutes, 60)
    fraction = f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""
    return f"{_hour_text(hours)}:{minute:02}:{second:02}{fraction}Z"


@lru_cache(maxsize=256)
def _hour_text(hours: int) -> str:
    return f"{_EPOCH + timedelta(hours=hours):%Y-%m-%dT%H}"


def local_text(text: str, timezone: str) -> str:
    """A time from `time_text` in the zone of the setting `timezone`, as RFC 3339 with that zone's offset."""
    if timezone == "UTC":
        return text
    whole, point, fraction = text.removesuffix("Z").partition(".")
    local = datetime.fromisoformat(f"{whole}Z").astimezone(zone_of(timezone)).isoformat()
    return f"{local[:19]}{point}{fraction}{local[19:].replace('+00:00', 'Z')}"


def with_local_times(report: dict[str, Any], timezone: str) -> dict[str, Any]:
    """A copy of a window's report, or of an answer, for showing to people. JSON for programs stays in UTC."""
    if timezone == "UTC":
        return report
    local = dict(report)
    for name, value in report.items():
        if name in _TIME_FIELDS and isinstance(value, str):
            local[name] = local_text(value, timezone)
        elif name in _FIELDS_WITH_TIMES and isinstance(value, list):
            local[name] = [with_local_times(item, timezone) for item in value]
        elif name in _FIELDS_WITH_TIMES and isinstance(value, dict):
            local[name] = with_local_times(value, timezone)
    return local


def span_words(start: str, end: str) -> str:
    """From two times in RFC 3339: "2026-01-01 10:00:00 to 10:01:00 UTC+01:00"."""
    (first_day, first, first_zone), (last_day, last, last_zone) = map(_day_time_and_zone, (start, end))
    first = first if first_zone == last_zone else f"{first} {first_zone}"
    return f"{first_day} {first} to {'' if last_day == first_day else last_day + ' '}{last} {last_zone}"


def _day_time_and_zone(text: str) -> tuple[str, str, str]:
    day, _, rest = text.partition("T")
    zone = rest.lstrip("0123456789:.")
    return day, rest.removesuffix(zone), "UTC" + zone.removesuffix("Z")
