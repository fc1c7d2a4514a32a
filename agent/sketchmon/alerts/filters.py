"""The filter that stops a flood, with estimates of what it catches. sketchmon never applies it.

Each vector gives a clause: its protocol, flags or type, and the ports and senders if they are few. If that clause also
matches the victim's own traffic, further tests are tried, and those that spare some of it are kept. The flood is known
only by a sample, so a test is made only where the sample plainly supports it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.filter_clauses import Clause, PortTest
from sketchmon.alerts.filter_syntax import bpf_text, flowspec_text, nftables_text
from sketchmon.alerts.vectors import ACK, FIN, FIRST_EPHEMERAL_PORT, ICMP, ICMPV6, RST, SYN, TCP, UDP, Vector, flag_mask
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import Fragment, PacketGroups
from sketchmon.monitors.monitor import Json

_MOST_LISTED = 8  # ports or sources in one test
_MISSED = 0.02  # the share of a vector that a test may miss
_MISSED_TO_SPARE = 0.035  # the same, if it spares the victim's traffic, some of which is in the flood's sample too
_MOST_MISTAKEN = 0.05  # of the flood's sample, that may be set aside as the victim's own traffic
_REAL_HARM = 0.01  # the share of the victim's traffic that is worth another test
_TOLERABLE_HARM = 0.05  # beyond which the flood is not separable
_LARGE_FRAME = 400
_PSH = 0x08
_NEW_CONNECTIONS = Clause(TCP, tcp_flags=(SYN, flag_mask(SYN)))


def filter_for(
    victim: Prefix,
    vectors: Sequence[Vector],
    flood: PacketGroups | None,
    other: PacketGroups | None,
    sampling_rate: float = 1,
) -> Json:
    """The `filter` of a flood's alert, which docs/attacks.md describes.

    `flood` is a sample of the flood's packets, and `other` of the rest that the victim receives. Either is None where
    there is no sample, as at a collector. With no vectors, there is nothing to tell the flood by, and the filter
    matches every packet to the victim. If only one packet in N was seen, and the rows count each N times, give N as
    `sampling_rate`: otherwise a few stray packets pass for a few heavy senders.
    """
    flood = flood.take(flood.packets > 0) if flood is not None and flood.packets.any() else None
    own = PacketGroups.join([]) if other is None else other.take(other.packets > 0)
    if not vectors:
        clauses = [Clause(protocol) for protocol in (TCP, UDP, ICMP if victim.is_ipv4 else ICMPV6, None)]
    elif flood is None:
        clauses = [clause for vector in vectors for clause in _clauses_from_vector(victim, vector)]
    else:
        clauses = _clauses_from_sample(victim, vectors, flood, own, sampling_rate)
    clauses = _merged(clauses)

    tagged = flood is not None and bool(flood.keys["vlan"].any())
    if flood is None:
        catches = min(1.0, sum(vector.share for vector in vectors)) if vectors else 1.0
    else:
        catches = _share(flood, _matched(clauses, flood) & victim.holds(flood.keys["dst_ip"]))
    harmed = _matched(clauses, own)
    return {
        "bpf": bpf_text(victim, clauses, tagged),
        "nftables": nftables_text(victim, clauses, tagged),
        "flowspec": flowspec_text(victim, clauses, tagged),
        "catches": round(catches, 4),
        "collateral": None if other is None else round(_share(own, harmed), 4),
        "separable": _is_separable(clauses, own, harmed) if len(own.keys) else None,
    }


def _plain_clause(victim: Prefix, vector: Vector) -> Clause:
    """What defines a vector. A source port does only in reflection: a sender can change its own at any moment."""
    return Clause(
        vector.protocol,
        tcp_flags=None if vector.tcp_flags is None else (vector.tcp_flags, flag_mask(vector.tcp_flags)),
        icmp_type=vector.icmp_type,
        src_ports=PortTest((vector.src_port,)) if vector.reflected and vector.src_port is not None else None,
        later_fragments=vector.fragments == "only",
        first_fragments=victim.is_ipv4 or vector.fragments != "none",
    )


def _clauses_from_vector(victim: Prefix, vector: Vector) -> list[Clause]:
    clause = _plain_clause(victim, vector)
    if vector.dst_port is not None:
        clause = clause._replace(dst_ports=PortTest((vector.dst_port,)))
    if vector.src_port is not None:
        clause = clause._replace(src_ports=PortTest((vector.src_port,)))
    return [clause, Clause(vector.protocol, later_fragments=True)] if vector.fragments == "some" else [clause]


def _clauses_from_sample(
    victim: Prefix, vectors: Sequence[Vector], flood: PacketGroups, own: PacketGroups, sampling_rate: float
) -> list[Clause]:
    plain = [_plain_clause(victim, vector) for vector in vectors]
    plain += [Clause(vector.protocol, later_fragments=True) for vector in vectors if vector.fragments == "some"]
    # The most specific clauses take their rows first, so that "UDP flood" is not fitted to the reflection beside it.
    plain = sorted(dict.fromkeys(plain), key=_breadth)
    if sampling_rate > 1:
        own = _with_openings(own, flood)
    unclaimed = ~_mistaken(flood, own)
    harm = _harm_weights(own)
    # A row that is this heavy is a lasting conversation. A lighter one may be one of thousands that the sample missed.
    heavy = max(50, 10 * sampling_rate, 0.02 * flood.packets.sum())
    clauses = []
    for clause in plain:
        rows = clause.matches(flood) & unclaimed
        unclaimed &= ~rows
        if rows.any():
            clauses.append(_narrowed(clause, flood.take(rows), heavy, own, harm))
    return clauses or plain


def _breadth(clause: Clause) -> tuple[bool, bool, bool]:
    return clause.src_ports is None, not clause.reads_transport, not clause.later_fragments


def _with_openings(own: PacketGroups, flood: PacketGroups) -> PacketGroups:
    """The victim's own traffic, with a SYN for each connection that a client ends, if it has none.

    Where only a sample of the packets is seen, the answer to a client's SYN is not. So every SYN passes for the
    flood's, and a filter that blocked them all would seem to do no harm.
    """
    syns = flood.take(_NEW_CONNECTIONS.matches(flood))
    if not len(syns.keys) or _NEW_CONNECTIONS.matches(own).any():
        return own
    size = np.median(syns.bytes / syns.packets)  # nothing says that a test of sizes would spare the clients'
    keys = own.keys
    ends = own.take((keys["protocol"] == TCP) & (keys["tcp_flags"] & FIN != 0) & (keys["dst_port"] < keys["src_port"]))
    opening = ends.keys.copy()
    opening["tcp_flags"] = SYN
    return PacketGroups.join([own, ends._replace(keys=opening, bytes=size * ends.packets)])


def _mistaken(flood: PacketGroups, own: PacketGroups) -> NDArray[np.bool_]:
    """The rows of the flood's sample that are probably the victim's own traffic, such as handshakes still under way.

    They are those of a service that is rare in the flood and common in the victim's traffic. A filter that was fitted
    to them would block that service for the sake of a few per cent.
    """
    if not len(own.keys):
        return np.zeros(len(flood.keys), bool)
    services, places = np.unique(np.concatenate([_services(flood), _services(own)]), return_inverse=True)
    flood_places, own_places = places[: len(flood.keys)], places[len(flood.keys) :]
    in_flood = np.bincount(flood_places, flood.packets / flood.packets.sum(), len(services))
    in_own = np.bincount(own_places, own.packets / own.packets.sum(), len(services))
    suspects = np.flatnonzero(in_own > 2 * in_flood)
    suspects = suspects[np.argsort(in_flood[suspects])]
    is_mistaken = np.zeros(len(services), bool)
    is_mistaken[suspects[np.cumsum(in_flood[suspects]) <= _MOST_MISTAKEN]] = True
    return is_mistaken[flood_places]


def _services(sample: PacketGroups) -> NDArray[Any]:
    """A number for each row's protocol, its lower port and which end has it, and whether it has the SYN flag."""
    keys = sample.keys
    protocols, src_ports, dst_ports = (keys[field].astype(int) for field in ("protocol", "src_port", "dst_port"))
    ports = np.minimum(src_ports, dst_ports)
    return np.asarray(protocols << 18 | ports << 2 | keys["tcp_flags"] & SYN | (src_ports < dst_ports))


def _harm_weights(own: PacketGroups) -> NDArray[np.float64]:
    """What it costs to drop each row: its share of the victim's packets or, if more, of its new connections."""
    if not len(own.keys):
        return own.packets
    openings = own.packets * _NEW_CONNECTIONS.matches(own)
    return np.asarray(np.maximum(own.packets / own.packets.sum(), openings / (openings.sum() or 1)))


def _narrowed(clause: Clause, rows: PacketGroups, heavy: float, own: PacketGroups, harm: NDArray[np.float64]) -> Clause:
    """Adds tests to a vector's clause. `rows` are the vector's, and `harm` is what dropping each of `own` costs."""
    has_ports = clause.protocol in (TCP, UDP) and not clause.later_fragments
    if has_ports and (ports := _few_values(rows.keys["dst_port"], rows.packets, heavy, _MISSED)):
        clause = clause._replace(dst_ports=PortTest(ports))
    clause = clause._replace(sources=_few_sources(rows, 128, heavy, _MISSED))
    is_broad = has_ports and not (clause.src_ports or clause.dst_ports or clause.sources)
    if is_broad and (ports := _few_values(rows.keys["src_port"], rows.packets, heavy, _MISSED)):
        clause = clause._replace(src_ports=PortTest(ports))

    at_risk = clause.matches(own)
    if harm[at_risk].sum() < _REAL_HARM:
        return clause
    own, harm = own.take(at_risk), harm[at_risk]
    tests: list[dict[str, Any]] = []
    if has_ports:
        tests += _port_tests(clause, rows, heavy, own, harm)
    if not clause.sources:
        lengths = (128, 120) if rows.keys["ip_version"][0] == 4 else (128, 64, 48)
        tests += [{"sources": _few_sources(rows, bits, heavy, _MISSED_TO_SPARE)} for bits in lengths]
    if clause.tcp_flags is not None:
        mask = FIN | SYN | RST | _PSH | ACK
        flags = _few_values(rows.keys["tcp_flags"] & mask, rows.packets, heavy, _MISSED_TO_SPARE)
        tests += [{"tcp_flags": (flags[0], mask)}] if len(flags) == 1 else []
    tests += _size_tests(rows, heavy)

    for test in tests:
        narrower = clause._replace(**test)
        spared = harm[clause.matches(own)].sum() - harm[narrower.matches(own)].sum()
        if spared >= _REAL_HARM and _share(rows, narrower.matches(rows)) >= 1 - _MISSED_TO_SPARE:
            clause = narrower
    return clause


def _port_tests(
    clause: Clause, rows: PacketGroups, heavy: float, own: PacketGroups, harm: NDArray[np.float64]
) -> list[dict[str, Any]]:
    """For each end that is not tested yet: the flood's few ports, or else all but those that the victim needs."""
    tests = []
    for field, tested in (("dst_port", clause.dst_ports), ("src_port", clause.src_ports)):
        if tested is not None:
            continue
        if ports := _few_values(rows.keys[field], rows.packets, heavy, _MISSED_TO_SPARE):
            tests.append({f"{field}s": PortTest(ports)})
            continue
        own_ports, sums, counts = _sums_by(own.keys[field], harm)
        # A client's port is seen once or twice and never again. A service's is below 1024, or many use it.
        lasting = (sums >= _REAL_HARM) & ((own_ports < 1024) | (counts >= 8) | (sums >= 0.25))
        if field == "src_port":  # the next client will have another
            lasting &= own_ports < FIRST_EPHEMERAL_PORT
        largest = own_ports[lasting][np.argsort(-sums[lasting])][:_MOST_LISTED].tolist()
        if needed := sorted(port for port in largest if _share(rows, rows.keys[field] == port) <= _MISSED / 2):
            tests.append({f"{field}s": PortTest(tuple(needed), negated=True)})
    return tests


def _size_tests(rows: PacketGroups, heavy: float) -> list[dict[str, Any]]:
    """A least size if the flood's packets are all large, and both bounds if they have just a few sizes."""
    means = rows.bytes / rows.packets
    sizes = np.rint(means).astype(int)
    # A mean that is no whole number comes from packets of several sizes, and says nothing of the smallest.
    if _share(rows, np.abs(means - sizes) > 1e-3) > _MISSED_TO_SPARE:
        return []
    tests: list[dict[str, Any]] = []
    order = np.argsort(sizes)
    below = np.cumsum(rows.packets[order])
    smallest = int(sizes[order][np.searchsorted(below, _MISSED * below[-1])])
    few = _few_values(sizes, rows.packets, heavy, _MISSED_TO_SPARE)
    if smallest >= _LARGE_FRAME and (few or len(sizes) >= 50):
        tests.append({"least_size": smallest * 3 // 4 // 50 * 50})
    if few:
        tests += [{"most_size": few[-1]}, {"least_size": few[0]}]
    return tests


def _few_sources(rows: PacketGroups, bits: int, heavy: float, missed: float) -> tuple[Prefix, ...]:
    """The prefixes of this length that send the vector, if they are few."""
    octets = np.ascontiguousarray(rows.keys["src_ip"]).view(np.uint8).reshape(-1, 16)
    starts = np.ascontiguousarray(octets[:, : bits // 8]).view(f"S{bits // 8}").ravel()
    found = _few_values(starts, rows.packets, heavy, missed)
    return tuple(Prefix(int.from_bytes(start.ljust(16, b"\0")), bits) for start in found)


def _few_values(values: NDArray[Any], packets: NDArray[np.float64], heavy: float, missed: float) -> tuple[Any, ...]:
    """The fewest values that leave out at most the share `missed`, in order, or none if that takes too many.

    A value counts only if it recurs or has `heavy` packets. Values that are each seen once are a sign of many more.
    """
    distinct, sums, counts = _sums_by(values, packets)
    candidates = np.flatnonzero((counts >= 3) | (sums >= heavy))
    largest = candidates[np.argsort(-sums[candidates])][:_MOST_LISTED]
    needed = int(np.searchsorted(np.cumsum(sums[largest]), (1 - missed) * sums.sum())) + 1
    return tuple(sorted(distinct[largest[:needed]].tolist())) if needed <= len(largest) else ()


def _sums_by(values: NDArray[Any], weights: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The distinct values, with the weight and the number of rows of each."""
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, np.bincount(places, weights), np.bincount(places)


def _merged(clauses: Sequence[Clause]) -> list[Clause]:
    """Joins the clauses that differ only in their source ports."""
    ports: dict[Clause, set[int]] = {}
    for clause in clauses:
        if clause.src_ports and not clause.src_ports.negated:
            ports.setdefault(clause._replace(src_ports=PortTest(())), set()).update(clause.src_ports.ports)
        else:
            ports[clause] = set()
    return [
        clause._replace(src_ports=PortTest(tuple(sorted(listed)))) if listed else clause
        for clause, listed in ports.items()
    ]


def _is_separable(clauses: Sequence[Clause], own: PacketGroups, harmed: NDArray[np.bool_]) -> bool:
    """Whether the victim can go on working behind the filter."""
    if _share(own, harmed) > _TOLERABLE_HARM:
        return False
    # SYNs are a small share of the packets, but without them there are no new clients.
    opening = _NEW_CONNECTIONS.matches(own)
    if opening.any():
        return _share(own.take(opening), harmed[opening]) <= _TOLERABLE_HARM
    # The sample has none, so ask whether its established connections could be opened again.
    keys = own.keys.copy()
    is_served = (keys["protocol"] == TCP) & (keys["dst_port"] < keys["src_port"])
    keys["tcp_flags"] = SYN
    reopened = PacketGroups(keys, own.packets, own.bytes, np.full(len(keys), Fragment.WHOLE, np.uint8))
    unsized = [clause._replace(least_size=None, most_size=None) for clause in clauses]
    return _share(own, is_served & _matched(unsized, reopened)) <= _TOLERABLE_HARM


def _matched(clauses: Sequence[Clause], sample: PacketGroups) -> NDArray[np.bool_]:
    return np.asarray(np.logical_or.reduce([clause.matches(sample) for clause in clauses]))


def _share(sample: PacketGroups, rows: NDArray[np.bool_]) -> float:
    return float(sample.packets[rows].sum() / (sample.packets.sum() or 1))
