from collections import Counter

import pytest

from sketchmon.alerts.vectors import Vector, find_vectors, vectors_from_sums
from sketchmon.flows.packet_groups import Fragment, PacketGroups
from tests.agent.flood_samples import ACK, FLOODS, SYN, TCP, UDP, Target, sample_of


def described(vectors):
    return Counter((vector.name, vector.src_port, vector.dst_port) for vector in vectors)


def sums_of(sample):
    """What a collector has: totals, and the sums of the ports that have 2% of the packets."""
    sums = Counter()
    for key, packets, fragment in zip(sample.keys, sample.packets, sample.fragments, strict=True):
        kind = (int(key["protocol"]), int(key["tcp_flags"]), int(key["icmp_type"]), int(fragment))
        sums[*kind, None, None] += packets
        if key["has_ports"]:
            sums[*kind, int(key["src_port"]), None] += packets
            sums[*kind, None, int(key["dst_port"])] += packets
    totals = {key[:4]: packets for key, packets in sums.items() if key[4:] == (None, None)}
    return [(*key, packets) for key, packets in sums.items() if packets >= max(0.02 * totals[key[:4]], 1)]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("name", FLOODS)
def test_each_flood_is_named_despite_ordinary_packets_in_its_sample(name, version):
    target = Target(version)
    vectors = find_vectors(sample_of(FLOODS[name].make(target, 500) + target.random.sample(target.own_traffic(), 12)))
    assert described(vectors) == Counter(FLOODS[name].vectors)
    shares = [vector.share for vector in vectors]
    assert shares == sorted(shares, reverse=True)
    assert 0.97 <= sum(shares) <= 1.0001


@pytest.mark.parametrize("name", FLOODS)
def test_sums_give_the_same_vectors_as_rows(name):
    sample = sample_of(FLOODS[name].make(Target(4), 1500))
    from_rows, from_sums = find_vectors(sample), vectors_from_sums(sums_of(sample))
    assert described(from_sums) == Counter(FLOODS[name].vectors)
    assert [vector.share for vector in from_sums] == pytest.approx([vector.share for vector in from_rows])


def test_the_report():
    target = Target(6)
    vectors = find_vectors(sample_of(target.packets(300, UDP, 123) + target.packets(100, 58, icmp_type=128)))
    assert [vector.report() for vector in vectors] == [
        {"name": "NTP reflection", "protocol": "udp", "src_port": 123, "dst_port": None, "share": 0.75},
        {"name": "ping flood", "protocol": "icmpv6", "src_port": None, "dst_port": None, "share": 0.25},
    ]
    assert (Vector(None).report()["protocol"], Vector(253).report()["protocol"]) == ("ip", "ip-253")


def test_no_packets_have_no_vectors():
    assert find_vectors(PacketGroups.join([])) == []
    assert vectors_from_sums([]) == vectors_from_sums([(UDP, 0, 0, Fragment.WHOLE, None, None, 0)]) == []


def test_small_reflections_are_named_only_if_they_add_up():
    target = Target(4)
    small = [target.packets(10, UDP, port) for port in range(2000, 2005)]
    main = target.packets(450, UDP, 123)
    assert [vector.src_port for vector in find_vectors(sample_of(main + small[0]))] == [123]
    found = find_vectors(sample_of(main + [packet for part in small for packet in part]))
    assert sorted(vector.src_port for vector in found) == [123, *range(2000, 2005)]


def test_the_number_of_vectors_is_capped():
    target = Target(4)
    assert len(find_vectors(sample_of(target.packets(500, range(143, 153))))) == 6
    assert len(find_vectors(sample_of(target.packets(500, UDP, range(2000, 2030))))) == 16


def test_orphans_are_shared_among_the_vectors_that_have_first_fragments():
    target = Target(4)
    packets = target.fragmented(300, UDP, 53, later=Fragment.ORPHAN) + target.packets(50, UDP, 123)
    packets += target.fragmented(150, UDP, 389, later=Fragment.ORPHAN)
    found = [(vector.src_port, round(vector.share, 2), vector.fragments) for vector in find_vectors(sample_of(packets))]
    assert found == [(53, 0.6, "some"), (389, 0.3, "some"), (123, 0.1, "none")]


def test_sums_from_several_sensors_add_up():
    syn = [(TCP, SYN, 0, Fragment.WHOLE, None, None, 100), (TCP, SYN, 0, Fragment.WHOLE, None, 443, 100)]
    vectors = vectors_from_sums([*syn, *syn, *syn, (TCP, ACK, 0, Fragment.WHOLE, None, None, 100)])
    assert [(vector.name, vector.dst_port, vector.share) for vector in vectors] == [
        ("SYN flood", 443, 0.75),
        ("ACK flood", None, 0.25),
    ]


def test_sums_that_fit_two_pairings_fix_no_destination_port():
    ports = [(None, None, 200), (123, None, 100), (None, 80, 100)]
    vectors = vectors_from_sums([(UDP, 0, 0, Fragment.WHOLE, *part) for part in ports])
    assert described(vectors) == Counter([("NTP reflection", 123, None), ("UDP flood", None, None)])
