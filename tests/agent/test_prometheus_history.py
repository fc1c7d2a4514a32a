"""The Grafana dashboard and `--format openmetrics`, against real Prometheus."""

import json
import subprocess
import time
from dataclasses import replace

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from sketchmon import Agent, Config
from sketchmon.outputs.openmetrics import OpenMetricsHistory
from sketchmon.outputs.publisher import alert_samples
from tests.agent.viewing import demo_reports
from tests.servers import Prometheus, _serve, prometheus
from tests.tools import tool
from tests.traffic import DEMO, ROOT, START, SYN, at, hosts, sketchmon, spread, tcp, udp, windows_of

DASHBOARD = json.loads((ROOT / "config/grafana-dashboard.json").read_text())
ALL = next(each["allValue"] for each in DASHBOARD["templating"]["list"] if each["name"] == "sensor")
SENSOR = 'edge "1"\\\n'


def dashboard_queries(sensor):
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", ()):
            yield filled(target["expr"], sensor), target["legendFormat"]


def filled(query, sensor):
    return query.replace("$sensor", sensor).replace("$dimension", "src_ip").replace("$__rate_interval", "4m")


def over_time(server, query, start, end, step):
    return json.loads(server.get("/api/v1/query_range", query=query, start=start, end=end, step=step))["data"]["result"]


def check_dashboard(server, *span):
    for query, legend in dashboard_queries(ALL):
        series = over_time(server, query, *span)
        assert series, query
        assert {part.partition("}}")[0] for part in legend.split("{{")[1:]} <= series[0]["metric"].keys(), query
    for query, _ in dashboard_queries("another"):
        assert over_time(server, query, *span) == [], query


def backfill(text, folder):
    """Fails unless the text is strict OpenMetrics and promtool keeps every sample. Returns the samples."""
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    (folder / "history.txt").write_text(text)
    command = [tool("promtool"), "tsdb", "create-blocks-from", "openmetrics", folder / "history.txt", folder / "data"]
    subprocess.run(command, check=True, capture_output=True)
    blocks = [json.loads(path.read_text()) for path in folder.glob("data/*/meta.json")]
    assert sum(block["stats"]["numSamples"] for block in blocks) == len(samples)
    return samples


def history_of(windows, config=""):
    with OpenMetricsHistory(Config.from_yaml(config), 10) as history:
        for window in windows:
            history.add(window, window.report())
        return "".join(f"{line}\n" for line in history.lines()), history.moved


def values(samples, name):
    return [sample.value for sample in samples if sample.name == name]


def test_every_query_of_the_dashboard_has_data_once_the_demo_is_scraped():
    with Agent(Config.from_yaml("{sensor: head, prometheus: {listen: '127.0.0.1:0'}}")) as agent:
        began = time.time()
        with prometheus([agent.url.removeprefix("http://")]) as server:
            for number, _ in enumerate(agent.replay(DEMO), 1):
                if number in (3, 4):  # the scans, then the flood
                    server.wait_for(f"sketchmon_windows_total == {number}")
            check_dashboard(server, began, time.time() + 1, 0.25)
            choices = {}
            for variable in DASHBOARD["templating"]["list"][1:]:
                selector, label = variable["query"].removeprefix("label_values(").removesuffix(")").rsplit(", ", 1)
                answer = server.get(f"/api/v1/label/{label}/values", **{"match[]": filled(selector, "head")})
                choices[variable["name"]] = json.loads(answer)["data"]
    assert choices == {"sensor": ["head"], "dimension": sorted(demo_reports()[0]["top"])}


def test_a_replay_is_backfilled_whole_and_queried_back(tmp_path):
    backfill(sketchmon("replay", DEMO, "--format", "openmetrics", "--sensor", SENSOR).stdout, tmp_path)
    flags = [f"--storage.tsdb.path={tmp_path}/data", "--storage.tsdb.retention.time=100y"]
    with _serve(Prometheus, "prometheus", {}, None, flags) as server:

        def minutes(query):
            [series] = over_time(server, query, START, START + 300, 60)
            assert series["metric"]["sensor"] == SENSOR
            return {(time - START) // 60: float(value) for time, value in series["values"]}

        windows = dict(enumerate(demo_reports(), 1))
        assert minutes("sketchmon_packets_total") == {0: 0, 1: 833, 2: 6271, 3: 9569, 4: 42218, 5: 43058}
        entropy = {minute: window["entropy"]["src_ip"]["value"] for minute, window in windows.items()}
        assert minutes('sketchmon_entropy{dimension="src_ip"}') == entropy
        assert minutes('sketchmon_alert{rule="SynFlood"}') == {4: 1, 5: 1}  # it fires until 00:04:37
        assert minutes('sketchmon_alert{rule="HostScan"}') == {3: 1, 4: 1, 5: 0}
        assert minutes('sketchmon_alerts_fired_total{rule="HostScan"}') == {0: 0, 1: 0, 2: 0, 3: 1, 4: 1, 5: 1}
        check_dashboard(server, START, START + 300, 60)
        top_bytes = next(query for query, _ in dashboard_queries(ALL) if "top_bytes" in query)
        assert minutes(f'{top_bytes} and on (key) sketchmon_top_bytes{{key="198.51.100.200"}}') == {2: 5974855}


def test_an_alert_has_the_labels_of_the_live_metric_and_ends_when_they_change(tmp_path):
    flood = tcp(hosts("100.64.0.0", 5000), "10.0.0.2", spread(0, 5, 5000), SYN)
    first, second = windows_of(flood, udp("10.0.0.1", "10.0.0.2", at([60])))
    alone = first.alerts[0]
    explained = replace(alone, explained_by=("PortScan", "HostScan"))
    first.alerts, first.active_alerts, second.alerts, second.active_alerts = [alone], [alone], [], [explained]
    samples = [each for each in backfill(history_of([first, second])[0], tmp_path) if each.name == "sketchmon_alert"]
    assert [(each.labels["explained_by"], each.value) for each in samples] == [
        ("", 1),
        ("", 0),
        ("PortScan,HostScan", 1),
    ]
    assert samples[-1].labels == next(alert_samples(explained)).labels | {"sensor": first.sensors[0]}


def test_windows_that_repeat_or_go_back_lose_no_sample(tmp_path):
    late, again, early = (
        windows_of(udp("10.0.0.1", "10.0.0.2", spread(start, start + 60, packets)))[0]
        for start, packets in ((86400, 1), (86400, 10), (0, 100))
    )
    text, moved = history_of([late, again, early, again])
    assert values(backfill(text, tmp_path), "sketchmon_packets_total") == [0, 100, 101, 111, 121]
    assert moved == 2


def test_windows_of_a_millisecond_lose_no_sample(tmp_path):
    # In 2004, thousandths of a second were where a float times 1000 falls short.
    times = at([number / 1000 for number in range(12)]) - (START - 2**30) * 10**9
    text, moved = history_of(windows_of(udp("10.0.0.1", "10.0.0.2", times), config="window: {length: 1ms}"))
    assert values(backfill(text, tmp_path), "sketchmon_packets_total") == list(range(13))
    assert moved == 0


@pytest.mark.parametrize("seconds", [[0, 5, 15, 25, 35, 45], [0, 5, 45, 95, 200, 215]])
def test_overlapping_windows_count_each_packet_once(tmp_path, seconds):
    config = "window: {length: 30s, step: 10s}"
    text, _ = history_of(windows_of(udp("10.0.0.1", "10.0.0.2", at(seconds)), config=config), config)
    totals = [sample for sample in backfill(text, tmp_path) if sample.name == "sketchmon_packets_total"]
    assert totals[-1].value == len(seconds)
    assert [each.value for each in totals] == [
        sum(START + s < float(each.timestamp) for s in seconds) for each in totals
    ]


def test_no_windows_make_an_empty_history():
    assert history_of([]) == ("# EOF\n", 0)


def test_a_bound_beyond_64_bits_is_written_as_a_float():
    (window,) = windows_of(udp("10.0.0.1", "10.0.0.2", at([0])))
    report = window.report()
    report["distinct"]["src_ip"]["upper"] = 2**63
    with OpenMetricsHistory(Config(), 10) as history:
        history.add(window, report)
        families = text_string_to_metric_families("\n".join(history.lines()))
        assert 2.0**63 in [sample.value for family in families for sample in family.samples]
