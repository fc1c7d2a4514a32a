"""A window's report as text for a terminal."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import zip_longest

from click import style

from sketchmon.monitors.monitor import Json
from sketchmon.monitors.registry import report_fields
from sketchmon.monitors.report_fields import ReportField
from sketchmon.reports.directions import one_direction_note
from sketchmon.reports.durations import seconds_of
from sketchmon.reports.floods import filter_effect, filters_of, flood_facts
from sketchmon.reports.lists import lists_of
from sketchmon.reports.shortfalls import doubts, unanswered
from sketchmon.reports.units import bit_rate_text, bits_text, bytes_text, count_text, figure_text, printable, signed
from sketchmon.reports.volumes import rate_line, volume_lines
from sketchmon.windows.times import span_words

# These have places of their own in the table. Any other field is listed under its heading.
_LAID_OUT = ("flows", "top", "prefixes", "changes", "distance", "protocol_distance")
FORMS = {"bytes": bytes_text, "packets": count_text}
_INDENT, _GAP = "  ", "    "
_BELOW_RULE = " " * len("FIRING    ")

Column = list[str]  # a title, then its rows


def window_table(report: Json, width: int) -> str:
    """All of a window's report, with its lists side by side as far as `width` characters allow."""
    return "\n".join(_lines(report, width)) + "\n"


def span_text(report: Json) -> str:
    """When a report's window began and ended, in words."""
    return span_words(report["start"], report["end"])


def sensors_text(sensors: list[str]) -> str:
    """The names of up to four sensors, or else how many there are."""
    return printable(", ".join(sensors)) if len(sensors) <= 4 else f"{len(sensors):,} sensors"


def alert_lines(report: Json, details: Callable[[Json, str], Iterable[str]]) -> Iterator[str]:
    """The alerts that began or ended in the window, then those that went on firing.

    `details` gives the lines to put below one, from the alert and "firing", "resolved" or "ongoing".
    """
    # A flood's peak, vectors and filter follow the incident, so it is shown as it was last seen in the window.
    floods = {_incident(alert): alert for alert in (*report["alerts"], *report["active_alerts"]) if alert.get("peak")}
    changed = {(alert["rule"], alert["key"]) for alert in report["alerts"]}
    began = {_incident(alert) for alert in report["alerts"] if alert["state"] == "firing"}
    ongoing = [alert for alert in report["active_alerts"] if (alert["rule"], alert["key"]) not in changed]
    for state, alert in (
        *((each["state"], each) for each in report["alerts"]),
        *(("ongoing", each) for each in ongoing),
    ):
        latest = floods.get(_incident(alert), alert)
        if state == "firing":
            yield style(printable(f"FIRING    {alert['rule']} {latest['summary']}"), fg="red", bold=True)
        elif state == "ongoing":
            yield style(printable(f"ongoing   {alert['rule']} {latest['summary']}"), fg="red")
        elif alert.get("peak") and _incident(alert) not in began:  # its last figures have not been shown yet
            yield style(printable(f"resolved  {alert['rule']} {latest['summary']}"), fg="green")
        else:
            yield style(printable(f"resolved  {alert['rule']} {alert['key']}".rstrip()), fg="green")
            continue
        yield from (printable(f"{_BELOW_RULE}{line}") for line in details(latest, state))


def _incident(alert: Json) -> tuple[str, str, str]:
    return alert["rule"], alert["key"], alert["started"]


def _flood_lines(alert: Json, _state: str) -> Iterator[str]:
    """A filter's lines are neither wrapped nor cut, so that they can be copied."""
    for title, text in flood_facts(alert).items():
        yield f"{title:<10}{text}"
    if effect := filter_effect(alert):
        yield effect
    for title, text in filters_of(alert).items():
        for number, line in enumerate(text.expandtabs(4).splitlines()):
            yield f"{'' if number else title:<10}{line}"


def _lines(report: Json, width: int) -> Iterator[str]:
    yield style(f"{span_text(report)}  {sensors_text(report['sensors'])}", bold=True, fg="cyan")
    totals = f"{count_text(report['packets'])} packets ({count_text(report['ip_packets'])} IP)"
    yield f"{totals}, {bytes_text(report['bytes'])}"
    yield rate_line(report)
    if reasons := doubts(report):
        yield style(f"Data quality: {', '.join(reasons)}", fg="yellow")
    if sampling := report.get("sampling"):
        totals = ", ".join(f"{figure_text(sampling[weight], form)} {weight}" for weight, form in FORMS.items())
        yield style(f"Sampled at up to 1 in {sampling['rate']:,}: {totals.replace(' bytes', '')}", fg="yellow")
    yield from (style(printable(f"No {text}"), fg="yellow") for text in unanswered(report))
    if note := one_direction_note(report):
        yield style(note.capitalize(), fg="yellow")
    yield from alert_lines(report, _flood_lines)
    if not report["ip_packets"]:
        yield from volume_lines(report)
        return
    yield from _figure_lines(report, width)
    for subset in report.get("subsets", ()):
        share = f"{count_text(subset['packets'])} of the {count_text(report['packets'])} packets"
        heading = f"Only from {sensors_text(subset['sensors'])}, {span_text(subset)}: {share}"
        if lines := list(_figure_lines({field.name: {} for field in report_fields()} | subset, width)):
            yield "\n" + style(heading, bold=True, fg="yellow")
            yield from lines


def _figure_lines(report: Json, width: int) -> Iterator[str]:
    yield from _traffic_lines(report)
    yield from volume_lines(report)
    yield from _flow_lines(report, width)
    seen = dict.fromkeys(report.get("sampling", {}).get("seen_only", ()), " seen in the sample")
    for dimension in report["top"] | report["distinct"] | report["entropy"]:
        facts = []
        if distinct := report["distinct"].get(dimension):
            facts.append(f"{figure_text(distinct)} distinct{seen.get('distinct', '')}")
        if entropy := report["entropy"].get(dimension):
            facts.append(f"entropy {figure_text(entropy, bits_text)} bits")
        yield f"\n{style(dimension, bold=True)}  {', '.join(facts)}".rstrip()
        top, prefixes = (report[section].get(dimension, {}) for section in ("top", "prefixes"))
        columns = [column_of(f"by {weight}", figures, FORMS[weight]) for weight, figures in top.items()]
        columns.append(column_of("prefixes by bytes", prefixes.get("bytes", []), bytes_text))
        yield from side_by_side(columns, width)
    for each in report_fields():
        if each.heading and each.name not in _LAID_OUT:
            yield from section(each.heading.lower() + seen.get(each.name, ""), _columns(each, report), width)
    changes = {name: lists["bytes"] for name, lists in report["changes"].items() if name != "flow"}
    columns = [column_of(name, figures, signed(bytes_text)) for name, figures in changes.items()]
    yield from section("changes since the previous window", columns, width)
    yield from distance_lines(report, "l2 distance from the previous window", width)


def _flow_lines(report: Json, width: int) -> Iterator[str]:
    """Conversations and services, with their bytes as rates."""
    rate = partial(bit_rate_text, seconds=seconds_of(report))
    for name, lists in report.get("flows", {}).items():
        columns = [column_of("by rate", lists["bytes"], rate), column_of("by packets", lists["packets"])]
        yield from section(name, columns, width)


def distance_lines(report: Json, heading: str, width: int) -> Iterator[str]:
    """How far a window's traffic is from another's, for each dimension, under a heading."""
    distances = report.get("distance", {}) | report.get("protocol_distance", {})
    columns = [
        column_of(weight, [figures[weight] | {"key": name} for name, figures in distances.items()], form)
        for weight, form in FORMS.items()
    ]
    yield from section(heading, columns, width)


def section(heading: str, columns: list[Column], width: int) -> list[str]:
    """The lines of a heading and its columns, or none if the columns are empty."""
    lines = list(side_by_side(columns, width))
    return ["\n" + style(heading, bold=True), *lines] if lines else []


def _columns(field: ReportField, report: Json) -> list[Column]:
    columns = []
    for _, name, weight, figures in lists_of(field, report):
        title = f"{name}: {field.titles[name][1]}" if name in field.titles else name
        form = FORMS.get(weight, count_text)
        title = " by ".join(filter(None, (title, weight))) or field.name
        columns.append(column_of(title, figures, signed(form) if field.is_signed else form))
    return columns


def _traffic_lines(report: Json) -> Iterator[str]:
    protocols = sorted(report["protocols"].items(), key=lambda item: -item[1]["packets"])[:6]
    if protocols:
        yield "Packets: " + ", ".join(f"{name} {count_text(weights['packets'])}" for name, weights in protocols)
    units = {"packet_size": "bytes a packet", "packets_per_second": "packets a second"}
    quantiles = [
        "/".join(count_text(figure["value"]) for figure in figures.values()) + f" {units[name]}"
        for name, figures in report["quantiles"].items()
        if name in units
    ]
    if quantiles:
        yield f"p50/p90/p99: {', '.join(quantiles)}"


def grid_lines(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """A table whose columns are numbers, aligned right, but for the last, which is text. Nothing without rows."""
    table = [heading, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for number, cells in enumerate(table if table[1:] else ()):
        line = "  " + "  ".join([*map(str.rjust, cells[:-1], widths), cells[-1]])
        yield line if number else style(line, dim=True)


def column_of(title: str, figures: list[Json], form: Callable[[float], str] = count_text) -> Column:
    """A title, then a line for each figure with its value, its bounds and its key. `form` writes a number."""
    values = [figure_text(figure, form) for figure in figures]
    widest = max(map(len, values), default=0)
    return [title] + [f"{value.rjust(widest)}  {figure['key']}" for value, figure in zip(values, figures, strict=True)]


def side_by_side(columns: list[Column], width: int) -> Iterator[str]:
    """The lines of some columns, with as many in a row as fit in `width`. Keys are never cut short."""
    rows: list[list[Column]] = []
    used = width
    for column in columns:
        if column[1:]:
            needed = max(map(len, column))
            if used + needed > width:
                rows.append([])
                used = len(_INDENT)
            rows[-1].append(column)
            used += needed + len(_GAP)
    for row in rows:
        widths = [max(map(len, column)) for column in row]
        for number, cells in enumerate(zip_longest(*row, fillvalue="")):
            line = (_INDENT + _GAP.join(map(str.ljust, cells, widths))).rstrip()
            yield line if number else style(line, dim=True)
