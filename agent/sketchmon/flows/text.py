"""How addresses, protocols, flags and whole keys are written."""

import ipaddress
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import NamedTuple

from sketchmon.decode.columns import ESCAPED_MAPPED_PREFIX, IPV4_PREFIX
from sketchmon.flows._key_text import Form as Form
from sketchmon.flows._key_text import KeyWriter
from sketchmon.flows._key_text import address_text as address_text
from sketchmon.flows._list_rows import figures_json as figures_json
from sketchmon.flows._list_rows import json_rows as json_rows
from sketchmon.flows._list_rows import key_figures as key_figures

PROTOCOL_NAMES = {
    1: "icmp",
    2: "igmp",
    4: "ipip",
    6: "tcp",
    17: "udp",
    41: "ipv6",
    47: "gre",
    50: "esp",
    51: "ah",
    58: "icmpv6",
    89: "ospf",
    103: "pim",
    112: "vrrp",
    132: "sctp",
}
PROTOCOL_NUMBERS = {name: number for number, name in PROTOCOL_NAMES.items()}
TCP_FLAG_NAMES = ("fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr")  # from the lowest bit


def is_ipv4(address: bytes) -> bool:
    """Whether the 16 bytes of a flow key's address stand for an IPv4 address."""
    return address.startswith(IPV4_PREFIX)


def address_bytes(address: str | ipaddress.IPv4Address | ipaddress.IPv6Address) -> bytes:
    """The 16 bytes that a flow key has for an address. Raises ValueError for text that is not one."""
    packed = (ipaddress.ip_address(address) if isinstance(address, str) else address).packed
    if len(packed) == 4:
        return IPV4_PREFIX + packed
    return ESCAPED_MAPPED_PREFIX + packed[12:] if is_ipv4(packed) else packed


@lru_cache(maxsize=256)
def protocol_text(number: int) -> str:
    """Such as "tcp", or "ip-253" for a protocol without a name here."""
    return PROTOCOL_NAMES.get(number) or f"ip-{number}"


def tcp_flags_text(flags: int) -> str:
    """Such as "syn+ack", or "none"."""
    return "+".join(name for bit, name in enumerate(TCP_FLAG_NAMES) if flags >> bit & 1) or "none"


class KeyPart(NamedTuple):
    """One piece of a key's text: a label, such as " > " or "vlan=", and then a field. Offsets are in bytes."""

    label: str
    form: Form
    offset: int
    ipv4_bits: int = 32  # the prefix lengths of an ADDRESS
    ipv6_bits: int = 128
    port: int = 0  # the offsets of an ENDPOINT's port, and of the byte that says whether there is one
    has_ports: int = 0


def key_writer(parts: Iterable[KeyPart]) -> KeyWriter:
    """The compiled loop that writes keys as these parts, one after another."""
    return KeyWriter(tuple(parts), *_names_of_bytes())


@cache
def _names_of_bytes() -> tuple[tuple[bytes, ...], tuple[bytes, ...]]:
    protocols = tuple(protocol_text(number).encode() for number in range(256))
    return protocols, tuple(tcp_flags_text(flags).encode() for flags in range(256))
