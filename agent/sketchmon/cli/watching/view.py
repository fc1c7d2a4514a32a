"""What `top` draws, and how keys change it."""

from collections.abc import Callable, Iterator, Sequence

from rich.text import Text

from sketchmon.cli.watching.feeds import ViewFeed
from sketchmon.monitors.monitor import Json
from sketchmon.reports.names import names_text
from sketchmon.reports.shortfalls import shortfalls, unanswered
from sketchmon.reports.table import FORMS, sensors_text, span_text
from sketchmon.reports.units import bits_text, count_text, figure_text, printable, scaled_text

HELP = "d dimension  w weight  p pause  left/right window  q quit"
_BLOCKS, _ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.:-=+*#"
_LABEL_WIDTH = 48
_SPREADERS = {"fanout": "destinations", "fanin": "sources", "portscan": "ports"}


class View:
    def __init__(self, feed: ViewFeed, *, unicode: bool) -> None:
        self._feed, self._blocks = feed, _BLOCKS if unicode else _ASCII_BLOCKS
        self._dimension, self._weight = 0, "bytes"
        self._paused: list[Json] | None = None
        self._back = 0  # windows before the newest

    def press(self, key: str) -> None:
        if key in ("d", "\t", "down", "D", "up"):
            self._dimension += -1 if key in ("D", "up") else 1
        elif key == "w":
            self._weight = "packets" if self._weight == "bytes" else "bytes"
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
            lines += self._trends(shown, width)
            alerts = _alert_lines(shown, max(height // 6, 2))
            lower = [Text(), *_spreader_lines(shown[-1], width), *alerts]
            lines += [*self._top_lines(shown[-1], width, max(height - len(lines) - len(lower) - 2, 1)), *lower]
        else:
            lines.append(_line("There are no packets." if state == "ended" else "Waiting for a window to close."))
        lines = [*(lines + [Text()] * height)[: height - 1], _line(HELP, "reverse")]
        for line in lines:
            line.truncate(width, overflow="ellipsis" if self._blocks == _BLOCKS else "crop")
        return lines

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


def _alert_lines(frames: list[Json], rows: int) -> list[Text]:
    """Those that are firing, then the latest that were."""
    latest = {(alert["rule"], alert["key"]): alert for frame in frames for alert in frame["alerts"]}
    firing = {(alert["rule"], alert["key"]): alert for alert in frames[-1]["active_alerts"]}
    ended = sorted((latest[name] for name in latest if name not in firing), key=lambda alert: alert["started"])
    lines = [
        _line(f"{state:<8} {alert['started'][11:19]} {alert['rule']} {alert['summary']}", style)
        for state, alerts, style in (("FIRING", firing.values(), "bold red"), ("resolved", ended[::-1], "yellow"))
        for alert in alerts
    ]
    if len(lines) > rows:
        lines[rows - 1 :] = [_line(f"and {len(lines) - rows + 1:,} more alerts")]
    return lines or [_line("no alerts", "green")]
