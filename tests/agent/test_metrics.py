import re
import signal
import subprocess
import urllib.request

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from sketchmon import Agent, Config, SketchmonError
from tests.servers import prometheus
from tests.tools import tool
from tests.traffic import DEMO, SKETCHMON, at, hosts, udp

SENSOR = 'edge "1"\\\n'


def scrape(url, accept="text/plain"):
    request = urllib.request.Request(f"{url}/metrics", headers={"Accept": accept})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
        return response.read()


def test_a_real_prometheus_scrapes_a_finished_replay(tmp_path):
    (tmp_path / "c.yaml").write_text("alerts: {rules: {HostScan: {keep_firing_for: 5m}}}")  # past the demo's end
    command = [SKETCHMON, "replay", DEMO, "--listen", "127.0.0.1:0", "--sensor", SENSOR, "--window", "all"]
    command += ["-c", tmp_path / "c.yaml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://(\S+)/metrics", process.stderr.readline())[1]
            assert "the input has ended" in process.stderr.readline()
            check = subprocess.run(
                [tool("promtool"), "check", "metrics"], input=scrape(f"http://{address}"), capture_output=True
            )
            assert (check.returncode, check.stdout, check.stderr) == (0, b"", b"")
            modern = scrape(f"http://{address}", "application/openmetrics-text; version=1.0.0").decode()
            assert "sketchmon_packets" in {family.name for family in text_string_to_metric_families(modern)}
            with prometheus([address]) as server:
                ((labels, packets),) = server.wait_for("sketchmon_packets_total")
                assert (labels["sensor"], packets) == (SENSOR, 43058)
                ((labels, _),) = server.query('topk(1, sketchmon_top_bytes{dimension="src_ip"})')
                assert labels["key"] == "198.51.100.200"
                bounds = server.query('sketchmon_spreader_peers_bound{kind="fanout", key="203.0.113.66"}')
                assert sorted((labels["bound"], value) for labels, value in bounds) == [
                    ("lower", 1500),
                    ("upper", 1500),
                ]
                assert server.query('sketchmon_alert{rule="HostScan", key="203.0.113.66"}')
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
        finally:
            process.kill()


def test_keys_that_leave_the_top_vanish_and_series_have_a_cap():
    registry = CollectorRegistry()
    with Agent(Config.from_yaml("prometheus: {top: 100, max_series: 300}"), registry=registry) as agent:
        for minute, first in enumerate(("10.1.0.1", "10.2.0.1")):
            agent.feed_flows(**udp(hosts(first, 200), "10.9.9.9", at(60 * minute)))
            agent.advance(int(at(60 * minute + 60)))
        lines = generate_latest(registry).decode().splitlines()
    tops = [line for line in lines if line.startswith("sketchmon_top_bytes{")]
    assert any('key="10.2.0.1"' in line for line in tops)
    assert not any("10.1.0." in line for line in tops)
    assert sum('key="' in line for line in lines) == 300
    assert float(next(line for line in lines if line.startswith("sketchmon_series_omitted")).split()[-1]) > 1000


def test_a_port_in_use_is_a_clear_error():
    with (
        Agent(Config.from_yaml("prometheus: {listen: 0}")) as first,
        pytest.raises(SketchmonError, match="already in use"),
    ):
        Agent(Config.from_dict({"prometheus": {"listen": first.url.removeprefix("http://")}}))
