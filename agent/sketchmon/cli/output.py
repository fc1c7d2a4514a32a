"""Prints windows and answers on standard output, in the format that was asked for."""

import functools
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click
import msgspec

from sketchmon.cli import options
from sketchmon.cli.messages import say, warn
from sketchmon.config import Config
from sketchmon.config.names import NameSettings
from sketchmon.monitors.monitor import Json
from sketchmon.reports.names import Names, with_names_in_keys
from sketchmon.reports.summary_figures import summary_report
from sketchmon.reports.units import printable
from sketchmon.windows.times import with_local_times

if TYPE_CHECKING:
    from sketchmon.outputs.openmetrics import OpenMetricsHistory
    from sketchmon.web.page.report import ReportFile
    from sketchmon.windows.window import Window

TABLE_TOP, TOP = 5, 10
_ENCODER = msgspec.json.Encoder()
_UNESCAPED_CONTROLS = re.compile(rb"\x7f|\xc2[\x80-\x9f]")  # JSON allows them, but terminals obey them


def output_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags that choose its output, and calls it with a `printer` in their place."""

    @options.top_option
    @click.option(
        "--format",
        "output_format",
        type=click.Choice(["table", "summary", "json", "csv", "openmetrics"]),
        default="table",
        show_default=True,
        help="table: every figure. summary: one line for each window. json: one object for each window, a line each. "
        "csv: the lists, for a spreadsheet. openmetrics: history to import into Prometheus.",
    )
    @click.option(
        "--report",
        type=options.FILE,
        metavar="FILE.html",
        help="Also write the results to this file, as a self-contained web page.",
    )
    @functools.wraps(command)
    def run(*arguments: Any, top: int | None, output_format: str, report: str | None, **flags: Any) -> None:
        command(*arguments, printer=WindowPrinter(output_format, top, report), **flags)

    return run


class WindowPrinter:
    """Prints windows in one format, and with `report_path` also gathers them into a web page.

    `top` is the number of rows in each list, or None for the format's default. `count` is the windows printed so far.
    """

    def __init__(self, output_format: str, top: int | None, report_path: str | None = None) -> None:
        self.count = 0
        self._format, self._top, self._report_path = output_format, top, report_path
        self._names, self._timezone = Names(NameSettings()), "UTC"
        self._line = bytearray()
        self._page: ReportFile | None = None
        self._history: OpenMetricsHistory | None = None

    @contextmanager
    def open(self, config: Config, inputs: Sequence[str]) -> Iterator[None]:
        """Wraps all calls of `print`. The web page and OpenMetrics, which need every window, are written at its end.

        `inputs` name the windows' sources on the web page.
        """
        self._names, self._timezone = Names(config.names), config.zone_name
        with ExitStack() as stack:
            if self._report_path is not None:
                from sketchmon.web.page.report import ReportFile

                self._page = stack.enter_context(ReportFile(self._report_path, inputs, self._top_or(TOP), self._names))
            if self._format == "openmetrics":
                from sketchmon.outputs.openmetrics import OpenMetricsHistory

                self._history = stack.enter_context(OpenMetricsHistory(config, self._top_or(config.prometheus.top)))
            elif self._format == "csv":
                from sketchmon.reports.spreadsheet import HEADER

                _write(HEADER.encode())
            yield
            self._finish()

    def print(self, window: "Window") -> None:
        """Prints one window, or keeps it for the end if the format is OpenMetrics."""
        top = self._history.top if self._history else self._top_or(default_top(self._format))
        is_summary = self._format == "summary"
        report = self._names.add_to(summary_report(window, top) if is_summary else window.report(top))
        if self._page:
            is_same = top == self._page.top and not is_summary
            self._page.add(report if is_same else self._names.add_to(window.report(self._page.top)), window)
        if self._history:
            self._history.add(window, report)
        else:
            self._print(report)
        self.count += 1

    def _top_or(self, default: int) -> int:
        return default if self._top is None else self._top

    def _print(self, report: Json) -> None:
        if self._format == "json":
            print_json(report, self._line)
        elif self._format == "csv":
            from sketchmon.reports.spreadsheet import window_rows

            _write(window_rows(report).encode())
        elif self._format == "summary":
            from sketchmon.reports.summary import summary_heading, window_summary

            text = window_summary(self._for_people(report))
            echo(text if self.count else f"{summary_heading(self._timezone)}\n{text}")
        else:
            import shutil

            from sketchmon.reports.table import window_table

            echo(window_table(self._for_people(report), shutil.get_terminal_size((120, 24)).columns))

    def _for_people(self, report: Json) -> Json:
        return with_local_times(with_names_in_keys(report) if self._names else report, self._timezone)

    def _finish(self) -> None:
        if self._page:
            for note in self._page.write():
                say(f"{self._report_path}: {note}")
        if self._history:
            is_terminal = sys.stdout.isatty()  # the format has no escape for control characters
            for line in self._history.lines():
                sys.stdout.buffer.write(f"{printable(line) if is_terminal else line}\n".encode())
            sys.stdout.buffer.flush()
            if self._history.moved:
                warn(f"{self._history.moved:,} windows end when another does, so they are stamped just after it")
        if self._names.failures:
            warn(f"{self._names.failures:,} lookups failed, since one of names.databases is damaged")


def default_top(output_format: str) -> int:
    """The number of rows in each list when --top is not given."""
    return TABLE_TOP if output_format == "table" else TOP


def print_json(value: object, buffer: bytearray | None = None) -> None:
    """Prints one line of JSON in UTF-8, with every control character escaped. A `buffer` can serve many lines."""
    line = bytearray() if buffer is None else buffer
    _ENCODER.encode_into(value, line)
    line += b"\n"
    if b"\x7f" in line or b"\xc2" in line:  # far quicker to look for than the pattern
        # In UTF-8, the last byte of each of these characters is its code point.
        _write(_UNESCAPED_CONTROLS.sub(lambda found: b"\\u%04x" % found[0][-1], line))
    else:
        _write(line)


def _write(data: bytes | bytearray) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def echo(text: str) -> None:
    """Prints text for people. It escapes what the terminal's encoding lacks, and honours NO_COLOR."""
    encoding = sys.stdout.encoding or "ascii"
    click.echo(
        text.encode(encoding, "backslashreplace").decode(encoding), color=False if os.getenv("NO_COLOR") else None
    )
