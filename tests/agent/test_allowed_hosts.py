"""The guard against DNS rebinding."""

import socket

import pytest

from sketchmon import Agent, Config, ConfigError
from sketchmon.net.hosts import HostGuard
from tests.agent.test_server_security import ask, serving
from tests.certificates import identity, make_certificates
from tests.fleet.support import Client, collecting, configured, part

OURS = ["127.0.0.1:9477", "192.0.2.7", "[::1]:9477", "[2001:DB8::1]", "localhost", "LocalHost.:80", "app.localhost", ""]
FOREIGN = [
    *("evil.example", "evil.example:9477", "localhost.evil.example", "127.0.0.1.evil.example", "evil.example."),
    *("localhost@evil.example", "localhost, evil.example", "[evil.example]", "evil.example:80:80", "*", "é.example"),
]


def allowing(*hosts):
    return Config.from_dict({"prometheus": {"allowed_hosts": hosts}}).prometheus.allowed_hosts


def status_of(client, host, path="/metrics"):
    return client.ask(path, headers={"Host": host})[0]


def test_a_server_without_a_token_answers_only_to_its_own_names(caplog):
    with serving() as server:
        for host in [*OURS, socket.gethostname(), f"{socket.getfqdn().upper()}:80"]:
            assert ask(server, headers={"Host": host}) == (200, b"figures"), host
        for host in [*FOREIGN, "neighbour", "neighbour.local"]:
            assert ask(server, headers={"Host": host, "X-Forwarded-Host": "localhost"})[0] == 403, host
            assert ask(server, "/healthz", headers={"Host": host})[0] == 200
        for number in range(30):
            ask(server, headers={"Host": f"{number}.example"})
    assert len(caplog.messages) == 16


def test_a_token_or_tls_makes_the_name_harmless(tmp_path):
    (make_certificates(tmp_path) / "token").write_text("secret")
    with serving(token_file=str(tmp_path / "token")) as server:
        assert ask(server, headers={"Host": "proxy.example", "Authorization": "Bearer secret"})[0] == 200
        assert ask(server, headers={"Host": "proxy.example"})[0] == 401
    with serving(**identity(tmp_path, "server")) as server:
        assert ask(server, headers={"Host": "proxy.example"}, tls={"ca_file": str(tmp_path / "ca.pem")})[0] == 200


def test_an_agent_names_the_setting_and_a_reload_applies_it():
    config = configured(prometheus={"listen": "127.0.0.1:0"})
    with Agent(config) as agent:
        client = Client(agent.url)
        for path in ("/", "/metrics", "/api/v1/windows"):
            status, text = client.ask(path, headers={"Host": "proxy.example"})
            assert (status, text.endswith("prometheus.allowed_hosts")) == (403, True)
        agent.reload(config.replace(prometheus={"allowed_hosts": ["Proxy.Example:443"]}))
        assert (status_of(client, "proxy.example"), status_of(client, "evil.example")) == (200, 403)


def test_a_collector_works_behind_a_proxy_that_it_knows(tmp_path):
    with collecting(tmp_path, allowed_hosts=["proxy.example"]) as collector:
        status, text = collector.post(part("a"), {"Host": "evil.example"})
        assert (status, text.endswith("fleet.collector.allowed_hosts")) == (403, True)
        assert status_of(collector, "evil.example", "/api/v1/windows") == 403
        assert collector.post(part("a"), {"Host": "proxy.example"}) == (200, "stored")


def test_beyond_loopback_private_names_and_sensors_pass_too():
    guard = HostGuard("0.0.0.0", ())
    private = ["sketchmon:9477", "nas.local", "host.docker.internal", "a.ns.svc", "a.ns.svc.cluster.local"]
    assert [host for host in private + FOREIGN if guard.admits(host)] == private
    assert guard.admits("collector.example.net:9300", may_be_from_browser=False)
    assert HostGuard("Monitor.example.net", ()).admits("monitor.example.net:9477")


def test_patterns():
    guard = HostGuard("127.0.0.1", allowing("*.Example.net.", "bücher.example:8080", "::1"))
    passing = ["a.example.net", "a.b.EXAMPLE.net.:1", "xn--bcher-kva.example"]
    others = ["example.net", "badexample.net", "a.example.net.evil.example", ".example.net"]
    assert [host for host in passing + others if guard.admits(host)] == passing
    assert all(map(HostGuard("127.0.0.1", allowing("*")).admits, FOREIGN))


@pytest.mark.parametrize("bad", ["", "https://a.example", "http://me:secret@a", "a b", "a.*", "*a.net", "*.", "a..b"])
def test_a_bad_name_is_refused(bad):
    with pytest.raises(ConfigError, match=r"prometheus\.allowed_hosts\[1\]") as caught:
        allowing("good.example", bad)
    assert "secret" not in str(caught.value)


def test_there_are_at_most_256_names():
    assert len(allowing(*(f"a{number}.example" for number in range(256)))) == 256
    with pytest.raises(ConfigError, match="256"):
        allowing(*(f"a{number}.example" for number in range(257)))


def test_a_collectors_reload_applies_the_names(tmp_path):
    with collecting(tmp_path) as collector:
        config = collector.service.collector.config
        collector.service.reload(config.replace(fleet={"collector": {"allowed_hosts": ["proxy.example"]}}))
        assert (status_of(collector, "proxy.example"), status_of(collector, "evil.example")) == (200, 403)
