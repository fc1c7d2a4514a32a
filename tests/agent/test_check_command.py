"""`sketchmon check` refuses what a start would, names the setting, and creates nothing."""

import json
import re

import pytest

from sketchmon import Config, ConfigError
from sketchmon.cli.checking import check_surroundings
from tests.certificates import make_certificates
from tests.traffic import sketchmon

HTTPS, NATS = "https://127.0.0.1:1", "tls://127.0.0.1:1"
SERVERS = {"prometheus": {}, "fleet.collector": {}}
CLIENTS = {
    "fleet": {"url": HTTPS},
    "fleet.collector.nats": {"url": NATS},
    "alerts.alertmanager": {"urls": [HTTPS]},
    "alerts.webhooks.chat": {"url": HTTPS},
}
FOLDERS = ["snapshots.directory", "alerts.pcap.directory", "fleet.spool", "fleet.collector.store"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = make_certificates(tmp_path_factory.mktemp("keys"))
    (folder / "token").write_text("secret")
    (folder / "prose").write_text("two secret words")
    (folder / "dangling").symlink_to("nowhere")
    return folder


@pytest.fixture(autouse=True)
def among_the_keys(keys, monkeypatch):
    monkeypatch.chdir(keys)
    monkeypatch.setenv("XDG_STATE_HOME", str(keys / "state"))
    before = sorted(keys.rglob("*"))
    yield
    assert sorted(keys.rglob("*")) == before


def nested(name, value):
    for key in reversed(name.split(".")):
        value = {key: value}
    return value


@pytest.mark.parametrize("bad", ["absent", "./absent", "prose", "."])
@pytest.mark.parametrize("key", ["token_file", "cert_file", "key_file", "ca_file"])
@pytest.mark.parametrize("section", SERVERS | CLIENTS)
def test_a_file_that_cannot_be_used_is_named_with_its_setting(section, key, bad):
    authority = "client_ca_file" if section in SERVERS else "ca_file"
    key = authority if key == "ca_file" else key
    good = {"token_file": "token", "cert_file": "server.pem", "key_file": "server.key", authority: "ca.pem"}
    good |= (SERVERS | CLIENTS)[section]
    check_surroundings(Config.from_dict(nested(section, good)))
    with pytest.raises(ConfigError, match=re.escape(f"{section}.{key}")) as caught:
        check_surroundings(Config.from_dict(nested(section, good | {key: bad})))
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("setting", FOLDERS)
def test_a_folder_that_cannot_be_made_is_named_with_its_setting(setting):
    sending = Config.from_dict({"fleet": {"url": HTTPS}})
    check_surroundings(sending.replace(**nested(setting, "new/folder")))
    for bad in ("token", "token/below", "dangling", "dangling/below", "/proc/new", "new/" + "x" * 300):
        with pytest.raises(ConfigError, match=f"^{setting}: "):
            check_surroundings(sending.replace(**nested(setting, bad)))


def test_the_default_spool_is_tried_too(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", "token")
    with pytest.raises(ConfigError, match=r"^fleet\.spool: "):
        check_surroundings(Config.from_dict({"fleet": {"url": HTTPS}}))
    check_surroundings(Config.from_dict({"fleet": {"url": HTTPS, "collector": {"store": "store"}}}))


def test_a_collector_beyond_loopback_needs_authentication_or_a_waiver():
    listen = {"listen": "192.0.2.1:9300"}
    with pytest.raises(ConfigError, match=r"^fleet\.collector\.listen: anyone could send"):
        check_surroundings(Config.from_dict(nested("fleet.collector", listen)))
    for cure in ({"token_file": "token"}, {"allow_unauthenticated": True}):
        check_surroundings(Config.from_dict(nested("fleet.collector", listen | cure)))


def test_the_command_gives_one_line_and_status_2(tmp_path):
    (path := tmp_path / "config.yaml").write_text(json.dumps(nested("snapshots.directory", "token/below")))
    done = sketchmon("check", path, status=2)
    cause = "snapshots.directory: token/below: cannot write snapshots there: Not a directory"
    assert (done.stdout, done.stderr) == ("", f"sketchmon: {path}: {cause}\n")
