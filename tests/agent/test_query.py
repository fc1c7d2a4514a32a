"""`sketchmon query` against exact answers."""

from collections import Counter
from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from sketchmon.errors import SnapshotError
from sketchmon.monitors.key_ranges import KeyRange
from sketchmon.queries.query import Questions, query
from sketchmon.snapshots.files import write_snapshot
from tests.traffic import at, hosts, reports, sketchmon, tcp, udp, windows_of

CERTIFIED = "monitors: {certified: yes}"
BATCHES = [
    udp([str(ip_address(int(n))) for n in np.random.default_rng(0).integers(2**24, 2**31, 2000)], "192.0.2.1", at(1)),
    tcp([str(ip_address(int(n))) for n in hosts("198.51.100.0", 256)], "192.0.2.2", at(2), dst_port=80, size=400),
    tcp(["203.0.113.9"] * 100, "192.0.2.2", at(3), size=1500),
    tcp(["2001:db8::1"] * 50 + ["::ffff:203.0.113.9"], "2001:db8::2", at(4), size=1000),
]
BYTES, PACKETS = Counter(), Counter()
for batch in BATCHES:
    for source in batch["src_ip"]:
        BYTES[source] += batch["bytes"]
        PACKETS[source] += 1


@pytest.fixture(scope="module")
def window():
    return windows_of(*BATCHES, config=CERTIFIED)[0]


def holds(figure, truth, slack=0.0):
    return truth - slack <= figure["lower"] <= truth <= figure["upper"] <= truth + slack


@pytest.mark.parametrize(
    "text", ["203.0.113.9", "198.51.100.0/25", "64.0.0.0/3", "2001:db8::/32", "::ffff:203.0.113.9", "::/0", "9.9.9.9"]
)
def test_weight_of_a_prefix(window, text):
    (row,) = query(window, Questions(weights=[KeyRange.parse(text)]))["weights"]
    for weight, counts in (("bytes", BYTES), ("packets", PACKETS)):
        truth = sum(count for source, count in counts.items() if ip_address(source) in ip_network(text))
        assert holds(row[weight], truth, 0.02 * counts.total())
    assert row["key"] == text


@pytest.mark.parametrize(("text", "packets"), [("tcp/80", 256), ("udp/80", 0), ("1-100", 2256), ("tcp/0-65535", 407)])
def test_ports_are_exact(window, text, packets):
    (row,) = query(window, Questions(weights=[KeyRange.parse(text)]))["weights"]
    assert (row["dimension"], row["key"]) == ("dst_port", text)
    assert holds(row["packets"], packets)


@pytest.mark.parametrize(
    "text", ["", "70000", "9-1", "icmp/3", "10.0.0.1/8", "10.0.0.1-::1", "1.1.1.1-2.2.2.2-3.3.3.3"]
)
def test_bad_keys(text):
    with pytest.raises(ValueError, match=r"expected an address|host bits"):
        KeyRange.parse(text)


def test_every_question_through_the_command(window, tmp_path):
    (other,) = windows_of(*BATCHES[1:3], config=f"seed: 9\n{CERTIFIED}")
    arguments = ["query", write_snapshot(window, tmp_path), "--similarity", write_snapshot(other, tmp_path)]
    arguments += ["--heavy", "9%", "--prefixes", "0.19", "--quantile", "0.5", "--histogram", "4", "--entropy"]
    arguments += ["--senders", "16", "--key", "198.51.100.10-198.51.100.19"]
    (report,) = reports(*arguments)
    assert holds(report["weights"][0]["bytes"], 4000, 0.05 * BYTES.total())
    assert [row["key"] for row in report["heavy"]["keys"]] == ["203.0.113.9", "2001:db8::1"]
    assert all(holds(row, BYTES[row["key"]], 0.02 * BYTES.total()) for row in report["heavy"]["keys"])
    assert {row["key"] for row in report["prefixes"]["keys"]} == {"203.0.113.9", "198.51.100.0/24", "0.0.0.0/0"}

    fours = sorted((ip_address(source), size) for source, size in BYTES.items() if ":" not in source)
    ranks = np.cumsum([size for _, size in fours])
    (median,) = report["quantiles"]["ipv4"]
    assert ip_address(median["lower"]) <= fours[np.searchsorted(ranks, ranks[-1] / 2)][0] <= ip_address(median["upper"])
    for bucket in report["histogram"]["ipv4"]["buckets"]:
        keys = KeyRange.parse(bucket["key"])
        assert holds(
            bucket, sum(size for source, size in fours if keys.first <= int(source) <= keys.last), ranks[-1] / 10
        )

    shares = np.array(list(PACKETS.values())) / PACKETS.total()
    assert holds(report["entropy"], -(shares * np.log2(shares)).sum(), 1)
    theirs = np.array([400] * 256 + [150_000])
    assert holds(report["similarity"]["cosine"], np.linalg.norm(theirs) / np.linalg.norm(list(BYTES.values())), 0.1)
    assert report["senders"] == {"most": 16, "complete": False, "keys": []}
    table = sketchmon(*arguments).stdout
    assert all(text in table for text in ("198.51.100.0/24", "entropy", "cosine", "histogram", "quantiles", ": no"))


def test_at_most_k_addresses_counts_both_families(window):
    keys = [
        {"key": "192.0.2.1", "packets": 2000},
        {"key": "192.0.2.2", "packets": 356},
        {"key": "2001:db8::2", "packets": 51},
    ]
    assert query(window, Questions(senders=3), "dst_ip")["senders"] == {"most": 3, "complete": True, "keys": keys}
    assert query(window, Questions(senders=99), "dst_ip")["senders"]["keys"] == keys
    assert not query(window, Questions(senders=2), "dst_ip")["senders"]["complete"]
    with pytest.raises(SnapshotError, match=r"raise monitors\.certified\.senders"):
        query(window, Questions(senders=17))


def test_the_expander_method_weighs_single_addresses():
    (window,) = windows_of(*BATCHES, config="monitors: {certified: {method: expander, dimensions: src_ip}}")
    for source in ("203.0.113.9", "2001:db8::1"):
        (row,) = query(window, Questions(weights=[KeyRange.parse(source)]))["weights"]
        assert holds(row["bytes"], BYTES[source], 0.02 * BYTES.total())


@pytest.mark.parametrize("method", ["dyadic", "expander"])
def test_heavy_keys_are_decoded(method):
    config = f"monitors: {{heavy_keys: {{method: {method}, share: 5%, dimensions: [src_ip, dst_port]}}}}"
    (window,) = windows_of(*BATCHES, config=config)
    heavy = query(window, Questions())["heavy"]
    assert [row["key"] for row in heavy["keys"]] == ["203.0.113.9", "2001:db8::1"]
    assert all(holds(row, BYTES[row["key"]], 0.05 * BYTES.total()) for row in heavy["keys"])
    assert [row["key"] for row in query(window, Questions(heavy=0.5), "dst_port", "packets")["heavy"]["keys"]] == [
        "udp/53"
    ]


@pytest.mark.parametrize(
    ("monitors", "questions", "message"),
    [
        ("{}", Questions(), "certified: yes"),
        ("{certified: {dimensions: dst_port}}", Questions(entropy=True), "monitors.certified.dimensions"),
        ("{certified: {dimensions: src_ip, weights: bytes}}", Questions(entropy=True), "monitors.certified.weights"),
        ("{certified: {method: expander}}", Questions(histogram=3), "monitors.certified.method"),
        ("{certified: {senders: 0}}", Questions(senders=3), "monitors.certified.senders"),
        ("{heavy_keys: yes}", Questions(heavy=0.001), "monitors.heavy_keys.share"),
    ],
)
def test_what_is_missing_is_named(monitors, questions, message):
    (window,) = windows_of(BATCHES[2], config=f"monitors: {monitors}")
    with pytest.raises(SnapshotError, match=message):
        query(window, questions)
