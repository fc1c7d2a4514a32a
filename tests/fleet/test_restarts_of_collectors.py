"""A collector keeps its incidents and baselines in its store, for longer than the windows that it judges again."""

from tests.fleet.support import collecting, counted
from tests.receivers import Webhook

SURGE = {"Surge": {"figure": "packets", "baseline": {"min_checks": 3}}}


def life(store, url, minutes, rules=SURGE):
    """`minutes` has the packets of each window."""
    alerts = {"rules": rules, "webhooks": {"test": {"url": url}}}
    with collecting(store, top={"alerts": alerts}, grace=0.01) as collector:
        for minute, packets in minutes.items():
            collector.close_window(counted("a", 60 * minute, packets))


def test_a_surge_of_many_windows_keeps_its_start_and_its_baseline(tmp_path):
    with Webhook() as receiver:
        life(tmp_path, receiver.url, {minute: 100 if minute < 4 else 9000 for minute in range(16)})
        life(tmp_path, receiver.url, {16: 9000})
        assert len(receiver.accepted) == 1
        life(tmp_path, receiver.url, {17: 100})
        began, ended = receiver.accepted
    assert (ended["state"], ended["started"], ended["threshold"]) == ("resolved", began["started"], 120)


def test_an_alert_whose_rule_is_gone_is_resolved_once(tmp_path):
    with Webhook() as receiver:
        life(tmp_path, receiver.url, {0: 100, 1: 100, 2: 100, 3: 9000})
        for _ in range(2):
            life(tmp_path, receiver.url, {}, rules={})
        assert [body["state"] for body in receiver.accepted] == ["firing", "resolved"]


def test_without_its_state_file_it_learns_from_the_last_windows(tmp_path, caplog):
    with Webhook() as receiver:
        life(tmp_path, receiver.url, {0: 100, 1: 100, 2: 100, 3: 9000})
        (tmp_path / ".state/alerts.sqlite").write_text("damaged" * 100)
        life(tmp_path, receiver.url, {4: 100})
        assert [body["state"] for body in receiver.accepted] == ["firing", "resolved"]
    assert caplog.text.count("alerts.state: cannot read") == 1
