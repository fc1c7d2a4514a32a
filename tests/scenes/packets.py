"""Packets as columns, and the answers that hosts give to them."""

import numpy as np

from tests.scenes.addresses import SIX, mixed

ICMP, TCP, UDP, GRE, ESP, ICMP6 = 1, 6, 17, 47, 50, 58
FIN, SYN, RST, PSH, ACK, URG = 1, 2, 4, 8, 16, 32
XMAS = FIN | PSH | URG

_OPTIONAL = {
    "ttl": 57,
    "ident": 0,  # of an echo, or of a fragmented datagram
    "offset": 0,  # of a fragment, in bytes
    "datagram": 0,  # the length of the datagram that a fragment is part of; 0 if the packet is whole
    # In an ICMP error, the packet that caused it, whose source is the error's destination.
    "quoted_dst": 0,
    "quoted_protocol": 0,
    "quoted_sport": 0,
    "quoted_dport": 0,
}
_COLUMNS = ("time", "src", "dst", "protocol", "sport", "dport", "flags", "size", *_OPTIONAL)
_TYPES = dict.fromkeys(_COLUMNS, np.int32) | {"time": float, "src": np.int64, "dst": np.int64, "quoted_dst": np.int64}


class Packets:
    """Each column is given as an array, or as one value for all rows.

    `time` is in seconds, and `size` is the length on the wire, which is raised to what the headers need. In ICMP,
    `sport` is the type and `dport` the code.
    """

    def __init__(self, time, src, dst, protocol, sport=0, dport=0, flags=0, size=60, **optional):
        given = dict(zip(_COLUMNS, (time, src, dst, protocol, sport, dport, flags, size), strict=False))
        for name, value in (given | _OPTIONAL | optional).items():
            setattr(self, name, np.broadcast_to(np.asarray(value, _TYPES[name]), len(time)))
        self.size = np.maximum(self.size, np.where(self.is_six, 74, 60))

    @classmethod
    def join(cls, parts):
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS})

    def __len__(self):
        return len(self.time)

    def __getitem__(self, rows):
        rows = np.arange(len(self))[rows]
        return Packets(**{name: column[rows] for name, column in vars(self).items()})

    def __add__(self, other):
        return Packets.join([self, other])

    @property
    def is_six(self):
        return self.src >= SIX

    @property
    def is_icmp(self):
        return (self.protocol == ICMP) | (self.protocol == ICMP6)

    def but(self, **changes):
        return Packets(**vars(self) | changes)

    def later(self, delay, **changes):
        return self.but(time=self.time + delay, **changes)

    def reply(self, delay=0.001, flags=0, size=60):
        """In the same conversation, the other way. An echo request gets its echo reply."""
        sport = np.where(self.is_icmp, np.where(self.is_six, 129, 0), self.dport)
        dport = np.where(self.is_icmp, 0, self.sport)
        return Packets(
            self.time + delay, self.dst, self.src, self.protocol, sport, dport, flags, size, ident=self.ident
        )

    def reset(self):
        """What a closed TCP port answers."""
        return self.reply(flags=np.where(self.flags & ACK, RST, RST | ACK))

    def unreachable(self):
        """What a closed UDP port answers."""
        return self._error(self.dst, 0.001, ipv4=(3, 3), ipv6=(1, 4))

    def expired(self, router, delay):
        """What a router answers when the TTL runs out."""
        return self._error(router, delay, ipv4=(11, 0), ipv6=(3, 0))

    def _error(self, sender, delay, ipv4, ipv6):
        protocol, kind, code, size = np.where(self.is_six[:, None], (ICMP6, *ipv6, 110), (ICMP, *ipv4, 70)).T
        quoted = {f"quoted_{name}": getattr(self, name) for name in ("dst", "protocol", "sport", "dport")}
        return Packets(self.time + delay, sender, self.src, protocol, kind, code, size=size, **quoted)

    def fragmented(self, length, ident):
        """Each packet as a datagram of `length` bytes, cut to fit Ethernet. The headers are those of the first row."""
        headers, room = (62, 1448) if self.is_six[0] else (34, 1480)
        pieces = [
            self.later(
                offset * 1e-8, offset=offset, datagram=length, ident=ident, size=headers + min(room, length - offset)
            )
            for offset in range(0, length, room)
        ]
        return Packets.join(pieces)

    def conversations(self):
        """A hash that both directions share. An ICMP error belongs to the conversation that it quotes."""
        is_error = self.quoted_protocol != 0
        sport, dport = (np.where(self.is_icmp, self.ident, port) for port in (self.sport, self.dport))
        src = np.where(is_error, self.quoted_dst, self.src)
        sport, dport = np.where(is_error, self.quoted_dport, sport), np.where(is_error, self.quoted_sport, dport)
        return mixed(mixed(mixed(src) ^ sport) ^ mixed(mixed(self.dst) ^ dport))
