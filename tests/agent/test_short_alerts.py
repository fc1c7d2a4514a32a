"""An alert that is over at once still makes a real Alertmanager notify someone, and then resolves."""

import json
import time
from dataclasses import replace
from datetime import datetime

from sketchmon.outputs import delivery as delivery_module
from tests import servers
from tests.agent.flood_alerts import EFFECT, FLOOD, PEAK, SYNTAXES, VECTORS, YOUNG, delivering, ended
from tests.receivers import Webhook
from tests.servers import wait_until
from tests.traffic import DEMO, reports

GROUP_WAIT_S, GROUP_INTERVAL_S = 30, 300  # Alertmanager's defaults


def notified(person, status):
    return {each["labels"]["key"] for body in person.accepted for each in body["alerts"] if each["status"] == status}


def seconds(alert, field):
    return datetime.fromisoformat(alert[field]).timestamp()


def test_an_unpaced_replay_notifies_on_default_timings_after_its_process_has_gone(tmp_path):
    rules = {"Busy": {"figure": "packets_per_second", "dimension": "dst_ip", "above": 700}}
    with Webhook() as person, servers.alertmanager(webhook=person.url, route={}) as manager:
        alerts = {"default_rules": False, "rules": rules, "alertmanager": {"urls": [manager.url]}}
        (tmp_path / "c.yaml").write_text(json.dumps({"alerts": alerts}))
        windows = reports("replay", DEMO, "-c", tmp_path / "c.yaml", "--send-alerts")
        keys = {alert["key"] for window in windows for alert in window["alerts"]}
        assert keys
        assert windows[-1]["active_alerts"] == []
        wait_until(lambda: notified(person, "firing") == keys, "the notification")
        for held in manager.alerts():
            assert "resolved" in held["annotations"]
            # It would have been seen in a group that had just been looked at, and ends before this one's next look.
            assert seconds(held, "endsAt") - seconds(held, "startsAt") > GROUP_INTERVAL_S
            assert seconds(held, "endsAt") - seconds(held, "updatedAt") < GROUP_WAIT_S + GROUP_INTERVAL_S


def test_one_that_joins_a_group_notifies_too_and_both_resolve_long_before_they_would_lapse(monkeypatch):
    monkeypatch.setattr(delivery_module, "EARLY_RESEND_S", 0.2)
    second = replace(FLOOD, key="192.0.2.10")
    with (
        Webhook() as person,
        servers.alertmanager(webhook=person.url, route={"group_wait": "1s", "group_interval": "2s"}) as manager,
        delivering(alertmanager={"urls": manager.url, "min_active": "5s", "resend_interval": "1h"}) as (publisher, _),
    ):
        for alert in (FLOOD, second):
            publisher.tell(alert, ended(alert))
            wait_until(lambda alert=alert: alert.key in notified(person, "firing"), "the notification")
        wait_until(lambda: notified(person, "resolved") == {FLOOD.key, second.key}, "the resolutions")
        assert manager.alerts() == []


def test_the_hold_begins_when_a_peer_that_was_away_is_told():
    with (
        Webhook(503, retry_after="2") as peer,
        delivering(alertmanager={"urls": peer.url, "min_active": "1s"}) as (publisher, _),
    ):
        publisher.tell(FLOOD, ended(FLOOD))
        [resolution] = peer.wait_for(2)[1]
    assert seconds(resolution, "endsAt") - seconds(resolution, "startsAt") >= 3


def test_one_that_has_fired_for_long_and_is_resumed_ends_at_once():
    old = replace(FLOOD, started_ns=time.time_ns() - 3600 * 10**9)
    with Webhook() as peer, delivering(alertmanager={"urls": peer.url}) as (publisher, delivery):
        delivery.resume([old])
        publisher.tell(ended(old))
        assert seconds(peer.wait_for(1)[0][0], "endsAt") <= time.time()


def test_a_young_floods_annotations_are_refreshed_early_and_its_labels_stay(monkeypatch):
    monkeypatch.setattr(delivery_module, "EARLY_RESEND_S", 0.2)
    with (
        servers.alertmanager() as manager,
        delivering(alertmanager={"urls": manager.url, "resend_interval": "1h"}) as (publisher, _),
    ):
        publisher.tell(YOUNG)
        [first] = wait_until(manager.alerts, "the alert")
        publisher.active_alerts = [FLOOD]
        wait_until(lambda: manager.alerts()[0]["annotations"]["peak"] == PEAK, "the resend")
        [later] = manager.alerts()
    assert later["labels"] == first["labels"]
    notes = later["annotations"]
    assert [notes[f"filter_{syntax}"] for syntax in ("bpf", "nftables", "flowspec")] == SYNTAXES
    assert (notes["vectors"], notes["filter_effect"], notes["sensors"]) == (VECTORS, EFFECT, "ams, fra")
