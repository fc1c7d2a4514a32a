"""What can be asked of `/api/v1/windows`, at an agent and a collector alike."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from sketchmon.config.values import parse_count, quote
from sketchmon.config.window import nanoseconds, parse_window_length
from sketchmon.errors import SketchmonError


class BadQuestion(SketchmonError):
    """A question is malformed, too large, or beyond what this history keeps. The message says which."""


class Question(NamedTuple):
    """Which windows are wanted. With neither `last` nor a time, each history gives its own default number."""

    last: int | None = None
    start_ns: int | None = None
    end_ns: int | None = None
    sensor: str | None = None
    length_ns: int | Literal["all"] | None = None  # to join windows over time
    top: int = 10  # keys in each list

    @classmethod
    def parse(cls, query: Mapping[str, str]) -> "Question":
        """From the parameters of a URL. Raises BadQuestion."""
        values = parse_parameters(query, {name: parse for name, (_, parse) in _PARAMETERS.items()})
        return cls(**{_PARAMETERS[name][0]: value for name, value in values.items()})

    def with_default_last(self, last: int) -> "Question":
        is_bounded = (self.last, self.start_ns, self.end_ns) != (None, None, None)
        return self if is_bounded else self._replace(last=last)

    def overlaps(self, start_ns: int, end_ns: int) -> bool:
        """Whether any of a span is within the times asked for. A span of no length counts as an instant."""
        begins_in_time = self.end_ns is None or start_ns < self.end_ns
        return begins_in_time and (self.start_ns is None or self.start_ns < max(end_ns, start_ns + 1))

    def contains(self, start_ns: int, end_ns: int) -> bool:
        """Whether all of a span is within the times asked for."""
        return (self.start_ns is None or self.start_ns <= start_ns) and (self.end_ns is None or end_ns <= self.end_ns)


def parse_parameters(query: Mapping[str, str], parsers: Mapping[str, Callable[[str], object]]) -> dict[str, Any]:
    """The value of each parameter that is given. Raises BadQuestion for one that is unknown or malformed."""
    values = {}
    for name, text in query.items():
        if name not in parsers:
            raise BadQuestion(f"unknown parameter {name[:60]!r}; there is {', '.join(parsers)}")
        try:
            values[name] = parsers[name](text)
        except ValueError as error:
            raise BadQuestion(f"{name}: {error}") from None
    return values


def parse_time(text: str) -> int:
    """Nanoseconds since the epoch, from RFC 3339 or from seconds since the epoch."""
    if re.fullmatch(r"[0-9]{1,11}(\.[0-9]{1,9})?", text):
        return nanoseconds(float(text))
    try:
        moment = datetime.fromisoformat(re.sub(r"(T.+) ", r"\1+", text))  # an unescaped + arrives as a space
        return nanoseconds(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        raise ValueError(f"expected a time such as 2026-01-01T00:00:00Z or 1767225600, not {quote(text)}") from None


def _parse_length(text: str) -> int | str:
    length = parse_window_length(text)
    return length if length == "all" else nanoseconds(length)


# Each parameter's field in a Question, and its parser.
_PARAMETERS: dict[str, tuple[str, Callable[[str], object]]] = {
    "last": ("last", parse_count),
    "start": ("start_ns", parse_time),
    "end": ("end_ns", parse_time),
    "sensor": ("sensor", str),
    "window": ("length_ns", _parse_length),
    "top": ("top", parse_count),
}
