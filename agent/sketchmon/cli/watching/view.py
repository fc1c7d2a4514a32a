"""What `top` draws, and how keys change it."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from rich.text import Text

from sketchmon.cli.watching.feeds import ViewFeed
from sketchmon.monitors.monitor import Json
from sketchmon.reports.directions import one_direction_note
from sketchmon.reports.floods import filter_effect, filters_of, flood_facts, peak_text
from sketchmon.reports.names import names_text
from sketchmon.reports.shortfalls import shortfalls, unanswered
from sketchmon.reports.table import FORMS, sensors_text, span_text
from sketchmon.reports.units import bits_text, count_text, figure_text, printable, scaled_text

HELP = "d dimension  w weight  f filters  p pause  left/right window  q quit"
_BLOCKS, _ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.:-=+*#"
_LABEL_WIDTH = 48
_INDENT = " " * len("resolved ")
_SPREADERS = {"fanout": "destinations", "fanin": "sources", "portscan": "ports"}


class View:
    def __init__(self, feed: ViewFeed, *, unicode: bool) -> None:
        self._feed, self._blocks = feed, _BLOCKS if unicode else _ASCII_BLOCKS
        self._dimension, self._weight = 0, "bytes"
        self._paused: list[Json] | None = None
        self._back = 0  # windows before the newest
        self._page: int | None = None  # which page of the floods' filters fills the screen

    def press(self, key: str) -> None:
        if key in ("d", "\t", "down", "D", "up"):
            self._dimension += -1 if key in ("D", "up") else 1
        elif key == "w":
            self._weight = "packets" if self._weight == "bytes" else "bytes"
        elif key == "f":
            self._page = 0 if self._page is None else self._page + 1
        elif key in ("p", " "):
            self._paused, self._back = self._feed.frames if self._paused is None else None, 0
        elif key in ("left", "right"):
            self._paused = self._paused or self._feed.frames
            self._back = max(min(self._back + (1 if key == "left" else -1), len(self._paused) - 1), 0)

    def lines(self, width: int, height: int) -> list[Text]:
        frames = self._feed.frames if self._paused is None else self._paused
        state = self._feed.state if self._paused is None else "PAUSED"
        lines = [_line(f"sketchmon top  [{state}]  {self._feed.title}", "bold")]
        if problem := self._feed.problem():
            lines.append(_line(f"PROBLEM  {problem}", "bold red"))
        if frames:
            shown = frames[: len(frames) - self._back]
            place = f"({len(shown)} of {len(frames)})"
            lines.append(_line(f"{span_text(shown[-1])}  {place}  {sensors_text(shown[-1]['sensors'])}", "cyan"))
            lines += self._body(shown, width, height, height - len(lines) - 1)
        else:
            self._page = None
            lines.append(_line("There are no packets." if state == "ended" else "Waiting for a window to close."))
        lines = [*(lines + [Text()] * height)[: height - 1], _line(HELP, "reverse")]
        for line in lines:
            line.truncate(width, overflow="ellipsis" if self._blocks == _BLOCKS else "crop")
        return lines

    def _body(self, frames: list[Json], width: int, height: int, room: int) -> list[Text]:
        alerts = _latest_alerts(frames)
        if self._page is not None:
            floods = [(state, alert) for state, alert in alerts if alert.get("filter")]
            pages = (page for number in range(len(floods)) for page in _filter_pages(floods, number, width, room))
            if page := next(islice(pages, self._page, None), None):
                return page
            if self._page == 0:
                return [_line("No flood has a filter. Press f to go back.")]
            self._page = None  # `f` has stepped past the last one
        lines = list(self._trends(frames, width))
        lower = [Text(), *_spreader_lines(frames[-1], width), *_alert_lines(alerts, max(height // 6, 2), width)]
        return [*lines, *self._top_lines(frames[-1], width, max(room - len(lines) - len(lower) - 1, 1)), *lower]

    def _trends(self, frames: list[Json], width: int) -> Iterator[Text]:
        frame, recent = frames[-1], frames[-max(width - _LABEL_WIDTH, 1) :]
        for name, field, factor, unit in (("packets", "packets", 1, "pkt/s"), ("traffic", "bytes", 8, "bit/s")):
            rates = [factor * each[field] / each["seconds"] if each["seconds"] > 0 else 0 for each in recent]
            yield self._trend(
                f"{name:<9} {scaled_text(rates[-1], unit):<13} {FORMS[field](frame[field])} in all", rates
            )
        chosen = self._chosen(frame)
        for name in dict.fromkeys(["src_ip", "dst_ip" if chosen in (None, "src_ip") else chosen]):
            if figure := frame["entropy"].get(name):
                values = [each["entropy"].get(name, {"value": 0})["value"] for each in recent]
                yield self._trend(f"entropy   {name:<8} {figure_text(figure, bits_text)} bits", values)
        if figure := frame["distinct"].get(chosen):
            values = [each["distinct"].get(chosen, {"value": 0})["value"] for each in recent]
            yield self._trend(f"distinct  {chosen:<8} {figure_text(figure)}", values)
        if reasons := shortfalls(frame):
            yield _line(f"INCOMPLETE  {'; '.join(reasons)}", "bold yellow")
        yield from (_line(f"NO  {text}", "yellow") for text in unanswered(frame)[:2])
        if note := one_direction_note(frame):
            yield _line(note, "yellow")

    def _trend(self, label: str, values: Sequence[float]) -> Text:
        scale = (len(self._blocks) - 1) / (max(values) if max(values) > 0 else 1)
        sparkline = "".join(self._blocks[round(max(value, 0) * scale)] for value in values)
        return _line(f"{label:<{_LABEL_WIDTH - 1}} ").append(sparkline, "blue")

    def _chosen(self, frame: Json) -> str | None:
        names: list[str] = list(frame["top"] | frame["distinct"] | frame["entropy"])
        return names[self._dimension % len(names)] if names else None

    def _top_lines(self, frame: Json, width: int, rows: int) -> Iterator[Text]:
        name, form = self._chosen(frame), FORMS[self._weight]
        figures = frame["top"].get(name, {}).get(self._weight, [])[:rows]
        cells = [(form(figure["value"]), _bounds_text(figure, form)) for figure in figures]
        value_width, bounds_width = (max([7, *(len(cell[part]) for cell in cells)]) for part in (0, 1))
        title = f"{name} by {self._weight}" if name else "(no dimension is watched)"
        yield _line(f"{self._weight:>{value_width}}  {'bounds':<{bounds_width}} share  {title}".ljust(width), "reverse")
        lines: list[Text] = []
        for figure, (value, bounds) in zip(figures, cells, strict=True):
            share = f"{figure['value'] / frame[self._weight]:.0%}" if frame[self._weight] > 0 else "-"
            numbers, key = f"{value:>{value_width}}  {bounds:<{bounds_width}} {share:>5}  ", _key_text(figure)
            source, arrow, destination = key.partition(" > ")
            is_split = arrow and len(numbers + key) > width  # an IPv6 flow, most often
            row = [numbers + source, f"{' ' * len(numbers)}  > {destination}"] if is_split else [numbers + key]
            if len(lines) + len(row) > rows:
                break
            lines += map(_line, row)
        yield from lines + [Text()] * (rows - len(lines))


def _line(text: str, style: str = "") -> Text:
    """All text passes here."""
    return Text(printable(text), style)


def _bounds_text(figure: Json, form: Callable[[float], str]) -> str:
    if figure["lower"] == figure["upper"]:
        return "exact"
    form = count_text if form(figure["lower"]) == form(figure["upper"]) else form
    return f"{form(figure['lower'])} to {form(figure['upper'])}"


def _key_text(figure: Json) -> str:
    return f"{figure.get('key', '')}" + (f" [{names_text(figure['names'])}]" if "names" in figure else "")


def _spreader_lines(frame: Json, width: int) -> Iterator[Text]:
    for kind, figures in frame["spreaders"].items():
        items = [f"{_key_text(each)}: {figure_text(each)} {_SPREADERS.get(kind, 'peers')}" for each in figures[:5]]
        while items[1:] and 10 + len(";  ".join(items)) > width:
            items.pop()
        yield _line(f"{kind:<9} {';  '.join(items) or '-'}")


def _latest_alerts(frames: list[Json]) -> list[tuple[str, Json]]:
    """Those that are firing, then the latest that were, each with that state."""
    latest = {(alert["rule"], alert["key"]): alert for frame in frames for alert in frame["alerts"]}
    firing = {(alert["rule"], alert["key"]): alert for alert in frames[-1]["active_alerts"]}
    ended = sorted((latest[name] for name in latest if name not in firing), key=lambda alert: alert["started"])
    return [*(("FIRING", alert) for alert in firing.values()), *(("resolved", alert) for alert in ended[::-1])]


def _alert_line(state: str, alert: Json) -> Text:
    style = "bold red" if state == "FIRING" else "yellow"
    return _line(f"{state:<8} {alert['started'][11:19]} {alert['rule']} {alert['summary']}", style)


def _alert_lines(alerts: list[tuple[str, Json]], rows: int, width: int) -> list[Text]:
    """At most `rows` lines of alerts, and two more below the first flood among them."""
    shown = alerts if len(alerts) <= rows else alerts[: rows - 1]
    flood = next((alert for _, alert in shown if alert.get("peak")), None)
    lines = []
    for state, alert in shown:
        lines.append(_alert_line(state, alert))
        if alert is flood:
            lines += (_line(f"{_INDENT}{text}") for text in _flood_in_brief(alert, width - len(_INDENT)))
    if len(shown) < len(alerts):
        lines.append(_line(f"and {len(alerts) - len(shown):,} more alerts"))
    return lines or [_line("no alerts", "green")]


def _flood_in_brief(alert: Json, width: int) -> Iterator[str]:
    """The summary has the peak too, but at its end, which a narrow terminal cuts off."""
    names = dict.fromkeys(vector["name"] for vector in alert.get("vectors", ()))
    yield f"peak {peak_text(alert)}  {', '.join(names)}"
    if found := alert.get("filter"):
        line = f"tcpdump: {found.get('bpf')}"
        if found.get("separable") is False:
            yield "headers cannot separate it from the victim's own traffic; press f"
        else:  # a filter that is cut short would match other traffic
            yield line if found.get("bpf") and len(line) <= width else "press f for its filter"


def _filter_pages(floods: list[tuple[str, Json]], number: int, width: int, rows: int) -> Iterator[list[Text]]:
    """One flood with its filter in each syntax, on as many screens as that takes. A syntax is never split or cut."""
    state, alert = floods[number]

    def wrapped(text: str) -> list[Text]:
        parts = (textwrap.wrap(line, max(width, 1), break_on_hyphens=False) for line in text.splitlines())
        return [_line(part) for each in parts for part in each]

    title = _line(f"flood {number + 1} of {len(floods)}; press f to go on".ljust(width), "reverse")
    heading = [title, _alert_line(state, alert)]
    lines = heading.copy()
    facts = {"Peak": peak_text(alert)} | flood_facts(alert)
    for text in (*(f"{title}: {fact}" for title, fact in facts.items() if fact), filter_effect(alert)):
        lines += wrapped(printable(text))
    for syntax, text in filters_of(alert).items():
        block = [_line(syntax, "bold"), *wrapped(text)]
        if len(heading) + len(block) > rows:
            block = [_line(f"{syntax}: needs a larger terminal", "bold")]
        if len(lines) + len(block) > rows:
            yield lines
            lines = heading.copy()
        lines += block
    yield lines
