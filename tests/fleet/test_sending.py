from contextlib import closing

import pytest

from sketchmon import Agent, Config, ConfigError
from sketchmon.fleet.sender import Sender
from tests.certificates import identity, make_certificates
from tests.fleet.support import collecting, configured, merged, part, value_of, window_of
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import sketchmon, spread, tcp


def sending(url, spool, **settings):
    return closing(Sender(configured(fleet={"url": url, "spool": spool, **settings})))


def test_the_spool_outlasts_an_outage_and_a_restart_and_counts_what_overflows(tmp_path):
    address, size = free_address(), len(part("a"))
    with sending(f"http://{address}", tmp_path / "spool", spool_size=int(8.5 * size)) as sender:
        for minute in range(10):
            sender.put(window_of("a", minute))
        assert not sender.flush(0.1)
        assert value_of(sender.samples(), "sketchmon_spool_lost_total", reason="overflow") == 2
        wait_until(lambda: value_of(sender.samples(), "sketchmon_spool_failures_total"), "an attempt")
    with sending(f"http://{address}", tmp_path / "spool") as sender, collecting(tmp_path / "s", listen=address) as c:
        assert sender.drain(PATIENCE_S)
        assert [window["start"][14:16] for window in c.windows()] == [f"{minute:02}" for minute in range(2, 10)]
    assert not list((tmp_path / "spool").iterdir())


def test_what_is_refused_for_good_is_set_aside_and_blocks_nothing(tmp_path):
    (tmp_path / "0.snapshot").write_bytes(part("a")[:-1])
    with collecting(tmp_path / "store") as collector, sending(collector.url, tmp_path) as sender:
        sender.put(window_of("a").merge(window_of("a", 2)))
        sender.put(window_of("a", 1))
        assert sender.drain(PATIENCE_S)
        assert collector.packets() == [10]
        assert value_of(sender.samples(), "sketchmon_spool_lost_total", reason="refused") == 2
    damaged, joined = (path.read_text() for path in sorted(tmp_path.glob("refused/*.reason")))
    assert ("cut short" in damaged, "joins windows over time" in joined) == (True, True)
    assert len(list(tmp_path.glob("refused/*.snapshot"))) == 2


def test_a_wrong_token_loses_nothing_over_mutual_tls(tmp_path, caplog):
    keys, ours, theirs = make_certificates(tmp_path), tmp_path / "ours", tmp_path / "theirs"
    ours.write_text("right-secret")
    theirs.write_text("wrong-secret")
    with (
        collecting(tmp_path / "s", token_file=ours, client_ca_file=keys / "ca.pem", **identity(keys, "server")) as c,
        sending(
            c.url, tmp_path / "q", token_file=theirs, ca_file=keys / "ca.pem", **identity(keys, "client")
        ) as sender,
    ):
        sender.put(window_of("a"))
        wait_until(lambda: "answered 401" in caplog.text, "the refusal")
        theirs.write_text("right-secret")
        assert sender.drain(PATIENCE_S)
        assert value_of(c.service.samples(), "sketchmon_packets_total") == 10
    assert "secret" not in caplog.text


def test_a_part_that_is_forwarded_by_two_routes_counts_once(tmp_path):
    a, b, c, late = (part(name, count=count) for name, count in zip("abcd", (1, 2, 4, 8), strict=True))
    with (
        collecting(tmp_path / "top") as top,
        collecting(tmp_path / "east", {"url": top.url}, sensors=["a", "b"], grace="1h") as east,
        collecting(tmp_path / "west", {"url": top.url}, sensors=["b", "c"], grace="1h") as west,
    ):
        east.store(a, b)
        wait_until(lambda: top.packets() == [3], "the first merge")
        west.store(b, c)
        wait_until(lambda: top.packets() == [7], "the pieces of the second")
        east.store(late)
        wait_until(lambda: top.packets() == [15], "the late part")
        assert top.metric("sketchmon_collector_snapshots_total", "overlap") == 1
        assert west.metric("sketchmon_spool_lost_total") == 0


def test_an_agent_sends_its_windows_and_follows_a_reload(tmp_path):
    with collecting(tmp_path / "first") as first, collecting(tmp_path / "second") as second:
        config = configured(fleet={"url": first.url, "spool": tmp_path / "spool"})
        with Agent(config) as agent:
            agent.feed_flows(**tcp("10.0.0.1", "10.0.0.2", spread(0, 60, 3)))
            agent.flush()
            wait_until(lambda: value_of(agent.samples(), "sketchmon_spool_sent_total"), "the first window")
            with pytest.raises(ConfigError, match="absent"):
                agent.reload(config.replace(fleet={"token_file": tmp_path / "absent"}))
            agent.reload(config.replace(fleet={"url": second.url, "spool": tmp_path / "other"}))
            agent.feed_flows(**tcp("10.0.0.1", "10.0.0.2", spread(60, 120, 5)))
        wait_until(second.packets, "the second window")
        assert (first.packets(), second.packets()) == ([3], [5])


def test_push_names_what_it_cannot_send_and_sends_the_rest(tmp_path):
    for name, data in {"1": b"text", "2": merged(part("b"), part("b", 1)), "3": part("a"), "4": part("a")}.items():
        (tmp_path / name).write_bytes(data)
    with collecting(tmp_path / "store") as collector:
        lines = sketchmon("push", collector.url, *"1234", cwd=tmp_path, status=1).stderr.splitlines()
        assert collector.packets() == [10]
    assert lines[0] == "sketchmon: 1: not a sketchmon snapshot"
    assert lines[1].endswith("send the snapshots that it was made of")
    assert lines[2] == "sketchmon: sent 2 of 4 snapshots, of which 1 had come before"


def test_push_shows_a_client_certificate(tmp_path):
    (make_certificates(tmp_path) / "window").write_bytes(part("a"))
    security = identity(tmp_path, "server") | {"client_ca_file": tmp_path / "ca.pem"}
    with collecting(tmp_path / "store", **security) as collector:
        push = "push", collector.url, "window", "--ca-file", "ca.pem"
        assert "sent 0 of 1" in sketchmon(*push, cwd=tmp_path, status=1).stderr
        proven = sketchmon(*push, "--cert-file", "client.pem", "--key-file", "client.key", cwd=tmp_path)
        assert "sent 1 of 1" in proven.stderr


def test_seeds_are_new_each_time():
    assert len({Config.from_yaml(sketchmon("seed").stdout).seed for _ in range(2)}) == 2


@pytest.mark.parametrize("url", ["collector:9300", "http://", "ftp://a", "http://a:b", "nats://me:secret@a"])
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(ConfigError, match=r"fleet\.url") as caught:
        configured(fleet={"url": url})
    assert "secret" not in str(caught.value)
