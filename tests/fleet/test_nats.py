import socket
import subprocess
from contextlib import closing, contextmanager, suppress

import pytest

from sketchmon.config.values import split_address
from sketchmon.fleet.protocol import NotTaken
from sketchmon.fleet.sender import Sender
from sketchmon.fleet.transport import open_transport
from tests.certificates import identity, make_certificates
from tests.fleet.support import collecting, configured, part, running
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.tools import tool

MAX_PAYLOAD = 8192


@contextmanager
def nats_server(address, folder, settings=""):
    config = folder / "nats.conf"
    config.write_text(
        f'listen: "{address}"\nmax_payload: {MAX_PAYLOAD}\njetstream {{store_dir: "{folder}"}}\n{settings}'
    )

    def is_up():
        with suppress(OSError), socket.create_connection(split_address(address)) as probe:
            return probe.recv(4) == b"INFO"

    with running(tool("nats-server"), "--config", config, stderr=subprocess.DEVNULL) as process:
        wait_until(is_up, "nats-server to listen")
        yield process


def test_collectors_share_the_windows_through_a_restart_of_the_server(tmp_path):
    address = free_address()
    url, shared = f"nats://{address}", {"url": f"nats://{address}", "groups": "east", "members": 2}
    parts = [part(sensor, minute, count) for minute in range(4) for sensor, count in (("small", 1), ("large", 3000))]
    assert len(parts[0]) < MAX_PAYLOAD / 2 < MAX_PAYLOAD < len(parts[1])
    with (
        collecting(tmp_path / "top") as top,
        collecting(tmp_path / "even", {"url": top.url}, nats=shared | {"member": 1}) as even,
        closing(Sender(configured(fleet={"url": url, "group": "east", "spool": tmp_path / "spool"}))) as sender,
    ):
        with nats_server(address, tmp_path):
            for data in [part("stranger", seed=1), *parts[:4]]:
                sender.put_bytes(data)
            assert sender.drain(PATIENCE_S)
            wait_until(lambda: even.packets() == [3001], "the first window")
            assert even.metric("sketchmon_collector_nats_lost_total") == 1
        # The second window is in the server as it is killed, and the others wait in the spool.
        wait_until(lambda: not even.metric("sketchmon_collector_nats_connected"), "the outage to show")
        for data in [*parts[4:], *parts[:2]]:
            sender.put_bytes(data)
        with (
            nats_server(address, tmp_path),
            collecting(tmp_path / "odd", {"url": top.url}, nats=shared | {"member": 2}) as odd,
        ):
            assert sender.drain(PATIENCE_S)
            wait_until(lambda: top.packets() == [3001] * 4, "all windows at the top")
            wait_until(lambda: even.metric("sketchmon_collector_snapshots_total", "duplicate") >= 2, "the repeats")
            assert even.packets() == odd.packets() == [3001] * 2


def test_tls_and_a_token_reach_the_server_and_tls_is_never_dropped(tmp_path):
    keys, address, data = make_certificates(tmp_path), free_address(), part("a")
    (tmp_path / "token").write_text("secret")
    credentials = {"url": f"nats://{address}", "ca_file": keys / "ca.pem", **identity(keys, "client")}
    send = open_transport(configured(fleet=credentials | {"token_file": tmp_path / "token"}).fleet)
    with nats_server(address, tmp_path), pytest.raises(NotTaken, match="secure connection not available"):
        send(data)
    files = f'cert_file: "{keys}/server.pem", key_file: "{keys}/server.key", ca_file: "{keys}/ca.pem"'
    with nats_server(address, tmp_path, f"tls {{{files}, verify: true, timeout: 30}}\nauthorization {{token: secret}}"):
        assert send(data) == "stored"
        with pytest.raises(NotTaken, match="Authorization"):
            open_transport(configured(fleet=credentials).fleet)(data)
