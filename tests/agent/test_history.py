import json
import urllib.error

import pytest

from sketchmon import Agent, Config
from sketchmon.web import history as history_module
from sketchmon.web.history import History
from tests.agent.viewing import busy_reports, demo_reports, get, serving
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
    history.add(quiet | {"active_alerts": noise})
    timeline = history.timeline()
    assert [alert["rule"] for alert in timeline["alerts"]] == ["HostScan", "PortScan", *["Noisy"] * 8]
    assert timeline["alerts_omitted"] == 22
