"""The scenes that some kind of flow export cannot show in full, and why."""

from typing import NamedTuple

from tests.scenes import SCENES


class Limit(NamedTuple):
    views: str
    scenes: str
    reason: str
    is_named: bool = False  # it must still be named, and only its peak, vectors or filter may be wrong
    is_quiet: bool = True  # False for ordinary traffic that the export makes look like an attack


_SOFTFLOWD = "netflow5 netflow9 ipfix"
_RECORDS = f"{_SOFTFLOWD} records records-flushed records-no-flags records-inbound records-1-in-100"

LIMITS = (
    Limit("netflow5", " ".join(name for name in SCENES if name.startswith("ipv6-")), "NetFlow 5 has no IPv6"),
    Limit(
        "netflow9 ipfix",
        "ipv6-fragmented-reflection ipv6-orphan-fragments",
        "softflowd gives later IPv6 fragments the protocol 0",
        is_named=True,
    ),
    Limit(
        f"{_SOFTFLOWD} sflow records-flushed",
        "few-reflectors-to-one-port",
        "streams that began with the first export, or before it, may have been there all along",
    ),
    Limit(
        "records-no-flags",
        "synack-reflection syn-flood syn-on-closed-port push-ack-flood-from-bots syn-scan-with-open-ports connect-scan "
        "thousand-ports-a-second null-scan xmas-scan ack-scan ipv6-port-scan common-ports-across-a-subnet "
        "many-ports-across-a-subnet two-scanners scan-during-a-flood slow-port-scan",
        "without flags, a reset or a SYN-ACK passes for an answer, and a probe from a low port for a reply",
    ),
    Limit(
        "records-no-flags",
        "ipv6-syn-flood syn-from-few-bots syn-from-one-source syn-on-busy-web-server",
        "without flags, only the SYNs that draw no reply count towards the peak",
        is_named=True,
    ),
    Limit(_RECORDS, "ipv6-null-flood", "a record with no flag set may just lack its flags", is_named=True),
    Limit("records-inbound", "ipv6-null-flood null-scan", "a record with no flag set may just lack its flags"),
    Limit(
        _RECORDS,
        "orphan-fragments ipv6-orphan-fragments",
        "a record hides that its few packets came in bursts, which puts a short flood's peak a quarter too high",
        is_named=True,
    ),
    Limit(
        "sflow",
        "client-retrying-a-dead-server",
        "sFlow has no times, so from a file the slow retries all come in one second",
        is_quiet=False,
    ),
)


def hidden_by(view, scene):
    """The limit that applies, if any."""
    found = [limit for limit in LIMITS if view in limit.views.split() and scene in limit.scenes.split()]
    return min(found, key=lambda limit: limit.is_named, default=None)
