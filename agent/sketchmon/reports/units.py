"""Numbers and names as people read them."""

from collections.abc import Callable

from sketchmon.monitors.monitor import Json


def count_text(count: float) -> str:
    return f"{round(count):,}"  # a float format would round an integer past 2^53


def bytes_text(count: float) -> str:
    """In powers of 1000, as network people count."""
    return f"{count:.0f} B" if abs(count) < 999.5 else scaled_text(count, "B")


def scaled_text(number: float, unit: str) -> str:
    """Such as "1.5 Mbit/s"."""
    for prefix in ("", "k", "M", "G", "T", "P"):
        if abs(number) < 999.5:
            return f"{number:.3g} {prefix}{unit}"
        number /= 1000
    return f"{number:.3g} E{unit}"


def bits_text(bits: float) -> str:
    return f"{bits:.2f}"


def signed(form: Callable[[float], str]) -> Callable[[float], str]:
    return lambda number: ("+" if number > 0 else "") + form(number)


def figure_text(figure: Json, form: Callable[[float], str] = count_text) -> str:
    """The value, and its bounds where they read differently."""
    value, lower, upper = (form(figure[part]) for part in ("value", "lower", "upper"))
    return value if lower == upper else f"{value} ({lower} to {upper})"


def printable(text: str) -> str:
    """Users' text with whatever could steer a terminal written as an escape."""
    return text if text.isprintable() else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
