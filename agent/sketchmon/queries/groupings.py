"""The fields of `--by`: each flow's key in such a field, and the text of that key."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.fields import FIELDS, Field
from sketchmon.errors import QueryError
from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.host_pairs import host_pair_text, host_pairs
from sketchmon.flows.services import service_text
from sketchmon.flows.site import Direction
from sketchmon.queries.conditions import Mask, unknown_field
from sketchmon.queries.flow_columns import ENDS, LABEL_FIELDS, UNKNOWN, End, FlowColumns

Words = NDArray[np.uint64]  # a row for each flow

_OWNED = ("network", "asn", "country")
# These have a value at each end, and a flow counts for both.
AT_BOTH_ENDS = ("host", "peer", "port", *_OWNED)
_NAMES = [
    *("host", "peer", "conversation", "service", "port", "direction", *LABEL_FIELDS),
    *FIELDS,
    *(prefix + name for name in _OWNED for prefix in ("", "src_", "dst_")),
]


class GroupField(NamedTuple):
    """One field of `--by`."""

    name: str
    lengths: str = ""  # of an address's prefixes, such as "/24/48"

    @classmethod
    def parse(cls, text: str) -> "GroupField":
        """Reads a field such as "service" or "src_ip/24/48". Raises QueryError."""
        name, slash, lengths = (part.strip() for part in text.lower().partition("/"))
        if name not in _NAMES:
            raise QueryError(f"by: {unknown_field(name, _NAMES)}")
        if not slash:
            return cls(name)
        if name not in ("host", "peer", "src_ip", "dst_ip"):
            raise QueryError(f"by: {name} is not an address, so it takes no prefix length")
        try:
            return cls(name, str(Field.parse(f"src_ip/{lengths}")).removeprefix("src_ip"))
        except ValueError as error:
            raise QueryError(f"by: {str(error).replace('src_ip', name)}") from None

    def __str__(self) -> str:
        return self.name + self.lengths


class Grouping(NamedTuple):
    """How one field gives each flow a key, and each key a text."""

    width: int  # words in a key
    keys: Callable[[FlowColumns, End], Words]  # where a field has two ends, of the one that is given
    text: Callable[[Words], str]  # of one key
    members: Callable[[FlowColumns], Mask] | None = lambda columns: columns.is_ip  # None for all flows


class Groupings:
    """All the fields of one question. A flow's key is their keys side by side."""

    def __init__(self, fields: Sequence[GroupField]) -> None:
        self._numbers = {UNKNOWN: 0}  # names get numbers, which stay the same from window to window
        self._names = [UNKNOWN]
        self._is_labelled = len(fields) > 1
        self._groupings = [self._grouping(field) for field in fields]
        self._owners = [each for each, field in zip(self._groupings, fields, strict=True) if field.name in _OWNED]
        self.width = sum(grouping.width for grouping in self._groupings)

    def keys(self, columns: FlowColumns, end: End) -> Words:
        """Each flow's key. Fields that have a value at both ends, such as `host`, are read at `end`."""
        return np.concatenate([grouping.keys(columns, end) for grouping in self._groupings], axis=1)

    def members(self, columns: FlowColumns) -> Mask:
        """The flows that have all the fields: one without ports is in no group of ports."""
        masks = [grouping.members(columns) for grouping in self._groupings if grouping.members]
        return np.asarray(np.logical_and.reduce(masks)) if masks else np.ones(len(columns), bool)

    def has_owner(self, columns: FlowColumns, end: End) -> Mask:
        """Whether any of the network, AS and country that it groups by is known at one end of each flow."""
        return np.asarray(np.logical_or.reduce([owner.keys(columns, end)[:, 0] != 0 for owner in self._owners]))

    def text(self, key: Words) -> str:
        """A key as a row of the answer shows it, such as "192.0.2.9 tcp/443"."""
        texts, start = [], 0
        for grouping in self._groupings:
            texts.append(grouping.text(key[start : start + grouping.width]))
            start += grouping.width
        return " ".join(texts)

    def _grouping(self, field: GroupField) -> Grouping:
        name = field.name
        if name in FIELDS:
            return self._packet_field(str(field), str(field))
        if name in ("host", "peer"):
            source, destination = (f"{end}_ip{field.lengths}" for end in ENDS)
            return self._packet_field(*((source, destination) if name == "host" else (destination, source)))
        if name == "port":
            return self._packet_field("src_port", "dst_port")
        if name == "conversation":
            return Grouping(4, lambda columns, _: host_pairs(columns.keys), lambda key: host_pair_text(key.tobytes()))
        if name == "service":
            return _numbered(lambda columns, _: columns.flows.services, service_text)
        if name == "direction":
            directions = _numbered(lambda columns, _: columns.directions, lambda key: Direction(key).name.lower())
            return directions._replace(members=None)
        if name in LABEL_FIELDS:
            return self._label_field(name)._replace(members=None)
        return self._owner_field(name)

    def _packet_field(self, at_source: str, at_destination: str) -> Grouping:
        """A field of the packets, or a pair of them whose keys are laid out alike."""
        first, second = (Dimension(name, [name], self._is_labelled) for name in (at_source, at_destination))

        def keys(columns: FlowColumns, end: End) -> Words:
            words = columns.flows.words
            if end == "src" or at_source == at_destination:
                return first.keys(words).words
            if second.needs_ports:  # the two ports share a word
                turned = columns.keys.copy()
                turned["src_port"] = columns.keys["dst_port"]
                return first.keys(turned.view(np.uint64).reshape(words.shape)).words
            return second.keys(words).words

        grouping = Grouping(first.key_bytes // 8, keys, lambda key: first.text(key.tobytes()))
        return grouping._replace(members=lambda columns: columns.has_ports) if first.needs_ports else grouping

    def _label_field(self, name: str) -> Grouping:
        def numbers(columns: FlowColumns, _: End) -> NDArray[np.uint64]:
            return columns.flows.by_label(lambda label: self._number(LABEL_FIELDS[name](label)), np.uint64)

        return _numbered(numbers, self._names.__getitem__)

    def _owner_field(self, name: str) -> Grouping:
        """The network, AS or country, at one end or at both. The key 0 is "unknown"."""
        prefix, _, kind = name.rpartition("_")

        def numbers(columns: FlowColumns, given: End) -> NDArray[np.uint64]:
            end = next((end for end in ENDS if end == prefix), given)
            if kind == "network":
                return columns.by_network(end, self._number, np.uint64, stored=bool(columns.stored_networks))
            systems, countries = columns.owners(end)
            if kind == "asn":
                return systems
            codes, places = np.unique(countries, return_inverse=True)
            return np.array([self._number(str(code)) for code in codes], np.uint64).take(places)

        return _numbered(numbers, _asn_text if kind == "asn" else self._names.__getitem__)

    def _number(self, name: str) -> int:
        if (name := name or UNKNOWN) not in self._numbers:
            self._numbers[name] = len(self._names)
            self._names.append(name)
        return self._numbers[name]


def _numbered(numbers: Callable[[FlowColumns, End], NDArray[np.integer]], text: Callable[[int], str]) -> Grouping:
    return Grouping(
        1, lambda columns, end: numbers(columns, end).astype(np.uint64)[:, None], lambda key: text(int(key[0]))
    )


def _asn_text(number: int) -> str:
    return f"AS{number}" if number else UNKNOWN
