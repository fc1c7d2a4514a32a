"""What chat services and PagerDuty are sent, as a webhook on loopback receives it, and Retry-After."""

import json
import re
import time
from dataclasses import replace
from email.utils import formatdate
from http.client import HTTPMessage

import pytest

from sketchmon import Agent, Config, ConfigError
from sketchmon.net.client import HttpAnswer
from sketchmon.outputs import delivery as delivery_module
from tests.agent.flood_alerts import EFFECT, FILTER, FLOOD, INSEPARABLE, PEAK, SYNTAXES, VECTORS, delivering, ended
from tests.agent.test_alert_delivery import calm, flood, sending
from tests.receivers import Webhook, metric
from tests.servers import wait_until
from tests.traffic import DEMO, sketchmon

CHATS = ["slack", "discord", "teams", "google_chat"]
KEY = "0123456789abcdef" * 2
LURE = "``` @everyone <!channel> <users/all> <at>x</at> [a](https://a.example) www.a.example {{TIME(x)}}\n*b*"


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "key").write_text(f"{KEY}\n")
    return tmp_path / "key"


def sent(form, *alerts, sensor="edge", **settings):
    with (
        Webhook() as hook,
        delivering(sensor, webhooks={"chat": {"url": hook.url, "format": form, **settings}}) as (publisher, _),
    ):
        publisher.tell(*alerts)
        return hook.wait_for(len(alerts))


def literal_and_parsed(form, body):
    """The text that the service shows as it is, and the text in which it looks for markup."""
    if form == "slack":
        [block] = body["blocks"]
        elements = [each for part in block["elements"] for each in part["elements"]]
        assert (block["type"], {each["type"] for each in elements}, body["mrkdwn"]) == ("rich_text", {"text"}, False)
        assert all(each["text"] for each in elements)
        assert not re.search("[<>]|&(?!amp;|lt;|gt;)", body["text"])
        return "\n".join(each["text"] for each in elements), ""
    if form == "teams":
        [attachment] = body["attachments"]
        assert (body["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
        card = attachment["content"]
        runs = [run for block in card["body"] for run in block["inlines"]]
        assert (card["type"], {run["type"] for run in runs}) == ("AdaptiveCard", {"TextRun"})
        return "\n".join(run["text"] for run in runs), ""
    if form == "discord":
        assert body["allowed_mentions"] == {"parse": []}
        texts = [body["content"], *(embed["description"] for embed in body["embeds"])]
    else:
        assert list(body) == ["text"]
        texts = [body["text"]]
    pieces = "\n".join(texts).split("```")
    return "\n".join(pieces[1::2]), "\n".join(pieces[::2])


@pytest.mark.parametrize("form", CHATS)
def test_a_chat_message_has_the_flood_and_filters_that_can_be_pasted(form):
    inseparable = replace(FLOOD, filter=FILTER | {"separable": False, "collateral": None})
    first, last = (literal_and_parsed(form, body) for body in sent(form, FLOOD, ended(inseparable)))
    for text in (f"Flood on edge: {FLOOD.summary}", VECTORS, "Sensors: ams, fra", *SYNTAXES):
        assert text in first[0]
    assert all(text in "".join(first) for text in ("FIRING", EFFECT))
    assert all(text in "".join(last) for text in ("RESOLVED", INSEPARABLE, "other traffic is not known"))


@pytest.mark.parametrize("form", CHATS)
def test_names_stay_text(form):
    alert = replace(FLOOD, rule=LURE, network=LURE, severity=LURE, labels={"team": LURE}, sensors=(LURE,))
    [body] = sent(form, alert, sensor="<!here> @here")
    literal, parsed = literal_and_parsed(form, body)
    assert parsed == literal_and_parsed(form, sent(form, FLOOD)[0])[1]
    assert literal.replace("\u200b", "").count(LURE.replace("\n", r"\n")) == 5
    for active in ("@everyone", "@here", "<!", "<users", "<at>", "](", "https://", "www.", "{{"):
        assert active not in json.dumps(body)


@pytest.mark.parametrize("form", CHATS)
@pytest.mark.parametrize("lines", [12, 40, 41, 120, 2000])
@pytest.mark.parametrize("letter", ["\U0001f600", "\u754c", "<", "\x1b"])
def test_the_longest_names_and_filters_stay_within_the_limits(form, lines, letter):
    rules = "\n".join(f"ip daddr 192.0.2.9 udp sport {port:<5} counter drop" for port in range(lines))
    alert = replace(
        FLOOD,
        rule=letter * 100,
        summary=letter * 1000,
        network=letter * 1000,
        labels={f"label{number}": letter * 1000 for number in range(16)},
        sensors=(letter * 100,) * 500,
        filter=FILTER | dict.fromkeys(("bpf", "nftables", "flowspec"), rules),
    )
    [body] = sent(form, alert)
    literal, parsed = literal_and_parsed(form, body)
    assert len(json.dumps(body, ensure_ascii=False).encode()) <= 28_000
    assert EFFECT in literal + parsed
    assert literal.count(rules) == 3 or ("too long" in literal and "sport" not in literal and lines > 12)
    if form == "discord":
        assert len(body["content"].encode("utf-16-le")) <= 2 * 2000
        assert sum(len(embed["title"] + embed["description"]) for embed in body["embeds"]) <= 6000


@pytest.mark.parametrize("form", CHATS)
def test_an_alert_that_is_no_flood_has_no_words_about_one(form):
    plain = replace(FLOOD, summary="500 packets", sensors=(), peak=None, vectors=(), filter=None)
    text = "".join(literal_and_parsed(form, sent(form, plain)[0]))
    assert "Flood on edge: 500 packets" in text
    assert not re.search("filter|Vectors|Peak|Sensors|None", text)


def test_the_default_format_is_the_alert_as_json():
    [body] = sent("json", replace(FLOOD, summary="to 192.0.2.9"))
    assert (body["filter"], body["vectors"], body["peak"]) == (FILTER, list(FLOOD.vectors), FLOOD.peak)
    assert all(text in body["text"] for text in (VECTORS, PEAK, EFFECT, FILTER["bpf"], "ams, fra"))
    assert "\n" not in body["text"]


def test_pagerduty_gets_a_trigger_and_a_resolve_with_one_key(key_file):
    other = replace(FLOOD, key="", summary="\u754c" * 2000)
    trigger, second, resolve = sent("pagerduty", FLOOD, other, ended(FLOOD), routing_key_file=key_file)
    assert resolve == {"routing_key": KEY, "event_action": "resolve", "dedup_key": trigger["dedup_key"]}
    assert (trigger["routing_key"], trigger["event_action"]) == (KEY, "trigger")
    assert len(trigger["dedup_key"]) <= 255
    assert second["dedup_key"] != trigger["dedup_key"]
    assert 1000 < len(second["payload"]["summary"].encode()) <= 1024
    payload = trigger["payload"]
    assert (payload["summary"], payload["source"]) == (f"Flood on edge: {FLOOD.summary}", "edge")
    details = payload["custom_details"]
    assert [details[f"filter_{syntax}"] for syntax in ("bpf", "nftables", "flowspec")] == SYNTAXES
    assert (details["vectors"], details["peak"], details["filter_effect"]) == (VECTORS, PEAK, EFFECT)


def test_any_severity_becomes_one_of_pagerdutys_four(key_file):
    expected = {"critical": "critical", "Warning": "warning", "low": "info", "page": "critical", "odd": "error"}
    events = sent("pagerduty", *(replace(FLOOD, severity=word) for word in expected), routing_key_file=key_file)
    assert [event["payload"]["severity"] for event in events] == list(expected.values())


def test_a_routing_key_can_be_replaced_and_reaches_no_log(key_file, caplog):
    with Webhook(500) as hook:
        pager = {"url": hook.url, "format": "pagerduty", "routing_key_file": key_file}
        with Agent(sending(webhooks={"pager": pager})) as agent:
            flood(agent)
            hook.wait_for(1)
            key_file.unlink()
            calm(agent)
            wait_until(lambda: "cannot read" in caplog.text, "the failure")
            key_file.write_text("another")
            assert [event["routing_key"] for event in hook.wait_for(2)] == [KEY, "another"]
    assert KEY not in caplog.text
    assert {post.authorization for post in hook.posts} == {None}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"format": "slak"}, r"chat\.format: .*slack"),
        ({"format": "pagerduty"}, r'chat\.format: pagerduty needs "routing_key_file"'),
        ({"routing_key_file": __file__}, r"chat\.routing_key_file: works only with"),
        ({"format": "pagerduty", "routing_key_file": "absent"}, "chat.*: absent: cannot read"),
    ],
)
def test_check_and_reload_refuse_bad_settings(settings, message, tmp_path):
    webhooks = {"chat": {"url": "http://127.0.0.1:1", **settings}}
    (tmp_path / "c.yaml").write_text(json.dumps({"alerts": {"webhooks": webhooks}}))
    assert re.search(message, sketchmon("check", tmp_path / "c.yaml", status=2).stderr)
    with Agent(sending()) as agent, pytest.raises(ConfigError, match=message):
        agent.reload(sending(webhooks=webhooks))


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        (" 7 ", 7),
        ("1.5", 1.5),
        ("Thu, 01 Jan 2026 00:00:40 GMT", 40),
        ("Thursday, 01-Jan-26 00:00:40 GMT", 40),
        ("Thu Jan  1 00:00:40 2026", 40),
        *((text, 0) for text in ("Wed, 31 Dec 2025 00:00:00 GMT", "", "-3", "nan", "soon", "1 Jan 99999999999 0:0")),
    ],
)
def test_retry_after_is_seconds_or_a_date_by_the_servers_clock(value, seconds):
    headers = HTTPMessage()
    headers["Retry-After"], headers["Date"] = value, "Thu, 01 Jan 2026 00:00:00 GMT"
    assert HttpAnswer(429, headers, b"").retry_after_s == seconds


def test_a_date_without_the_servers_time_is_by_our_clock():
    headers = HTTPMessage()
    headers["Retry-After"] = formatdate(time.time() + 1000, usegmt=True)
    assert 900 < HttpAnswer(503, headers, b"").retry_after_s <= 1000


def test_retry_after_holds_back_retries_later_alerts_and_resends():
    with Webhook(429, retry_after="2") as hook, Webhook(429, retry_after="2") as hasty:
        with Webhook(503, retry_after="2") as peer:
            webhooks = {"chat": {"url": hook.url}, "hasty": {"url": hasty.url, "retry_for": 0}}
            with Agent(sending(webhooks=webhooks, alertmanager={"urls": peer.url, "resend_interval": 0.1})) as agent:
                flood(agent)
                calm(agent)
                assert [body["state"] for body in hook.wait_for(2)] == ["firing", "resolved"]
                assert [body["state"] for body in hasty.wait_for(1)] == ["resolved"]
                peer.wait_for(1)
        assert all(each.posts[1].arrived - each.posts[0].arrived >= 2 for each in (hook, hasty, peer))


def test_retry_after_is_capped(monkeypatch):
    monkeypatch.setattr(delivery_module, "MAX_RETRY_AFTER_S", 1.0)
    with Webhook(429, retry_after="9" * 400) as hook, Agent(sending(webhooks={"chat": {"url": hook.url}})) as agent:
        flood(agent)
        hook.wait_for(1)
    assert hook.posts[1].arrived - hook.posts[0].arrived >= 1


def test_a_long_pause_holds_up_neither_a_stop_nor_a_new_address(caplog):
    with Webhook(429, 429, retry_after="300") as busy, Webhook() as free:
        with Agent(sending(webhooks={"a": {"url": busy.url}, "b": {"url": busy.url}})) as agent:
            flood(agent)
            wait_until(lambda: metric(agent, "sketchmon_output_failures_total") == 2, "both refusals")
            agent.reload(sending(webhooks={"a": {"url": busy.url}, "b": {"url": free.url}}))
            free.wait_for(1)
        assert len(busy.posts) == 2
    assert "webhook/a: stopping with alerts not delivered" in caplog.text


def test_a_replay_waits_for_a_receiver_that_says_when_to_come_back():
    with Webhook(429, retry_after="7") as hook:
        config = Config.from_dict({"alerts": {"webhooks": {"chat": {"url": hook.url}}, "send_in_replay": True}})
        with Agent(config) as agent:
            alerts = [alert for window in agent.replay(DEMO) for alert in window.alerts if not alert.explained_by]
    assert len(hook.accepted) == len(alerts) > 0
    assert hook.posts[1].arrived - hook.posts[0].arrived >= 7
