import base64
import gc
import http.client
import logging
import socket
import weakref
from contextlib import closing, contextmanager

import pytest

from sketchmon.config.security import ClientSecurity, ServerSecurity
from sketchmon.config.values import split_address
from sketchmon.errors import ConfigError
from sketchmon.net.credentials import client_context, client_headers, read_tokens
from sketchmon.net.server import TIMEOUT_S, Response, Server
from tests.certificates import identity, make_certificates

ROUTES = {
    ("GET", "/metrics"): lambda request: Response(b"figures"),
    ("GET", "/healthz"): lambda request: Response(b"ok"),
    ("POST", "/echo"): lambda request: Response(request.body(1000)),
}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("keys"))


@contextmanager
def serving(**security):
    with closing(Server("127.0.0.1:0", ROUTES, ServerSecurity(**security))) as server:
        yield server


def ask(server, path="/metrics", body=None, headers=None, tls=None, timeout=30):
    if tls is None:
        connection = http.client.HTTPConnection(server.address, timeout=timeout)
    else:
        context = client_context(ClientSecurity(**tls))
        connection = http.client.HTTPSConnection(server.address, timeout=timeout, context=context)
    with closing(connection):
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()


def test_tokens_guard_all_but_the_probes(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    tokens = tmp_path / "tokens"
    tokens.write_text("\ufefffirst-secret\r\n\nsecond:secret\n")
    basic = "Basic " + base64.b64encode(b"anyone:second:secret").decode()
    with serving(token_file=str(tokens)) as server:
        assert ask(server, "/healthz") == (200, b"ok")
        assert ask(server, headers=client_headers(ClientSecurity(token_file=str(tokens)))) == (200, b"figures")
        assert ask(server, headers={"Authorization": basic}) == (200, b"figures")
        for wrong in ("", "Bearer", "Bearer first-secre", "first-secret", "Basic é", "Basic a", "Basic Og=="):
            assert ask(server, headers={"Authorization": wrong})[0] == 401
        assert ask(server, "/unknown")[0] == 401
        assert ask(server, "/echo", bytes(4 << 20))[0] == 401

        tokens.write_text("third")
        server.prepare_security(ServerSecurity(token_file=str(tokens)))()
        assert ask(server, headers={"Authorization": basic})[0] == 401
        assert ask(server, headers={"Authorization": "bearer third"})[0] == 200
    assert "secre" not in caplog.text


def test_tls_works_both_ways(keys):
    trust = {"ca_file": str(keys / "ca.pem")}
    with serving(**identity(keys, "server"), client_ca_file=str(keys / "ca.pem")) as server:
        assert server.url.startswith("https://")
        assert ask(server, "/healthz", tls=trust) == (200, b"ok")
        assert ask(server, tls=trust) == (403, b"a client certificate is required\n")
        for refused in (None, {"ca_file": str(keys / "stranger.pem")}, trust | identity(keys, "stranger")):
            with pytest.raises((OSError, http.client.HTTPException)):
                ask(server, tls=refused)
        assert ask(server, "/echo", b"x" * 1000, tls=trust | identity(keys, "client")) == (200, b"x" * 1000)


def test_a_client_that_never_shakes_hands_holds_up_nobody(keys):
    with serving(**identity(keys, "server")) as server, socket.create_connection(split_address(server.address)):
        assert ask(server, tls={"ca_file": str(keys / "ca.pem")}, timeout=TIMEOUT_S - 2)[0] == 200


def test_bodies_are_bounded():
    with serving() as server:
        status, message = ask(server, "/echo", bytes(4 << 20))
        assert (status, b"over the limit" in message) == (413, True)
        assert ask(server, "/echo", b"", {"Transfer-Encoding": "chunked"})[0] == 411


def test_bad_files_are_named(tmp_path, keys):
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "spaced").write_text("two words")
    for security, message in [
        ({"token_file": str(tmp_path / "absent")}, "absent: cannot read the token"),
        ({"token_file": str(tmp_path / "empty")}, "empty: holds no token"),
        ({"token_file": str(tmp_path / "spaced")}, "spaced:1: a token is printable ASCII without spaces$"),
        (identity(keys, "server") | {"key_file": str(keys / "client.key")}, "client.key: expected a PEM"),
        (identity(keys, "server") | {"key_file": str(keys / "absent")}, "absent: No such file"),
        ({"client_ca_file": str(keys / "ca.pem")}, 'client_ca_file: needs "cert_file"'),
    ]:
        with pytest.raises(ConfigError, match=message), serving(**security):
            pass


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tokens_may_be_saved_on_windows(tmp_path, encoding):
    (tmp_path / "tokens").write_bytes("first\r\nsecond\r\n".encode(encoding))
    assert read_tokens(str(tmp_path / "tokens")) == ["first", "second"]


def test_a_closed_server_is_freed():
    (server := Server("127.0.0.1:0", {})).close()
    reference = weakref.ref(server)
    del server
    gc.collect()
    assert reference() is None
