"""A snapshot leaves the spool only on a collector's own word, or when the spool is full."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from sketchmon.fleet.sender import Sender
from sketchmon.fleet.spool import Spool
from sketchmon.net.backoff import Backoff
from sketchmon.snapshots import snapshot
from tests.fleet.support import collecting, configured, part, value_of
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import sketchmon

PARTS = [part("a", minute) for minute in range(12)]
LARGE = [part("a", minute, count=3000) for minute in range(12)]


@contextmanager
def other_server(answer, collector=None):
    """`answer(body)` gives a status and headers, "hang up", or None to pass the request on to the collector."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if (reply := answer(body)) == "hang up":
                return
            if reply is None:
                with closing(http.client.HTTPConnection(collector.url.removeprefix("http://"))) as connection:
                    connection.request("POST", self.path, body)
                    response = connection.getresponse()
                    reply = response.status, {"Sketchmon-Result": response.getheader("Sketchmon-Result")}
                server.passed.append(snapshot.read_header(body).start_ns)
            self.send_response(reply[0], f"echo {self.headers['Authorization']}")
            for name, value in reply[1].items():
                self.send_header(name, value)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.passed = f"http://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def fill(folder, parts, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(parts, first):
        (folder / f"{number:020}.snapshot").write_bytes(data)
    return folder


def sending(url, spool, **settings):
    return closing(Sender(configured(fleet={"url": url, "spool": spool, **settings})))


def metric(sender, name, **labels):
    return value_of(sender.samples(), f"sketchmon_spool_{name}", **labels)


def hurry_until(sender, condition):
    wait_until(lambda: sender.drain(0) is None or condition(), "the sender")


def kept(folder):
    return [path.read_bytes() for path in sorted(folder.glob("*.snapshot"))]


FOREIGN = [
    *((status, {}) for status in (200, 204, 400, 409, 413, 422)),
    (307, {"Location": "/elsewhere"}),
    (200, {"Sketchmon-Result": "filed"}),
    (200, {"Sketchmon-Result": "mismatch"}),
    (400, {"Sketchmon-Result": "stored"}),
    (502, {"Sketchmon-Result": "corrupt"}),
]


@pytest.mark.parametrize("reply", FOREIGN, ids=str)
def test_an_answer_that_is_not_a_collectors_keeps_every_snapshot(reply, tmp_path, caplog):
    (token := tmp_path / "token").write_text("secret")
    spool = fill(tmp_path / "spool", PARTS)
    with other_server(lambda _: reply) as server, sending(server.url, spool, token_file=token) as sender:
        hurry_until(sender, lambda: metric(sender, "failures_total") >= 8)
        assert (metric(sender, "sent_total"), metric(sender, "lost_total", reason="refused")) == (0, 0)
    assert kept(spool) == PARTS
    (line,) = caplog.messages
    assert (f"answered {reply[0]}" in line, "Sketchmon-Result" in line, "secret" in line) == (True, True, False)


@pytest.mark.parametrize("status", [200, 400])
def test_push_does_not_believe_another_server(status, tmp_path):
    with other_server(lambda _: (status, {})) as server:
        said = sketchmon("push", server.url, fill(tmp_path, PARTS), "--retry-for", "0s", status=1).stderr
    assert ("sent 0 of 12" in said, "not as a collector" in said) == (True, True)


def test_300_refused_snapshots_are_all_kept_and_delivered_after_a_restart(tmp_path):
    spool = fill(tmp_path / "spool", PARTS * 25)
    with other_server(lambda _: (409, {"Sketchmon-Result": "mismatch"})) as old:
        for newly_refused in (300, 0):
            with sending(old.url, spool) as sender:
                assert sender.drain(PATIENCE_S)
                assert metric(sender, "refused_snapshots") == 300
                assert metric(sender, "refused_bytes") == 25 * sum(map(len, PARTS))
                assert metric(sender, "lost_total", reason="refused") == newly_refused
    assert kept(spool / "refused") == PARTS * 25
    with collecting(tmp_path / "pushed") as collector:
        assert "sent 300 of 300" in sketchmon("push", collector.url, spool / "refused").stderr
        assert collector.packets() == [10] * 12
    with collecting(tmp_path / "store") as collector, sending(collector.url, spool) as sender:
        assert sender.drain(PATIENCE_S)
        assert (collector.packets(), metric(sender, "refused_snapshots")) == ([10] * 12, 0)
    assert not list((spool / "refused").iterdir())


def test_refused_snapshots_reach_an_upgraded_collector_without_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr("sketchmon.fleet.send_order.OFFER_REFUSED_EVERY_S", 0.2)
    upgraded = threading.Event()
    with (
        collecting(tmp_path / "store") as collector,
        other_server(lambda _: None if upgraded.is_set() else (409, {"Sketchmon-Result": "mismatch"}), collector) as to,
        sending(to.url, fill(tmp_path / "spool", PARTS)) as sender,
    ):
        wait_until(lambda: metric(sender, "refused_snapshots") == 12, "the refusals")
        upgraded.set()
        wait_until(lambda: metric(sender, "sent_total") == 12, "the second chance")
        assert collector.packets() == [10] * 12


def test_a_full_spool_drops_the_damaged_then_the_refused_then_the_oldest(tmp_path, caplog):
    fill(tmp_path / "refused", [b"r" * 100])
    (tmp_path / f"refused/{0:020}.reason").write_text("mismatch")
    spool = Spool(fill(tmp_path, [b"w" * 100, b"d" * 100], first=1), 400)
    spool.set_aside(tmp_path / f"{2:020}.snapshot", "cut short", is_damaged=True)
    left = []
    for letter in b"1234":
        spool.put(bytes([letter]) * 100)
        left.append(b"".join(data[:1] for data in kept(tmp_path / "refused") + kept(tmp_path)))
    assert left == [b"rdw1", b"rw12", b"w123", b"1234"]
    assert (spool.dropped, len(caplog.messages), list((tmp_path / "refused").iterdir())) == (3, 3, [])


def test_a_refused_snapshot_that_cannot_be_set_aside_stays(tmp_path):
    (fill(tmp_path, PARTS[:1]) / "refused").write_text("in the way")
    with other_server(lambda _: (409, {"Sketchmon-Result": "mismatch"})) as old, sending(old.url, tmp_path) as sender:
        wait_until(lambda: metric(sender, "failures_total"), "an attempt")
    assert kept(tmp_path) == PARTS[:1]


@pytest.mark.parametrize("rejection", [(413, {}), (500, {}), "hang up"], ids=str)
@pytest.mark.parametrize("rejected", [1, 8])
def test_what_a_proxy_always_rejects_holds_up_nothing_and_is_not_lost(rejection, rejected, tmp_path):
    spool, mended = fill(tmp_path / "spool", LARGE[:rejected] + PARTS[rejected:]), threading.Event()
    with (
        collecting(tmp_path / "store") as collector,
        other_server(lambda body: rejection if body in LARGE and not mended.is_set() else None, collector) as proxy,
        sending(proxy.url, spool) as sender,
    ):
        hurry_until(sender, lambda: len(sender.spool) == rejected)
        assert (collector.packets(), kept(spool)) == ([10] * (12 - rejected), LARGE[:rejected])
        assert rejected > 1 or proxy.passed == sorted(proxy.passed)
        mended.set()
        assert sender.drain(PATIENCE_S)
        assert collector.packets() == [3000] * rejected + [10] * (12 - rejected)


@pytest.mark.parametrize("rejection", [(413, {}), "hang up"], ids=str)
def test_push_goes_on_past_what_a_proxy_rejects(rejection, tmp_path):
    with (
        collecting(tmp_path / "store") as collector,
        other_server(lambda body: rejection if body in LARGE else None, collector) as proxy,
    ):
        files = fill(tmp_path / "files", LARGE[:2] + PARTS[2:])
        assert "sent 10 of 12" in sketchmon("push", proxy.url, files, "--retry-for", "0.1s", status=1).stderr


def test_an_outage_does_not_change_the_order(tmp_path):
    answers = iter([(503, {})] * 8)  # two failures, then three of the oldest with a probe each
    with (
        collecting(tmp_path / "store") as collector,
        other_server(lambda _: next(answers, None), collector) as proxy,
        sending(proxy.url, fill(tmp_path / "spool", PARTS)) as sender,
    ):
        hurry_until(sender, lambda: not len(sender.spool))
        assert (len(proxy.passed), proxy.passed) == (12, sorted(proxy.passed))


def test_an_unreadable_file_holds_up_nothing(tmp_path):
    (fill(tmp_path / "spool", PARTS, first=1) / f"{0:020}.snapshot").mkdir()
    with collecting(tmp_path / "store") as collector, sending(collector.url, tmp_path / "spool") as sender:
        hurry_until(sender, lambda: len(sender.spool) == 1)
        assert collector.packets() == [10] * 12


def test_opening_a_spool_that_is_over_its_budget_deletes_nothing(tmp_path):
    fill(tmp_path / "refused", PARTS[:6])
    with sending(f"http://{free_address()}", fill(tmp_path, PARTS[6:], first=6), spool_size=1024) as sender:
        assert (metric(sender, "snapshots"), metric(sender, "refused_snapshots")) == (6, 6)
    assert kept(tmp_path / "refused") + kept(tmp_path) == PARTS


def test_the_back_off_doubles_up_to_its_limit_and_begins_again():
    backoff = Backoff(1, 5)
    assert [backoff.next_delay() for _ in range(5)] == [1, 2, 4, 5, 5]
    backoff.reset()
    assert backoff.next_delay() == 1
    delays = {Backoff(1, jitter=True).next_delay() for _ in range(20)}
    assert (len(delays) > 1, min(delays) >= 0.5, max(delays) <= 1) == (True, True, True)
