"""An input is a link type, a stripped tag, a filter, a zero byte and a frame.

The compiler and the interpreter are libpcap's, which gives no coverage, so expressions change word by word.
"""

import ctypes
import functools
import re
import struct
from dataclasses import replace

import numpy as np

from fuzz.checks import refusal
from sketchmon import ConfigError
from sketchmon.capture._filter import mark_matches
from sketchmon.capture.filter import FrameFilter
from sketchmon.capture.frames import ETHERNET, FrameBlock
from sketchmon.capture.libpcap import Instruction, interpreter_address, pack
from sketchmon.capture.live.devices import ETHERNET_HARDWARE
from sketchmon.capture.live.kernel_filter import UnsuitableFilterError, socket_program
from tests import tools
from tests.agent.wire_frames import LINKS, V4, V6, ethernet, ipv4, ipv6, tcp

NO_VLAN = 0xFFFF
_PREFIX = struct.Struct("<HH")
_EXPRESSIONS = [
    "tcp port 443 or not (udp and less 60)",
    "vlan 5 and src host 192.0.2.1 and tcp[tcpflags] & (tcp-syn|tcp-ack) != 0",
    "ip6 and dst net 2001:db8::/32 or net 192.0.2.0 mask 255.255.255.0",
    "ether[12:2] = 0x8100 and ether[15] % 7 > 2 or ether[len - 47] << 2 >= ether[20] / ether[21]",
    "ether src 02:00:00:00:00:01 or ether proto \\ip and portrange 1-1024",
    "ip6 protochain 6 or ip protochain 6",
    "wlan addr1 02:00:00:00:00:01 or type data subtype data or len > 1",
    "pppoes or mpls 5 or len > 1",
    "vlan and vlan or geneve",
]
_WORDS = """and or not ! && || ( ) [ ] : / - + * % & | ^ << >> = != < >= . \\ host net mask gateway port portrange proto
protochain src dst addr1 addr2 addr3 addr4 address1 ra ta ether link wlan fddi ip ip6 arp rarp tcp udp sctp icmp icmp6
ah esp decnet iso atalk vlan mpls pppoes geneve llc type subtype dir on ifname rset action reason inbound outbound
broadcast multicast less greater len byte radio vpi vci opc sio 0 1 5 6 12 13 14 16 51 255 443 0x8100 65536 4294967295
10.1 192.0.2.1 2001:db8::1 :: 2:0:0:0:0:1 $1 localhost https https- https:1 a.b a-b a_b 1a tcp-syn""".split()  # noqa: SIM905
_LOOKED_UP = re.compile(r"unknown (ether |FDDI |token ring |802\.11 |Fibre Channel )?(host|network)")
_LOAD_WORD, _LOAD_CONSTANT, _ANCILLARY = 0x20, 0x00, 0xFFFFF000


def seeds():
    authenticated = bytes([51, 1, *bytes(10), 6, 1, *bytes(10)]) + tcp()
    frames = [ethernet(V4), ethernet(ipv4(authenticated, 51)), ethernet(ipv6(authenticated, 51), 0x86DD)]
    samples = [(ETHERNET, vlan, frame) for vlan in (5, NO_VLAN) for frame in (*frames, ethernet(V6, 0x86DD))]
    samples += [(link_type, NO_VLAN, frame) for link_type, frame in LINKS.values()]
    return [
        _PREFIX.pack(link_type, vlan) + expression.encode() + b"\0" + frame
        for link_type, vlan, frame in samples
        for expression in _EXPRESSIONS
    ]


def mutate(data, rng, mutate_bytes):
    prefix, (text, _, frame) = data[: _PREFIX.size], data[_PREFIX.size :].partition(b"\0")
    action = rng.random()
    if action < 0.05:
        prefix = mutate_bytes(prefix or b"\0").ljust(_PREFIX.size, b"\0")[: _PREFIX.size]
    elif action < 0.1:
        prefix = _PREFIX.pack(rng.randrange(300), NO_VLAN)
    elif action < 0.4:
        frame = mutate_bytes(frame or b"\0")
    elif action < 0.5:
        text = mutate_bytes(text or b"a")
    else:
        words = re.findall(rb"[\w.]+ ?|.", text)
        start = rng.randrange(len(words) + 1)
        if action < 0.6:
            clauses = re.split(" (?:and|or) ", rng.choice(_EXPRESSIONS))
            words.append(f" {rng.choice(['and', 'or', 'and not'])} {rng.choice(clauses)}".encode())
        else:
            new = [(word + rng.choice(["", " ", " "])).encode() for word in rng.choices(_WORDS, k=rng.randrange(3))]
            words[start : start + rng.choice([0, 1, 1, 2, len(words)])] = new
        text = b"".join(words)
    return prefix + text + b"\0" + frame


def run(data):
    _prepare()
    if len(data) < _PREFIX.size:
        return False
    link_type, vlan = _PREFIX.unpack_from(data)
    text, _, frame = data[_PREFIX.size :].partition(b"\0")
    with refusal(ConfigError):
        try:
            matcher = FrameFilter(text.decode("latin-1"))
        except ConfigError as error:
            _check_no_look_up(str(error).partition("is not valid: ")[2])
            raise
        _use(matcher, frame, link_type, vlan)
        return True
    return False


@functools.cache
def _prepare():
    """A name that slips through is a finding, and must not reach a name server."""
    for database in (b"hosts", b"networks", b"ethers", b"services", b"protocols"):
        assert getattr(ctypes.CDLL(None), "__nss_configure_lookup")(database, b"files") == 0
    tools.libpcap()


def _check_no_look_up(problem):
    assert not _LOOKED_UP.match(problem), "a name was looked up"


def _use(matcher, frame, link_type, vlan):
    is_tagged = link_type == ETHERNET and vlan != NO_VLAN and len(frame) >= 12
    whole = frame[:12] + struct.pack(">HH", 0x8100, vlan) + frame[12:] if is_tagged else frame
    block = FrameBlock.from_frames([whole], 0, link_type)
    (matches,) = matcher.matches(replace(block, data=block.data.copy()))  # which ends with the frame
    _check_no_look_up(matcher.inapplicable.get(link_type, ""))
    # The sanitizers do not see what libpcap reads.
    for filler in (0, 255):
        padded = replace(block, data=np.pad(block.data, 64, constant_values=filler), offsets=block.offsets + 64)
        assert matcher.matches(padded)[0] == matches, "bytes beside the frame matter"
    if link_type == ETHERNET and len(frame) >= 14 and not matcher.inapplicable:
        assert _kernel_matches(matcher.expression, frame, vlan) in (matches, None), "the kernel's program differs"


def _kernel_matches(expression, frame, vlan):
    """Runs the kernel's program here, with constants for what only the kernel knows. None if it would not be used."""
    try:
        program = socket_program(expression, 256)
    except UnsuitableFilterError:
        return None
    known = {4: 0, 28: ETHERNET_HARDWARE[0], 44: vlan, 48: vlan != NO_VLAN, 60: 0x8100}
    program = [
        Instruction(_LOAD_CONSTANT, known[step.k - _ANCILLARY])
        if step.code == _LOAD_WORD and step.k - _ANCILLARY in known
        else step
        for step in program
    ]
    block, matches = FrameBlock.from_frames([frame]), np.zeros(1, np.uint8)
    mark_matches(interpreter_address(), pack(program), block, block.link_types, ETHERNET, matches)
    return bool(matches[0])
