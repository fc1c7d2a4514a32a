import json
import urllib.error

import pytest

from sketchmon import Agent, Config
from sketchmon.web import history as history_module
from sketchmon.web.history import History
from tests.agent.viewing import busy_reports, demo_reports, get, serving
from tests.fleet.support import Client
from tests.traffic import DEMO


def test_an_agent_gives_its_last_windows_as_replay_prints_them():
    with Agent(Config.from_yaml("{sensor: head, prometheus: {listen: '127.0.0.1:0'}}")) as agent:
        assert json.loads(get(f"{agent.url}/api/v1/windows")) == []
        list(agent.replay(DEMO))
        for query, expected in {
            "": demo_reports(),
            "last=2&top=3": demo_reports(3)[-2:],
            "last=99&top=20": demo_reports(20),
            "last=0": [],
        }.items():
            assert json.loads(get(f"{agent.url}/api/v1/windows?{query}")) == expected


@pytest.mark.parametrize(("query", "cause"), [("last=-1", b"last: "), ("top=x", b"top: "), ("lats=1", b"'lats'")])
def test_a_bad_query_is_refused(query, cause):
    with serving([]) as (server, _), pytest.raises(urllib.error.HTTPError, match="400") as refusal:
        get(f"{server.url}/api/v1/windows?{query}")
    with refusal.value as answer:
        assert cause in answer.read()


def test_the_history_is_bounded_in_windows_and_in_bytes():
    few, small = History(max_windows=7), History(max_bytes=50_000)
    for report in busy_reports(30):
        few.add(report)
        small.add(report)
        assert small.size == sum(entry.size for entry in small.last(99)) <= 50_000
    assert [entry.id for entry in few.last(99)] == list(range(23, 30))
    assert small.size > 35_000
    assert small.last(1)[0].report() == report
    assert few.find(22) is None


def test_a_noisy_rule_crowds_out_only_its_own_alerts_and_they_are_counted_once(monkeypatch):
    monkeypatch.setattr(history_module, "MAX_EPISODES", 10)
    history, (_, _, scans, _, quiet) = History(), demo_reports()
    history.add(scans)
    noise = [scans["alerts"][0] | {"rule": "Noisy", "key": str(number)} for number in range(30)]
    history.add(quiet | {"alerts": noise, "active_alerts": noise})
    history.add(quiet | {"alerts": [], "active_alerts": noise})
    timeline = history.timeline()
    assert [alert["rule"] for alert in timeline["alerts"]] == ["HostScan", "PortScan", *["Noisy"] * 8]
    assert timeline["alerts_omitted"] == 22


def test_an_agent_chooses_windows_by_time_and_sensor_and_says_that_it_cannot_join_them():
    reports = demo_reports()
    with serving(reports) as (server, _):
        client = Client(server.url)
        assert client.windows(start=reports[1]["start"], end=reports[3]["start"]) == reports[1:3]
        assert client.windows(end=reports[3]["start"], last=1) == reports[2:3]
        assert client.windows(start=reports[-1]["end"]) == client.windows(sensor="another") == []
        assert client.windows(sensor="head", window="1m", top=5000) == reports
        for length in ("1h", "all"):
            status, cause = client.ask(f"/api/v1/windows?window={length}")
            assert (status, "cannot be joined; ask a collector" in cause) == (400, True)


def test_an_agent_gives_ten_windows_unless_it_is_asked_for_a_range():
    with serving(busy_reports(12)) as (server, _):
        assert [len(Client(server.url).windows(**query)) for query in ({}, {"top": 1}, {"start": 0})] == [10, 10, 12]
