"""Alerts on their way to a real Alertmanager and to webhooks."""

import base64
import logging
import ssl
import threading
import time
from datetime import datetime

import pytest

from sketchmon import Agent, Config, ConfigError
from tests import servers
from tests.certificates import make_certificates
from tests.receivers import Webhook, metric
from tests.servers import wait_until
from tests.traffic import DEMO, at, mixed, spread, udp

VICTIM = "203.0.113.7"
BUSY = {"figure": "packets_per_second", "dimension": "dst_ip", "above": 100, "labels": {"team": "noc"}}


def sending(rules=None, **alerts):
    rules = rules or {"Busy": BUSY}
    return Config.from_dict({"sensor": "edge", "alerts": {"default_rules": False, "rules": rules, **alerts}})


def flood(agent, second=0, victim=VICTIM, packets=500):
    agent.feed_flows(**udp("192.0.2.1", victim, spread(second, second + 1, packets)))
    agent.advance(int(at(second + 1)))


def calm(agent, second=60):
    agent.advance(int(at(second)))


def test_every_peer_holds_an_alert_from_old_packets_until_it_resolves():
    with servers.alertmanager() as first, servers.alertmanager() as second:
        config = sending(alertmanager={"urls": [first.url, f"{second.url}/api/v2/alerts"], "min_active": 0})
        with Agent(config) as agent:
            flood(agent)
            for peer in (first, second):
                [alert] = wait_until(peer.alerts, "the alert")
                assert alert["labels"] == {
                    "alertname": "Busy",
                    "key": VICTIM,
                    "sensor": "edge",
                    "severity": "warning",
                    "team": "noc",
                }
                notes = alert["annotations"]
                assert [notes[name] for name in ("value", "lower", "upper", "threshold")] == ["500"] * 3 + ["100"]
                assert notes["window_start"] == "2026-01-01T00:00:00Z"
                assert "sources 192.0.2.1 (100%)" in notes["traffic"]
                assert notes["summary"] in notes["description"]
            calm(agent)
            wait_until(lambda: not first.alerts() and not second.alerts(), "the resolution")
            assert metric(agent, "sketchmon_output_failures_total") == 0


def test_an_alertmanager_that_starts_late_or_restarts_gets_the_latest_figures():
    address = servers.free_address()
    with Agent(sending(alertmanager={"urls": f"http://{address}", "resend_interval": "300ms"})) as agent:
        flood(agent)
        with servers.alertmanager(address=address) as peer:
            wait_until(peer.alerts, "the alert")
        flood(agent, 1, packets=700)
        with servers.alertmanager(address=address) as peer:
            assert wait_until(peer.alerts, "the resent alert")[0]["annotations"]["value"] == "700"


def test_a_resolution_is_repeated_until_the_key_fires_again():
    def is_over(body):
        return (datetime.fromisoformat(body["endsAt"]).timestamp()) <= ended

    timing = {"resend_interval": "100ms", "min_active": 0}
    with Webhook() as peer, Agent(sending(alertmanager={"urls": peer.url, **timing})) as agent:
        flood(agent)
        calm(agent)
        ended = time.time()
        wait_until(lambda: sum(is_over(batch[0]) for batch in peer.accepted) >= 3, "repeats")
        flood(agent, 60)
        wait_until(lambda: not any(is_over(batch[0]) for batch in peer.accepted[-3:]), "resends")
        assert {len(batch) for batch in peer.accepted} == {1}
        assert {post.path for post in peer.posts} == {"/api/v2/alerts"}
    wait_until(lambda: not [t for t in threading.enumerate() if t.name == "sketchmon-resend"], "the thread's end")


def test_a_webhook_gets_each_change_once_and_in_order_despite_failures():
    with Webhook(503, 429) as hook, Agent(sending(webhooks={"chat": {"url": hook.url}})) as agent:
        flood(agent)
        calm(agent)
        hook.wait_for(2)
        assert metric(agent, "sketchmon_output_failures_total", output="webhook/chat") == 2
    assert [(body["state"], body["key"], body["sensor"]) for body in hook.accepted] == [
        ("firing", VICTIM, "edge"),
        ("resolved", VICTIM, "edge"),
    ]
    assert hook.accepted[0]["text"].startswith(f"[firing] Busy on edge: to {VICTIM}: 500 packets a second")


@pytest.mark.parametrize(("status", "settings"), [(400, {}), (307, {}), (500, {"retry_for": 0})])
def test_a_request_that_is_given_up_is_counted_and_does_not_hold_up_the_next(status, settings):
    with Webhook() as elsewhere, Webhook(status, location=elsewhere.url) as hook:
        with Agent(sending(webhooks={"chat": {"url": hook.url, **settings}})) as agent:
            flood(agent)
            calm(agent)
            assert [body["state"] for body in hook.wait_for(1)] == ["resolved"]
            assert metric(agent, "sketchmon_output_dropped_total", output="webhook/chat") == 1
        assert not elsewhere.posts


def test_a_slow_receiver_loses_the_oldest_and_delays_no_other():
    with Webhook() as slow, Webhook() as quick:
        slow.answering.clear()
        with Agent(
            sending(webhooks={"slow": {"url": slow.url, "queue_size": 3}, "quick": {"url": quick.url}})
        ) as agent:
            flood(agent)
            slow.wait_for(1)
            agent.feed_flows(**mixed(*(udp("192.0.2.1", f"198.51.100.{n}", spread(1, 2, 200)) for n in range(1, 11))))
            calm(agent, 2)
            quick.wait_for(12)
            assert metric(agent, "sketchmon_output_dropped_total", output="webhook/slow") == 8
            assert metric(agent, "sketchmon_output_queued", output="webhook/slow") == 3
            slow.answering.set()
            assert slow.wait_for(4)[1:] == quick.accepted[-3:]


def test_an_alert_that_another_explains_is_not_sent():
    rules = {"Busy": BUSY, "Loud": {"figure": "packets_per_second", "above": 100, "explained_by": ["Busy"]}}
    with Webhook() as hook, Agent(sending(rules, webhooks={"chat": {"url": hook.url}})) as agent:
        flood(agent)
        assert {alert.rule for alert in agent.alerts} == {"Busy", "Loud"}
        calm(agent)
        agent.close()
    assert [body["rule"] for body in hook.accepted] == ["Busy", "Busy"]


@pytest.mark.parametrize("asked", [False, True])
def test_a_replay_sends_only_when_asked(asked):
    with Webhook() as hook:
        config = Config.from_dict({"alerts": {"webhooks": {"chat": {"url": hook.url}}, "send_in_replay": asked}})
        with Agent(config) as agent:
            alerts = [alert for window in agent.replay(DEMO) for alert in window.alerts if not alert.explained_by]
    assert alerts
    assert [(body["rule"], body["state"]) for body in hook.accepted] == asked * [(a.rule, a.state) for a in alerts]


def test_credentials_reach_the_receiver_and_never_the_log_or_the_metrics(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    token = tmp_path / "token"
    token.write_text("secret-one\n")
    with Webhook(500) as hook, Webhook(401) as peer:
        config = sending(
            webhooks={"chat": {"url": f"{hook.url}/secret-path?k=secret", "token_file": token}},
            alertmanager={"urls": peer.url.replace("//", "//me:secret%20word@")},
        )
        with Agent(config) as agent:
            flood(agent)
            hook.wait_for(1), peer.wait_for(1)
            token.write_text("secret-two")
            calm(agent)
            assert "secret" not in str(list(agent.samples()))
    assert [post.authorization for post in hook.posts[1:]] == ["Bearer secret-one", "Bearer secret-two"]
    assert hook.posts[0].path == "/secret-path?k=secret"
    assert base64.b64decode(peer.posts[0].authorization.removeprefix("Basic ")) == b"me:secret word"
    assert "answered 500" in caplog.text
    assert "secret" not in caplog.text


def test_https_trusts_only_the_named_authority(tmp_path, caplog):
    make_certificates(tmp_path)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    with Webhook(tls=tls) as hook:
        hooks = {
            name: {"url": f"{hook.url}/{name}", "ca_file": tmp_path / f"{name}.pem"} for name in ("ca", "stranger")
        }
        with Agent(sending(webhooks=hooks)) as agent:
            flood(agent)
            hook.wait_for(1)
    assert {post.path for post in hook.posts} == {"/ca"}
    assert "certificate verify failed" in caplog.text


def test_a_reload_keeps_the_queue_and_tells_a_new_peer_what_is_firing():
    nobody = f"http://{servers.free_address()}"
    with Webhook() as hook, Webhook() as peer, Agent(sending(webhooks={"chat": {"url": nobody}})) as agent:
        flood(agent)
        wait_until(lambda: metric(agent, "sketchmon_output_failures_total", output="webhook/chat"), "a failure")
        manager = {"urls": peer.url, "resend_interval": "100ms"}
        agent.reload(sending(webhooks={"chat": {"url": hook.url}}, alertmanager=manager))
        assert hook.wait_for(1)[0]["key"] == peer.wait_for(1)[0][0]["labels"]["key"] == VICTIM


@pytest.mark.parametrize(
    ("webhook", "message"),
    [
        ({"url": "127.0.0.1/secret"}, ".url: expected a URL"),
        ({"url": "http://127.0.0.1:secret"}, ".url: expected a URL"),
        ({"url": "http://127.0.0.1/a secret"}, ".url: expected a URL"),
        ({}, ".url: is required"),
        ({"url": "http://127.0.0.1", "token_file": "absent"}, ": absent: cannot read the token"),
        ({"url": "http://127.0.0.1", "token_file": __file__}, ": .*: a token is printable"),
        ({"url": "https://127.0.0.1", "ca_file": __file__}, ": .*: expected a PEM certificate"),
    ],
)
def test_bad_receiver_settings_are_refused_at_the_start(webhook, message):
    with pytest.raises(ConfigError, match=rf"^alerts\.webhooks\.chat{message}") as caught:
        Agent(sending(webhooks={"chat": webhook}))
    assert "secret" not in str(caught.value)
