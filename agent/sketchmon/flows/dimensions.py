"""Dimensions: the parts of a flow key that traffic is grouped by."""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.fields import ADDRESS_FIELDS, PORT_FIELDS, Field
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._key_text import KeyWriter
from sketchmon.flows._project import project
from sketchmon.flows.text import (
    Form,
    KeyPart,
    json_rows,
    key_writer,
)
from streamsketch import KeyBatch, KeyFigure
from streamsketch.core.figure import Key
from streamsketch.core.keys import KeyType

FLOW_WORDS = FLOW_KEY.itemsize // 8
Column = NDArray[Any] | list[int] | list[float]
_FLOW_STRUCT = struct.Struct(">16s16sHHBB2xBBBBBBH")


class FlowFields(NamedTuple):
    """One FLOW_KEY as Python values."""

    src_ip: bytes
    dst_ip: bytes
    src_port: int
    dst_port: int
    protocol: int
    has_ports: int
    ip_version: int
    tcp_flags: int
    dscp: int
    ttl: int
    icmp_type: int
    icmp_code: int
    vlan: int


class Dimension:
    """A way to group traffic by some fields of the flow key, such as ["dst_ip", "dst_port"].

    A key is those 64-bit words of the flow key that hold the fields, with all else masked out. A port comes with its
    protocol, and packets without ports are not in a dimension that has one. In the text of a key of several
    fields, or if it is `labelled`, a bare number gets its field's name, as in "vlan=5".
    """

    def __init__(self, name: str, fields: Iterable[str], labelled: bool = False) -> None:
        self.name = name
        self.fields = tuple(map(Field.parse, fields))
        self._is_labelled = labelled or len(self.fields) > 1
        self.needs_ports = any(field.name in PORT_FIELDS for field in self.fields)
        masks = np.zeros(2, FLOW_KEY)  # for IPv6, then IPv4
        for field in self.fields:
            masks[field.name] = _masks_of(field)
        if self.needs_ports:
            masks["protocol"] = 0xFF
        self._use(masks)

    def _use(self, masks: NDArray[np.void]) -> None:
        self._masks = masks.view(np.uint64).reshape(2, FLOW_WORDS)
        self._words = np.flatnonzero(self._masks.any(axis=0))
        self._word_list: list[int] = self._words.tolist()
        self.key_bytes = 8 * len(self._words)
        self.key_type = KeyType("bytes", self.key_bytes)
        first, end = int(self._words[0]), int(self._words[-1]) + 1
        unmasked = (self._masks[:, first:end] == 2**64 - 1).all()
        self._unmasked_words = slice(first, end) if unmasked else None

    def keys(self, flows: NDArray[np.uint64]) -> KeyBatch:
        """Cuts this dimension's keys out of the words of flow keys. The result may share their memory."""
        if self._unmasked_words:
            return KeyBatch(flows[:, self._unmasked_words], self.key_type)
        keys = np.empty((len(flows), len(self._words)), np.uint64)
        project(flows, self._masks, keys)
        return KeyBatch(keys, self.key_type)

    def flow_keys(self, keys: NDArray[np.uint64]) -> NDArray[np.void]:
        """FLOW_KEY records with the fields of these keys, and zero for the others."""
        words = np.zeros((len(keys), FLOW_WORDS), np.uint64)
        words[:, self._words[: keys.shape[1]]] = keys[:, : len(self._words)]
        return words.view(FLOW_KEY)[:, 0]

    def flow_key(self, key: Key) -> FlowFields:
        """The fields of one key, with zero for those that the dimension lacks."""
        octets, whole = key if isinstance(key, bytes) else b"", bytearray(FLOW_KEY.itemsize)
        for place, word in enumerate(self._word_list):
            whole[8 * word : 8 * word + 8] = octets[8 * place : 8 * place + 8].ljust(8, b"\0")
        return FlowFields._make(_FLOW_STRUCT.unpack(whole))

    def text(self, key: Key) -> str:
        """Writes a key as reports show it, such as "192.0.2.9 tcp/443"."""
        return self._writer.text(key)

    def texts(self, keys: NDArray[np.uint64]) -> list[str]:
        """The text of each row of key words."""
        return self._writer.texts(keys)

    def named(self, figures: Iterable[KeyFigure]) -> list[KeyFigure]:
        """The figures with their keys as text."""
        return self._writer.named(figures)

    def rows(self, keys: NDArray[np.uint64], values: Column, lowers: Column, uppers: Column) -> list[dict[str, Any]]:
        """An object of the JSON for each row of key words, with the key as text. Integers stay integers."""
        return json_rows(self._writer.texts(keys), values, lowers, uppers)

    @cached_property
    def _writer(self) -> KeyWriter:
        return key_writer(self._parts())

    def _parts(self) -> Iterator[KeyPart]:
        for place, field in enumerate(self.fields):
            space, offset = " " if place else "", self._offset(field.name)
            if field.name in ADDRESS_FIELDS:
                yield KeyPart(space, Form.ADDRESS, offset, field.ipv4_bits, field.ipv6_bits)
            elif field.name in PORT_FIELDS:
                yield KeyPart(space, Form.PROTOCOL, self._offset("protocol"))
                yield KeyPart("/", Form.SHORT, offset)
            elif field.name == "protocol":
                yield KeyPart(space, Form.PROTOCOL, offset)
            else:
                form = {"tcp_flags": Form.TCP_FLAGS, "vlan": Form.SHORT}.get(field.name, Form.BYTE)
                yield KeyPart(f"{space}{field.name}=" if self._is_labelled else space, form, offset)

    def _offset(self, name: str) -> int:
        """Where a field of the flow key begins in this dimension's keys."""
        word, byte = divmod(FLOW_KEY.fields[name][1], 8)  # type: ignore[index]
        return 8 * self._word_list.index(word) + int(byte)


class AddressPair(Dimension):
    """Two addresses, written with `between` between them."""

    def __init__(self, name: str, between: str) -> None:
        super().__init__(name, ADDRESS_FIELDS)
        self._between = between

    def _parts(self) -> Iterator[KeyPart]:
        yield KeyPart("", Form.ADDRESS, self._offset("src_ip"))
        yield KeyPart(self._between, Form.ADDRESS, self._offset("dst_ip"))


class _Flow(Dimension):
    """The five-tuple, which every IP packet has: one without ports is a flow between two addresses."""

    def __init__(self) -> None:
        super().__init__("flow", (*ADDRESS_FIELDS, *PORT_FIELDS))
        masks = self._masks.reshape(-1).view(FLOW_KEY)
        masks["has_ports"], masks["reserved"] = 0xFF, b"\xff\xff"  # whole words need no copying
        self.needs_ports = False
        self._use(masks)

    def _parts(self) -> Iterator[KeyPart]:
        yield KeyPart("", Form.PROTOCOL, self._offset("protocol"))
        for label, end in ((" ", "src"), (" > ", "dst")):
            address, port = self._offset(f"{end}_ip"), self._offset(f"{end}_port")
            yield KeyPart(label, Form.ENDPOINT, address, port=port, has_ports=self._offset("has_ports"))


def _masks_of(field: Field) -> list[bytes] | int:
    if field.name not in ADDRESS_FIELDS:
        return 256 ** FLOW_KEY[field.name].itemsize - 1  # type: ignore[no-any-return]
    return [(2**128 - 2 ** (128 - bits)).to_bytes(16) for bits in (field.ipv6_bits, 96 + field.ipv4_bits)]


SRC_IP, DST_IP, SRC_PORT, DST_PORT = (Dimension(name, [name]) for name in (*ADDRESS_FIELDS, *PORT_FIELDS))
FLOW, PAIR, SERVICE = _Flow(), AddressPair("pair", " > "), Dimension("service", (*ADDRESS_FIELDS, "dst_port"))
_BUILT_IN = {dimension.name: dimension for dimension in (SRC_IP, DST_IP, SRC_PORT, DST_PORT, FLOW)}
_custom_dimension = lru_cache(maxsize=256)(Dimension)


def find_dimension(name: str, custom: Mapping[str, Sequence[str]]) -> Dimension:
    """The built-in or custom dimension of this name. Raises KeyError if there is none.

    The same definition gives the same object, so that all monitors share its keys and hashes.
    """
    return _BUILT_IN.get(name) or _custom_dimension(name, tuple(custom[name]))
