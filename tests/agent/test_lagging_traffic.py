"""Rate rules count the packets that come some seconds behind others, each in its own second."""

import numpy as np
import pytest

from sketchmon import Config
from sketchmon.alerts.engine import AlertEngine
from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.windows.rotation import Rotation
from sketchmon.windows.second_summaries import SecondSummary
from tests.agent.archives import parallel
from tests.traffic import ACK, SYN, at, hosts, reports, spread

VICTIM, OTHER = "203.0.113.7", "203.0.113.99"
RULE = "alerts: {default_rules: no, rules: {R: {%s}}}\n"
PER_HOST = "figure: packets_per_second, dimension: dst_ip, above: %d"
ROW = np.dtype([("arrives", "i8"), ("time", "i8"), ("source", ">u4"), ("target", ">u4"), ("flags", "u1")])


def stream(start, end, rate, lag=0.0, target=VICTIM, flags=ACK):
    rows = np.zeros(round((end - start) * rate), ROW)
    rows["time"] = spread(start, end, len(rows))
    rows["arrives"] = rows["time"] + round(lag * 10**9)
    rows["source"], rows["target"], rows["flags"] = hosts("100.64.0.0", len(rows)), hosts(target, 1), flags
    return rows


def arriving(*streams):
    rows = np.concatenate(streams, dtype=ROW)
    return rows[np.argsort(rows["arrives"], kind="stable")]


def write(path, rows):
    """A capture of TCP packets in this order."""
    fields = [("record", "<u4", 4), ("ip", "u1", 12), ("source", ">u4"), ("target", ">u4"), ("tcp", "u1", 20)]
    packets = np.zeros(len(rows), fields)
    packets["record"] = np.stack([rows["time"] // 10**9, rows["time"] % 10**9 // 1000, *[[40] * len(rows)] * 2], 1)
    packets["ip"], packets["tcp"][:, :4] = [0x45, 0, 0, 40, 0, 0, 0, 0, 64, 6, 0, 0], [156, 64, 1, 187]
    packets["source"], packets["target"] = rows["source"], rows["target"]
    packets["tcp"][:, 12], packets["tcp"][:, 13] = 0x50, rows["flags"]
    header = np.array([0xA1B2C3D4, 0x40002, 0, 0, 65535, 101], "<u4")
    path.write_bytes(header.tobytes() + packets.tobytes())
    return path


def replayed(tmp_path, config, rows, *flags):
    write(tmp_path / "capture.pcap", rows)
    (tmp_path / "config.yaml").write_text(config)
    windows = reports("replay", tmp_path / "capture.pcap", "-c", tmp_path / "config.yaml", *flags)
    return [alert for window in windows for alert in window["alerts"]]


def checked(config, rows, workers=1, *, is_live=False):
    """As capture does it: each worker has a share of the packets, and live ones follow a clock."""
    config = Config.from_yaml(config)
    engine = AlertEngine(config)
    rotations = [Rotation(config, engine.summary_plan()) for _ in range(workers)]
    alerts = []
    for second in range(int(rows["arrives"][0] // 10**9), int(rows["arrives"][-1] // 10**9) + 1):
        batch, closed = rows[rows["arrives"] // 10**9 == second], []
        for worker, rotation in enumerate(rotations):
            ours = batch[batch["source"] % workers == worker]
            closed += rotation.advance(second * 10**9) if is_live else ()
            if len(ours):
                columns = ours["source"].astype(int), ours["target"].astype(int), 1, 60, ours["time"]
                fields = {"protocol": "tcp", "src_port": 40000, "dst_port": 443, "tcp_flags": ours["flags"]}
                closed += rotation.feed(updates_from_columns(*columns, **fields))
        joined = []
        for summary in (each for each in closed if isinstance(each, SecondSummary)):
            if same := [other for other in joined if other.second == summary.second and workers > 1]:
                same[0].merge(summary)
            else:
                joined.append(summary)
        alerts += [alert for summary in joined for alert in engine.check_second(summary)]
    window = list(rotations[0].finish())[-1]  # a replay passes over quiet seconds, so their alerts end with it
    return alerts + engine.check_window(window)


def trickle(rate=10, lag=0.0):
    return stream(0, 40, rate, lag, OTHER)


@pytest.mark.parametrize("lag", [1, 2, 2.5, 5])
@pytest.mark.parametrize("ahead", [0.4, 10, 8000])
@pytest.mark.parametrize("is_live", [False, True])
def test_a_stream_behind_another_is_one_incident_at_its_true_rate(lag, ahead, is_live):
    rows = arriving(trickle(ahead), stream(5, 20, 5000, lag))
    alerts = checked(RULE % (PER_HOST % 4000), rows, 3 if is_live else 1, is_live=is_live)
    ours = [alert for alert in alerts if alert.key == VICTIM]
    assert [alert.state for alert in ours] == ["firing", "resolved"]
    assert max(alert.value for alert in ours) == 5000
    assert ours[0].started_ns <= at(8)
    assert at(20) <= ours[1].resolved_ns <= at(22)


@pytest.mark.parametrize("lag", [1, 3.5, 5])
def test_a_stream_ahead_of_a_trickle_is_not_delayed(lag):
    began, ended = checked(RULE % (PER_HOST % 4000), arriving(trickle(10, lag), stream(5, 20, 5000)))
    assert (began.started_ns, began.value, ended.resolved_ns) == (at(6), 5000, at(21))


@pytest.mark.parametrize("begins", [5, 5.05, 5.5])
def test_the_first_packets_that_lag_count_too(begins):
    rows = arriving(trickle(), stream(begins, 6, 5000 / (6 - begins), lag=2))
    assert [alert.value for alert in checked(RULE % (PER_HOST % 4990), rows)] == [5000, 5000]


def test_two_streams_add_up_in_each_second():
    rows = arriving(trickle(), stream(5, 15, 600), stream(5, 15, 600, lag=3))
    assert [alert.value for alert in checked(RULE % (PER_HOST % 1000), rows)] == pytest.approx([1200, 1200], abs=1)
    assert checked(RULE % (PER_HOST % 1200), rows) == []


def test_a_backlog_that_comes_at_once_is_no_flood():
    backlog = stream(5, 10, 900)
    backlog["arrives"] = at(10.5)
    assert checked(RULE % (PER_HOST % 1000), arriving(trickle(), backlog, stream(10, 15, 900))) == []


def test_bursts_do_not_add_up_to_for():
    rows = arriving(trickle(), stream(0, 30, 500, lag=3), stream(10, 11, 2000), stream(13, 14, 2000, lag=3))
    assert checked(RULE % (PER_HOST % 1000 + ", for: 2s"), rows) == []


def test_a_lagging_stream_is_neither_a_lull_nor_a_surge_until_it_changes():
    rows = arriving(stream(35, 90, 10, 0, OTHER), stream(32, 87, 1000, lag=3), stream(70, 75, 9000, lag=3))
    assert checked(RULE % "figure: packets_per_second, below: 500, for: 2s", rows) == []
    surge = checked(RULE % "figure: packets_per_second, baseline: {min_checks: 10}", rows)
    assert [(alert.state, alert.value) for alert in surge] == [("firing", 10_010), ("resolved", 10_010)]


def test_lagging_handshakes_count_only_if_they_stay_open():
    rule = RULE % "figure: half_open_per_second, dimension: dst_ip, above: 200"
    syns = stream(5, 15, 1000, lag=2, flags=SYN)
    alerts = checked(rule, arriving(trickle(), syns))
    assert ([alert.state for alert in alerts], alerts[1].value) == (["firing", "resolved"], pytest.approx(1000, abs=2))
    assert checked(rule, arriving(trickle(), syns, stream(5.1, 15.1, 1000, lag=2))) == []


@pytest.mark.parametrize("flags", [(), ("--window", "1s")])
def test_a_replay_counts_a_stream_two_seconds_behind_a_trickle(tmp_path, flags):
    alerts = replayed(tmp_path, RULE % (PER_HOST % 1000), arriving(trickle(), stream(2, 28, 5000, lag=2)), *flags)
    assert [(alert["key"], alert["state"]) for alert in alerts] == [(VICTIM, "firing"), (VICTIM, "resolved")]
    assert alerts[1]["value"] == 5000


@pytest.mark.parametrize("lag", [2, 5])
def test_pieces_that_are_read_in_parallel_make_one_incident(tmp_path, lag):
    capture = write(tmp_path / "a.pcap", arriving(stream(0, 200, 10, 0, OTHER), stream(2, 180, 500, lag)))
    found, elsewhere, _ = parallel([capture], RULE % (PER_HOST % 490), 3)
    assert elsewhere > 0
    alerts = [(alert["state"], alert["value"]) for window in found[0] for alert in window["alerts"]]
    assert alerts == [("firing", 500), ("resolved", 500)]
