"""Answers that a window lacks though some of its parts had them, each with the reason."""

from collections.abc import Iterable, Mapping

MAX_UNANSWERED, MAX_PLACE_LENGTH, MAX_REASON_LENGTH = 256, 100, 300
_OTHERS = "others"


def capped(unanswered: Mapping[str, str]) -> dict[str, str]:
    """In order, and within the limits: the names come from snapshots, which may hold any."""
    places = sorted(unanswered.keys() - {_OTHERS})
    kept = {place[:MAX_PLACE_LENGTH]: unanswered[place][:MAX_REASON_LENGTH] for place in places[:MAX_UNANSWERED]}
    if places[MAX_UNANSWERED:] or _OTHERS in unanswered:
        kept[_OTHERS] = f"more than {MAX_UNANSWERED} answers are left out"
    return kept


def summarised(unanswered: Mapping[str, str], answered: Iterable[str]) -> dict[str, str]:
    """A field of which nothing is left stands once: "distinct", and not "distinct.src_ip", "distinct.dst_ip"..."""
    fields_left = {place.partition(".")[0] for place in answered}
    summary: dict[str, str] = {}
    for place, reason in unanswered.items():
        field = place.partition(".")[0]
        summary.setdefault(place if field in fields_left else field, reason)
    return summary
