"""The limits of docs/limits.md on slow and many clients. Times are shortened; numbers are the real ones."""

import contextlib
import http.client
import select
import socket
import threading
import time

import pytest
from cheroot.makefile import MakeFile
from cheroot.server import HTTPServer

from sketchmon.config.values import split_address
from sketchmon.net.connections import connection_class
from sketchmon.net.server import Response, Server
from tests.memory import little_memory
from tests.servers import wait_until

pytestmark = pytest.mark.timeout(30)
ECHO = {("POST", "/"): lambda request: Response(request.body(1 << 20))}
HEAD = b"POST / HTTP/1.1\r\nHost: x\r\n"
BEGINNINGS = {"headers": HEAD + b"Padding: ", "body": HEAD + b"Content-Length: 100000\r\n\r\n"}


@contextlib.contextmanager
def connecting(routes):
    """Gives a function that opens a connection and sends some bytes."""
    with contextlib.closing(Server("127.0.0.1:0", routes)) as server, contextlib.ExitStack() as connections:

        def connect(data):
            client = connections.enter_context(socket.create_connection(split_address(server.address), timeout=8))
            client.sendall(data)
            return client

        with little_memory():
            yield connect


def status_of(client):
    with http.client.HTTPResponse(client) as response:
        response.begin()
        response.read()
        return response.status


@pytest.mark.parametrize("beginning", [b"", *BEGINNINGS.values()], ids=["nothing", *BEGINNINGS])
def test_a_silent_client_is_sent_away(monkeypatch, beginning):
    monkeypatch.setattr("sketchmon.net.server.TIMEOUT_S", 0.2)
    with connecting(ECHO) as connect:
        client = connect(beginning)
        assert status_of(client) == 408
        assert client.recv(1000) == b""


def test_an_idle_connection_is_closed(monkeypatch):
    monkeypatch.setattr("sketchmon.net.server.TIMEOUT_S", 0.2)
    with connecting(ECHO) as connect:
        client = connect(HEAD + b"Content-Length: 0\r\n\r\n")
        assert (status_of(client), client.recv(1000)) == (200, b"")


@pytest.mark.parametrize(
    ("beginning", "status"),
    [*((beginning, 408) for beginning in BEGINNINGS.values()), (HEAD + b"Content-Length: 9999999\r\n\r\n", 413)],
    ids=[*BEGINNINGS, "refused body"],
)
def test_a_client_that_is_never_silent_runs_out_of_time(monkeypatch, beginning, status):
    monkeypatch.setattr("sketchmon.net.connections.REQUEST_S", 0.2)
    monkeypatch.setattr("sketchmon.net.connections.DISCARD_S", 0.2)
    with connecting(ECHO) as connect:
        client = connect(beginning)
        while not select.select([client], [], [], 0.02)[0]:
            client.sendall(b"x")
        assert status_of(client) == status


def test_each_request_of_a_connection_has_its_own_time(monkeypatch):
    monkeypatch.setattr("sketchmon.net.connections.REQUEST_S", 0.5)
    request = HEAD + b"Content-Length: 0\r\n\r\n"
    with connecting(ECHO) as connect:
        client = connect(request)
        assert status_of(client) == 200
        time.sleep(0.6)
        client.sendall(request)
        assert status_of(client) == 200


def test_8_requests_run_256_wait_and_the_next_is_refused(monkeypatch):
    monkeypatch.setattr("sketchmon.net.server.TIMEOUT_S", 1)
    running, released = [], threading.Event()

    def slow(request):
        running.append(request)
        released.wait(20)
        return Response(b"")

    with connecting({("POST", "/"): slow}) as connect:
        request = HEAD + b"Content-Length: 0\r\n\r\n"
        try:
            clients = [connect(request) for _ in range(8)]
            wait_until(lambda: len(running) == 8, "every thread to be busy")
            clients += [connect(request) for _ in range(256)]
            with contextlib.suppress(ConnectionError):  # older Cheroot closes it without a word
                assert status_of(connect(request)) == 503
            assert len(running) == 8
        finally:
            released.set()
        assert list(map(status_of, clients)) == [200] * 264


def test_the_deadline_leaves_cheroots_own_readers_as_they_are():
    ours, theirs = socket.socketpair()
    made = []

    def makefile(*arguments):
        made.append(file := MakeFile(*arguments))
        return file

    with ours, theirs:
        connection = connection_class(lambda: None)(HTTPServer(("127.0.0.1", 0), None), ours, makefile)
        assert ([connection.rfile, connection.wfile], type(connection.rfile.raw)) == (made, socket.SocketIO)
        theirs.sendall(b"a")
        assert connection.rfile.read(1) == b"a"
        theirs.sendall(b"b")
        connection.timed_socket.deadline = 0
        with pytest.raises(TimeoutError):
            connection.rfile.read(1)
        for file in made:
            file.close()
