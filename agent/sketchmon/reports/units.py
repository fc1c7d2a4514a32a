"""Numbers and names as people read them."""

from collections.abc import Callable

from sketchmon.flows.rate_text import scaled_text as scaled_text
from sketchmon.monitors.monitor import Json


def count_text(count: float) -> str:
    """A number rounded to a whole one, such as "1,200"."""
    return f"{round(count):,}"  # a float format would round an integer past 2^53


def bytes_text(count: float) -> str:
    """Bytes in powers of 1000, such as "1.5 MB"."""
    return f"{count:.0f} B" if abs(count) < 999.5 else scaled_text(count, "B")


def bit_rate_text(octets: float, seconds: float = 1) -> str:
    """The rate of so many bytes in that time, such as "1.5 Mbit/s"."""
    return scaled_text(8 * octets / seconds, "bit/s")


def bits_text(bits: float) -> str:
    """An entropy, to two decimals."""
    return f"{bits:.2f}"


def signed(form: Callable[[float], str]) -> Callable[[float], str]:
    """Wraps a way of writing numbers, so that positive ones get a "+"."""
    return lambda number: ("+" if number > 0 else "") + form(number)


def figure_text(figure: Json, form: Callable[[float], str] = count_text) -> str:
    """The value, and its bounds where they read differently."""
    value = form(figure["value"])
    if figure["lower"] == figure["upper"]:
        return value
    lower, upper = form(figure["lower"]), form(figure["upper"])
    return value if lower == upper else f"{value} ({lower} to {upper})"


def first_few(names: list[str]) -> str:
    """Up to three names and how many more there are, such as "a, b, c and 12 more"."""
    shown, rest = names[:3], names[3:]
    return ", ".join(shown) + (f" and {len(rest):,} more" if rest else "")


def printable(text: str) -> str:
    """Users' text with whatever could steer a terminal written as an escape."""
    return text if text.isprintable() else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
