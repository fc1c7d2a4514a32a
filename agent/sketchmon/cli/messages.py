"""What goes to standard error."""

import sys

from sketchmon.reports.units import printable


def say(message: str) -> None:
    print(f"sketchmon: {printable(message)}", file=sys.stderr, flush=True)
