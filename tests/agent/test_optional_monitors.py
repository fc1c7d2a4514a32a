"""Turning monitors on, subtracting windows, and snapshots whose sketches do not fit their settings."""

import subprocess
import sys

import pytest

from sketchmon import Agent, Config
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.monitors.key_ranges import KeyRange
from sketchmon.queries.query import Questions, query
from sketchmon.snapshots import snapshot
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.window import Origin, Window
from streamsketch import MisraGries, SparseRecovery, SpreaderSketch
from tests.traffic import at, hosts, sketchmon, tcp, udp, windows_of

OPTIONAL = """
  loss: {capacity: 20}
  distance: {error: 0.2, by_protocol: yes}
  changes: {method: btree, epsilon: 0.5}
  certified: {dimensions: [src_ip, dst_port], error: 0.1, ipv6_error: 0.5, senders: 4}
  heavy_keys: {share: 0.2}
"""
INSERTION_ONLY = ("top", "distinct", "entropy", "spreaders", "probes", "half_open", "prefixes")
LINEAR = "monitors:" + OPTIONAL + "".join(f"  {name}: no\n" for name in INSERTION_ONLY)


def window_of(batch, config=LINEAR, sensor="a"):
    return windows_of(batch, config=f"sensor: {sensor}\n{config}")[0]


@pytest.mark.parametrize(("written", "on"), [("{}", True), ("yes", True), ("{capacity: 5}", True), ("no", False)])
def test_writing_a_section_turns_it_on(written, on):
    assert Config.from_yaml(f"monitors: {{loss: {written}}}").monitors.loss.enabled == on


def test_a_monitor_that_is_off_is_not_imported():
    program = """if True:
        import sys, sketchmon
        with sketchmon.Agent() as agent:
            agent.feed_flows("10.0.0.1", "10.0.0.2")
            agent.flush()[0].report()
        print(*sys.modules)
    """
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "monitors.top" in modules
    for name in ("loss", "certified", "distance", "decoders", "monitors.heavy_keys", "cr_precis", "streamsketch.heavy"):
        assert name not in modules


@pytest.mark.parametrize(
    "section",
    [
        "loss: {capacity: 1e12}",
        "loss: {capacity: 1e7}",
        "changes: {method: expander, epsilon: 1e-4}",
        "changes: {method: expander, epsilon: 0.015}",
        "certified: {error: 1e-6}",
        "certified: {method: expander, error: 1e-6}",
        "certified: {senders: 100k}",
        "distance: {error: 1e-6}",
        "heavy_keys: {share: 1e-8}",
    ],
)
def test_absurd_sizes_are_refused(section):
    with pytest.raises(ConfigError, match=rf"monitors\.{section.partition(':')[0]}.* would need .*[GT]iB") as refusal:
        Agent(Config.from_yaml(f"seed: 424242\nmonitors: {{{section}}}"))
    assert "424242" not in str(refusal.value)


@pytest.mark.parametrize(
    ("setting", "message"), [("decode: flow", "cannot decode flow"), ("dimensions: dst_port", "decode")]
)
def test_what_cannot_be_decoded_is_refused(setting, message):
    with pytest.raises(ConfigError, match=message):
        Agent(Config.from_yaml(f"monitors: {{changes: {{method: expander, {setting}}}}}"))


def test_check_shows_their_memory(tmp_path):
    (tmp_path / "all.yaml").write_text(LINEAR)
    rows = {line.split()[0]: line for line in sketchmon("check", tmp_path / "all.yaml").stdout.splitlines()}
    assert all(rows[name].endswith("iB") for name in ("loss", "distance", "changes", "certified", "heavy_keys"))


def test_negative_updates_cancel():
    config, sent = f"model: turnstile\n{LINEAR}", udp(hosts("10.0.0.0", 100), "192.0.2.1", at(1))
    kept = udp(hosts("10.0.0.0", 2), "192.0.2.1", at(1))
    withdrawn = udp(hosts("10.0.0.2", 98), "192.0.2.1", at(1), size=-100) | {"packets": -1}
    (window,) = windows_of(sent, withdrawn, config=config)
    assert window.serialised()[1] == window_of(kept, config).serialised()[1]
    assert len(query(window, Questions(senders=2))["senders"]["keys"]) == 2


@pytest.mark.parametrize("partial", ["", "a", "b", "ab"])
def test_subtracting_undoes_a_merge(partial):
    def part(sensor, batch):
        whole = window_of(batch)
        counts = whole.counts + PARTIAL if sensor in partial else whole.counts
        return Window(whole.start_ns, whole.end_ns, counts, whole.monitors, Origin(sensor, ()))

    a, b = part("a", udp(hosts("10.0.0.0", 50), "192.0.2.1", at(1))), part("b", tcp("2001:db8::1", "::1", at([70])))
    left = snapshot.decode(snapshot.encode(a.copy().merge(b))).subtract(b)
    assert snapshot.encode(left) == snapshot.encode(a)
    assert left.report() == a.report()


@pytest.mark.parametrize("order", [1, -1])
def test_a_difference_is_partial_if_either_side_is(order):
    whole, cut = (window_of(udp(source, "192.0.2.1", at([1]))) for source in ("10.0.0.1", "10.0.0.2"))
    cut.counts += PARTIAL
    first, second = [whole, cut][::order]
    assert first.subtract(second).quality.partial


def test_a_difference_is_a_window_of_its_own():
    a, b = (window_of(udp(source, "192.0.2.1", at([1]))) for source in ("10.0.0.1", "10.0.0.2"))
    less = snapshot.decode(snapshot.encode(a.copy().subtract(b)))
    assert not less.parts & (a.parts | b.parts)
    with pytest.raises(SnapshotError, match="negative"):
        query(less, Questions(weights=[KeyRange.parse("10.0.0.1")]))
    assert less.merge(b).serialised()[1] == a.serialised()[1]
    assert snapshot.decode(snapshot.encode(a.subtract(a))).packets == 0


def test_the_default_model_cannot_subtract():
    window = window_of(udp("10.0.0.1", "192.0.2.1", at([1])), "")
    before = snapshot.encode(window)
    with pytest.raises(SnapshotError, match="model: turnstile"):
        window.subtract(window)
    assert snapshot.encode(window) == before


def test_a_merge_that_would_overflow_changes_nothing():
    config = "monitors: {top: no}"  # so that the sketch which overflows is not the first
    a, b = (window_of(udp(source, "192.0.2.1", at([1]), size=2**62), config) for source in ("10.0.0.1", "10.0.0.2"))
    before = snapshot.encode(a)
    with pytest.raises(SnapshotError, match="overflow"):
        a.merge(b)
    assert snapshot.encode(a) == before


def filled(sketch, keys, weights=None):
    sketch.update(keys, weights)
    return sketch


@pytest.mark.parametrize(
    ("name", "stranger"),
    [
        ("top/src_ip", MisraGries(columns=1)),
        ("top/src_ip", MisraGries(columns=2, seed=1)),
        ("top/src_ip", filled(MisraGries(columns=2), [1], (1, 1))),
        ("top/src_ip", "top/flow"),
        ("top/flow", "top/dst_port"),
        ("half_open/dst_ip", filled(MisraGries(columns=2), ["text"], (1, 1))),
        ("prefixes/src_ip/long", "top/src_ip"),
        ("spreaders/fanout", "spreaders/portscan"),
        ("spreaders/fanout", filled(SpreaderSketch(), ([1], [2]))),
        ("loss/flow", SparseRecovery(20, columns=2)),
        ("loss/flow", SparseRecovery(20, 5, key_bytes=38, columns=2)),
        ("certified/src_ip/bytes/ipv6", "certified/src_ip/bytes/ipv4"),
        ("certified/src_ip/senders/ipv4", "certified/src_ip/senders/ipv6"),
        ("changes/src_ip/bytes", "heavy_keys/src_ip/bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_sketches_that_do_not_fit_the_settings_are_refused(name, stranger):
    window = window_of(tcp("10.0.0.1", "192.0.2.1", at([1])), "monitors:" + OPTIONAL)
    sketches = window.monitors.sketches
    sketches[name] = sketches[stranger] if isinstance(stranger, str) else stranger
    with pytest.raises(SnapshotError, match=name):
        snapshot.decode(snapshot.encode(window))
