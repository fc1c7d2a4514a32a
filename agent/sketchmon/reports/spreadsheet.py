"""A window's lists as CSV, in which text stays text."""

import re
from collections.abc import Iterator
from itertools import chain

from sketchmon.monitors.monitor import Json
from sketchmon.monitors.volumes import VolumeMonitor
from sketchmon.reports.lists import KeyList, exact_figure, key_lists, lists_of
from sketchmon.reports.shortfalls import shortfalls
from sketchmon.reports.units import printable

HEADER = "start,end,sensors,incomplete,list,dimension,weight,rank,key,value,lower,upper,asn,country,organization\r\n"

_FORMULA = r"[=+\-@＝＋－＠']"
_NUMBER_OR_DATE = r"(?:(?:\d++(?:[.,]\d++)?+|[.,]\d++)(?:e[+-]?\d+)?%?|\d++(?:[-/:]\d++){1,2}|true|false)\s*\Z"
_NOT_TEXT = re.compile(rf"\s*(?:{_FORMULA}|{_NUMBER_OR_DATE})", re.IGNORECASE)


def window_rows(report: Json) -> str:
    """The CSV lines, under HEADER, of every key in a window's lists and of its exact totals."""
    sensors, incomplete = " ".join(report["sensors"]), "; ".join(shortfalls(report))
    window = _quoted(report["start"], report["end"], cell_text(sensors), cell_text(incomplete))
    lines = []
    for section, dimension, weight, figures in chain(key_lists(report), _volume_lists(report)):
        place = f"{window},{_quoted(section, cell_text(dimension), weight)}"
        for rank, figure in enumerate(figures, 1):
            key = cell_text(figure["key"]).replace('"', '""')
            names = _name_cells(figure["names"]) if "names" in figure else '"","",""'
            lines.append(f'{place},{rank},"{key}",{figure["value"]},{figure["lower"]},{figure["upper"]},{names}\r\n')
    return "".join(lines)


def _quoted(*cells: str) -> str:
    """Cells of text as RFC 4180 writes them. The module `csv` takes several times as long over a window's rows."""
    return ",".join(['"' + cell.replace('"', '""') + '"' for cell in cells])


def _name_cells(names: list[Json]) -> str:
    parts = ("asn", "country", "organization")
    numbers, *texts = ("; ".join(str(name.get(part, "")) for name in names) for part in parts)
    return _quoted(numbers, *map(cell_text, texts))


def _volume_lists(report: Json) -> Iterator[KeyList]:
    """The totals and peaks, and the seconds that turn any row into a rate."""
    for field in VolumeMonitor.FIELDS:
        yield from lists_of(field, report)
    if "seconds_seen" in report:
        yield KeyList("seconds_seen", "", "", [{"key": "", **exact_figure(report["seconds_seen"])}])


def cell_text(text: str) -> str:
    """Text for a cell, with an apostrophe in front if a spreadsheet would take it for a formula, number or date.

    Quotes alone do not prevent that.
    """
    text = printable(text)
    return f"'{text}" if _NOT_TEXT.match(text) else text
