"""A capture that is read twice counts once, however much it has grown and whatever the settings were."""

import gzip
from itertools import pairwise

import pytest

from sketchmon import SnapshotError, merge_snapshots, write_snapshot
from sketchmon.snapshots import snapshot
from tests.fleet.support import collecting, merged
from tests.stored import rewritten
from tests.traffic import DEMO, hosts, reports, sketchmon, spread, udp, windows_of

WHOLE = gzip.decompress(DEMO.read_bytes())
PACKETS = 43058


def reading(first=0, end=100, config="", sensor="edge", cuts=(), port=53):
    """Some of the same hundred packets, fed in batches that end at `cuts`."""
    sources, times, edges = hosts("10.0.0.0", 100), spread(0, 50, 100), [first, *cuts, end]
    batches = [udp(sources[a:b], 9, times[a:b], dst_port=port) for a, b in pairwise(edges)]
    return windows_of(*batches, config=f"sensor: {sensor}\n{config}")[0]


def merge(folder, *windows):
    for window in windows:
        write_snapshot(window, folder)
    warnings = []
    (whole,) = merge_snapshots([folder], "all", on_warning=warnings.append)
    return whole.packets, ["counts twice" in warning for warning in warnings]


@pytest.mark.parametrize("flags", [(), ("--window", "all"), ("--window", "7s")])
def test_a_capture_replayed_while_it_is_written_and_again_when_whole(tmp_path, flags):
    for share in (0.7, 1, 0.3):
        sketchmon("replay", "-", "--snapshots", tmp_path, *flags, input=WHOLE[: int(share * len(WHOLE))])
    done = sketchmon("merge", tmp_path, "--window", "all", "--format", "json")
    assert (f'"packets":{PACKETS},' in done.stdout, '"partial":false' in done.stdout, done.stderr) == (True, True, "")


def test_the_second_reading_may_use_many_jobs(tmp_path):
    (tmp_path / "whole.pcap").write_bytes(WHOLE)
    flags = "--window", "all", "--snapshots", tmp_path / "out"
    sketchmon("replay", "-", *flags, input=WHOLE[: len(WHOLE) * 9 // 10])
    sketchmon("replay", tmp_path / "whole.pcap", "--jobs", "2", *flags)
    assert [report["packets"] for report in reports("merge", tmp_path / "out", "--window", "all")] == [PACKETS]


@pytest.mark.parametrize("end", [1, 2, 3, 63, 64, 65, 99])
def test_a_shorter_reading_gives_way_in_either_order(tmp_path, end):
    assert merge(tmp_path, reading(end=end), reading(cuts=(1, 5, 64))) == (100, [])
    assert reading(end=end).merge(reading()).packets == reading().merge(reading(end=end)).packets == 100


@pytest.mark.parametrize("config", ["seed: 3", "model: turnstile", "monitors: {custom_dimensions: {net: src_ip/24}}"])
def test_a_reading_with_other_settings_counts_once(tmp_path, config):
    assert merge(tmp_path, reading(), reading(config=config)) == (100, [])
    (whole,) = merge_snapshots([tmp_path])
    assert ("net" in whole.report()["top"]) == ("net" in config)


def test_different_traffic_all_counts(tmp_path):
    assert merge(tmp_path / "pieces", reading(0, 30), reading(30, 60), reading(60, 100)) == (100, [])
    assert merge(tmp_path / "sensors", reading(end=70), reading(sensor="other")) == (170, [])


def test_the_same_traffic_after_the_clock_went_back_counts_again(tmp_path):
    minutes = [udp(hosts("10.0.0.0", 300), 9, spread(start, start + 50, 300)) for start in (0, 600, 0)]
    assert merge(tmp_path, *windows_of(*minutes))[0] == 900


@pytest.mark.parametrize(("other", "packets"), [({"first": 40}, 160), ({"port": 54}, 200)])
def test_an_overlap_that_cannot_be_undone_gets_a_warning(tmp_path, other, packets):
    assert merge(tmp_path, reading(), reading(**other)) == (packets, [True])


def test_an_overlap_with_a_snapshot_of_the_first_release_gets_a_warning(tmp_path):
    def as_released(header, _):
        del header["parts"][0][4:]

    old = [snapshot.decode(rewritten(snapshot.encode(reading(end=end)), as_released)) for end in (70, 100)]
    assert merge(tmp_path / "grown", old[0], reading()) == (170, [True])
    assert merge(tmp_path / "same", old[1], reading()) == (100, [])


def test_a_shorter_reading_inside_a_merge_cannot_be_taken_out():
    both = reading(end=70).merge(reading(sensor="other"))
    for first, second in ((both, reading()), (reading(), both)):
        with pytest.raises(SnapshotError, match="count twice"):
            first.merge(second)
    assert both.merge(reading().merge(reading(sensor="other"))).packets == 200


def test_a_collector_replaces_the_shorter_reading(tmp_path, caplog):
    short, whole, other = (snapshot.encode(each) for each in (reading(end=70), reading(), reading(sensor="other")))
    with collecting(tmp_path / "direct") as collector:
        assert collector.store(other, short)
        collector.settle()
        assert collector.store(whole, short) == ["late", "duplicate"]
        assert (
            collector.packets()
            == collector.packets(window="1h")
            == [collector.metric("sketchmon_packets_total")]
            == [200]
        )
        assert collector.packets(sensor="edge") == [100]
        assert "counts twice" not in caplog.text
        collector.store(snapshot.encode(reading(first=40)))
        assert "counts twice" in caplog.text
    with collecting(tmp_path / "above") as collector:
        collector.store(merged(short, other))
        assert collector.post(whole)[0] == 409
        collector.store(merged(whole, other))
        assert collector.packets() == [200]
    assert [window.packets for window in merge_snapshots([tmp_path / "above"])] == [200]
