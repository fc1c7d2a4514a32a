"""Reports as rows: for a pandas DataFrame, and for the table that a notebook shows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any, Protocol

from sketchmon.config.convert import suggestion
from sketchmon.config.values import quote
from sketchmon.monitors.monitor import Json
from sketchmon.windows.times import span_words

BOUNDED = ("value", "lower", "upper")
_OF_WINDOW = ("start", "end", "sensors")
_TOTALS = ("seconds_seen", "packets", "bytes", "ip_packets")
_OF_ALERTS = ("rule", "state", "key", "severity", *BOUNDED, "threshold", "started", "resolved", "summary")
_TIMES = ("start", "end", "started", "resolved")
_ROWS_IN_NOTEBOOK = 5


class Reporting(Protocol):
    """A window."""

    def report(self, top: int = ...) -> Json: ...


def to_pandas(windows: Reporting | Iterable[Reporting], figures: str | None = None, top: int = 10) -> Any:
    """One window or many as a pandas DataFrame, with times in UTC. See docs/embedding.md.

    Without `figures`, there is a row for each window: its totals, distinct counts and entropies. `figures` is a place
    in the JSON report, such as "top.src_ip.bytes", "top" or "alerts", and gives a row for each of up to `top` keys in
    each list there. Raises KeyError if no window has it, and ImportError without pandas.
    """
    listed = windows if isinstance(windows, Iterable) else [windows]
    reports = (window.report(top if figures else 0) for window in listed)
    if figures is None:
        return data_frame([_overview(report) for report in reports], (*_OF_WINDOW, *_TOTALS))
    if figures in ("alerts", "active_alerts"):
        rows = [alert | _identity(report) for report in reports for alert in report[figures]]
        columns = (*_OF_WINDOW, *_OF_ALERTS)
        return data_frame([{name: row[name] for name in columns} for row in rows], columns)
    rows, known = [], set[str]()
    for report in reports:
        for place, entries in _lists(report):
            known.add(place)
            if f"{place}.".startswith(f"{figures}."):
                rows += [
                    _identity(report) | {"list": place, "rank": rank, "key": entry.get("key")} | _bounded(entry)
                    for rank, entry in enumerate(entries, 1)
                ]
    if known and not any(f"{place}.".startswith(f"{figures}.") for place in known):
        section = figures.partition(".")[0]
        near = [place for place in known if place.startswith(f"{section}.")] or {p.partition(".")[0] for p in known}
        raise KeyError(f"no window has the figures {quote(figures)} ({suggestion(figures, sorted(near))})")
    return data_frame(rows, (*_OF_WINDOW, "list", "rank", "key", *BOUNDED))


def data_frame(rows: Sequence[Json], columns: Sequence[str]) -> Any:
    """A pandas DataFrame that has at least `columns`, even without rows. Raises ImportError without pandas."""
    try:
        pandas = import_module("pandas")
    except ImportError:
        raise ImportError("a data frame needs pandas: pip install 'sketchmon[tables]'", name="pandas") from None
    frame = pandas.DataFrame(rows, columns=list(dict.fromkeys([*columns, *(name for row in rows for name in row)])))
    for name in frame.columns.intersection(_TIMES):
        frame[name] = pandas.to_datetime(frame[name], utc=True, format="ISO8601").dt.as_unit("ns")
    return frame


def window_html(window: Reporting) -> str:
    """A notebook's table of a window: its totals, its alerts, and the heaviest keys of each dimension."""
    report = window.report(_ROWS_IN_NOTEBOOK)
    caption = f"{span_words(report['start'], report['end'])}, {', '.join(report['sensors'])}"
    caption += " (partial)" if report["quality"]["partial"] else ""
    rows: list[Sequence[object]] = [(name, "", report[name], "", "") for name in ("packets", "bytes")]
    for alert in report["alerts"]:
        rows.append((f"{alert['state']} {alert['rule']}", alert["key"], *_bounded(alert).values()))
    for place, entries in _lists({name: report[name] for name in ("distinct", "entropy", "top")}):
        if not place.endswith(".packets"):
            rows += [(place, entry.get("key", ""), *_bounded(entry).values()) for entry in entries]
    return html_table(caption, ("figure", "key", *BOUNDED), rows)


def html_table(caption: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """An HTML table. All text is escaped, since names come from configurations and from other sensors."""
    head = "".join(f"<th>{_cell(heading)}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>\n" for row in rows)
    # The classes keep a notebook from taking text between two dollar signs for mathematics.
    opening = f'<table class="tex2jax_ignore mathjax_ignore"><caption>{_cell(caption)}</caption>'
    return f"{opening}\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table>"


def _cell(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"
    import html

    return html.escape(str(value))


def _identity(report: Json) -> Json:
    return {"start": report["start"], "end": report["end"], "sensors": ", ".join(report["sensors"])}


def _bounded(figure: Json) -> Json:
    return {part: figure.get(part) for part in BOUNDED}


def _overview(report: Json) -> Json:
    row = _identity(report) | {name: report[name] for name in _TOTALS}
    row |= {name: report["quality"][name] for name in ("partial", "dropped")}
    row["active_alerts"] = len(report["active_alerts"])
    for place, (figure,) in _lists({name: report[name] for name in ("distinct", "entropy")}):
        name = place.replace(".", "_")
        row |= {name: figure["value"], f"{name}_lower": figure["lower"], f"{name}_upper": figure["upper"]}
    return row


def _lists(fields: Mapping[str, object], place: str = "") -> Iterator[tuple[str, list[Json]]]:
    """Each list of figures with its place in a report. A figure or a count on its own is a list of one."""
    for name, field in fields.items():
        if isinstance(field, dict) and isinstance(field.get("value"), int | float):
            yield place + name, [field]
        elif isinstance(field, dict):
            yield from _lists(field, f"{place}{name}.")
        elif isinstance(field, list) and all(isinstance(entry, dict) and "value" in entry for entry in field):
            yield place + name, field
        elif isinstance(field, int | float):
            yield place + name, [dict.fromkeys(BOUNDED, field)]
