"""The lists of keys in a window's report."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sketchmon.monitors.monitor import Json

_WEIGHTED = ("top", "prefixes", "changes")  # section -> dimension -> weight -> figures
_PLAIN = ("spreaders", "probes", "half_open")  # section -> kind or dimension -> figures


class KeyList(NamedTuple):
    section: str
    name: str
    weight: str  # empty where it counts peers or connections
    figures: list[Json]


def key_lists(report: Json) -> Iterator[KeyList]:
    for section in _WEIGHTED:
        for name, lists in report.get(section, {}).items():
            yield from (KeyList(section, name, weight, figures) for weight, figures in lists.items())
    for section in _PLAIN:
        yield from (KeyList(section, name, "", figures) for name, figures in report.get(section, {}).items())


def changed_lists(report: Json, change: Callable[[list[Json]], object]) -> Json:
    """The sections that hold lists, with `change` applied to each list."""
    sections: Json = {}
    for section, name, weight, figures in key_lists(report):
        lists = sections.setdefault(section, {})
        if weight:
            lists.setdefault(name, {})[weight] = change(figures)
        else:
            lists[name] = change(figures)
    return sections


def shortened(report: Json, top: int) -> Json:
    return report | changed_lists(report, lambda figures: figures[:top])
