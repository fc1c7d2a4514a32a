"""The compiled writer of keys, against the standard library and plain string formatting."""

import copy
import ipaddress
import itertools
import pickle

import numpy as np
import pytest

from sketchmon.config.fields import ADDRESS_FIELDS, FIELDS, PORT_FIELDS
from sketchmon.decode.columns import ESCAPED_MAPPED_PREFIX, FLOW_KEY, IPV4_PREFIX
from sketchmon.flows.dimensions import FLOW, FLOW_WORDS, PAIR, SERVICE, SRC_IP, Dimension
from sketchmon.flows.text import (
    Form,
    KeyPart,
    address_text,
    figures_json,
    is_ipv4,
    key_figures,
    key_writer,
    protocol_text,
    tcp_flags_text,
)
from streamsketch import KeyFigure


def plain_address(address):
    if address[:12] in (IPV4_PREFIX, ESCAPED_MAPPED_PREFIX):
        return ("" if is_ipv4(address) else "::ffff:") + ".".join(map(str, address[12:]))
    return str(ipaddress.IPv6Address(address))


def plain_field(field, flow, labelled):
    value = getattr(flow, field.name)
    if field.name in ADDRESS_FIELDS:
        bits, most = (field.ipv4_bits, 32) if is_ipv4(value) else (field.ipv6_bits, 128)
        return plain_address(value) + (f"/{bits}" if bits < most else "")
    if field.name in PORT_FIELDS:
        return f"{protocol_text(flow.protocol)}/{value}"
    if field.name == "protocol":
        return protocol_text(value)
    text = tcp_flags_text(value) if field.name == "tcp_flags" else str(value)
    return f"{field.name}={text}" if labelled else text


def plain_text(dimension, key):
    flow = dimension.flow_key(key)
    ends = [plain_address(flow.src_ip), plain_address(flow.dst_ip)]
    if dimension is PAIR:
        return " > ".join(ends)
    if dimension is not FLOW:
        return " ".join(plain_field(field, flow, len(dimension.fields) > 1) for field in dimension.fields)
    if flow.has_ports:
        hosts = [end if is_ipv4(address) else f"[{end}]" for end, address in zip(ends, flow[:2], strict=True)]
        ends = [f"{hosts[0]}:{flow.src_port}", f"{hosts[1]}:{flow.dst_port}"]
    return f"{protocol_text(flow.protocol)} {ends[0]} > {ends[1]}"


@pytest.fixture(scope="module")
def flows():
    """Random flow keys in which many bytes are 0 or 255, with each kind of address."""
    random = np.random.default_rng(1)
    octets = random.integers(0, 256, (600, FLOW_KEY.itemsize), np.uint8)
    octets[random.random(octets.shape) < 0.4] = 0
    octets[random.random(octets.shape) < 0.1] = 255
    octets[0], octets[1] = 0, 255
    for first, prefix in ((2, IPV4_PREFIX), (3, ESCAPED_MAPPED_PREFIX)):
        octets[first::3, :12] = octets[first::3, 16:28] = np.frombuffer(prefix, np.uint8)
    return octets.view(np.uint64).reshape(-1, FLOW_WORDS)


def test_every_pattern_of_zero_groups_is_written_as_rfc_5952_says():
    for groups in itertools.product((0, 0xA0F), repeat=8):
        address = b"".join(group.to_bytes(2) for group in groups)
        assert address_text(address) == str(ipaddress.IPv6Address(address))


CUSTOM = [[name] for name in FIELDS] + [
    ["src_ip/0/0"],
    ["vlan", "dst_ip/24/48"],
    ["src_ip/32/127", "ttl"],
    FIELDS[::-1],
]


@pytest.mark.parametrize(
    "dimension",
    [FLOW, PAIR, SERVICE, *(Dimension("+".join(fields), fields) for fields in CUSTOM)],
    ids=lambda d: d.name,
)
def test_keys_are_written_as_plain_formatting_would(dimension, flows):
    words = dimension.keys(flows).words
    keys = [row.tobytes() for row in words]
    expected = [plain_text(dimension, key) for key in keys]
    assert dimension.texts(words) == expected
    assert [dimension.text(key.rstrip(b"\0")) for key in keys] == expected


def test_rows_and_figures_keep_the_types_of_their_columns(flows):
    words = SRC_IP.keys(flows[:2]).words
    columns = np.array([5, 3]), [4, 2], np.array([6.5, 3.0])
    raw = [KeyFigure(words[0].tobytes(), 5, 4, 6.5), KeyFigure(words[1].tobytes(), 3, 2, 3.0)]
    figures = key_figures(SRC_IP.texts(words), *columns)
    assert repr(figures) == repr(SRC_IP.named(raw))
    assert repr(figures[0]) == "KeyFigure(key='::', value=5, lower=4, upper=6.5)"
    assert repr(SRC_IP.rows(words, *columns)) == repr(figures_json(figures)) == repr([f._asdict() for f in figures])
    assert SRC_IP.rows(words[:0], [], [], []) == []


def test_what_does_not_fit_is_refused(flows):
    with pytest.raises(ValueError, match="a value and two bounds"):
        SRC_IP.rows(flows[:2, :2], [1, 2], [1, 2], [1])
    with pytest.raises(ValueError, match="adjacent"):
        SRC_IP.texts(flows[:, ::2])
    with pytest.raises(ValueError, match="16 bytes"):
        address_text(b"1234")
    for part in (KeyPart("", Form.ADDRESS, 33), KeyPart("", Form.BYTE, -1), KeyPart("x" * 17, Form.BYTE, 0)):
        with pytest.raises(ValueError, match="does not fit"):
            key_writer([part])


def test_a_dimension_that_has_written_keys_can_be_copied_and_pickled(flows):
    texts = FLOW.texts(flows)
    assert copy.deepcopy(FLOW).texts(flows) == pickle.loads(pickle.dumps(FLOW)).texts(flows) == texts
