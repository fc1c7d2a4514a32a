"""Real NATS servers on loopback, a link to them that can be made bad, and the keys and JWTs of their logins."""

import asyncio
import base64
import hashlib
import json
import os
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import nats
import nkeys

from sketchmon.config.values import split_address
from tests.fleet.support import running
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.tools import tool

MAX_PAYLOAD = 8192


@contextmanager
def nats_server(address, folder, settings="", max_payload=MAX_PAYLOAD):
    folder.mkdir(exist_ok=True)
    config = folder / "nats.conf"
    config.write_text(
        f'listen: "{address}"\nmax_payload: {max_payload}\njetstream {{store_dir: "{folder}"}}\n{settings}'
    )

    def is_up():
        with suppress(OSError), socket.create_connection(split_address(address)) as probe:
            return probe.recv(4) == b"INFO"

    with running(tool("nats-server"), "--config", config, stderr=subprocess.DEVNULL) as process:
        wait_until(is_up, "nats-server to listen")
        yield process


@contextmanager
def nats_cluster(folder):
    """Three servers, as a dictionary of their processes. Each is named by its address."""
    addresses = set()
    while len(addresses) < 6:
        addresses.add(free_address())
    clients, routes = sorted(addresses)[:3], sorted(addresses)[3:]
    peers = json.dumps([f"nats://{route}" for route in routes])
    with ExitStack() as stack:
        processes = {}
        for number, (address, route) in enumerate(zip(clients, routes, strict=True)):
            settings = f'server_name: "{address}"\ncluster {{name: test, listen: "{route}", routes: {peers}}}'
            processes[address] = stack.enter_context(nats_server(address, folder / f"node{number}", settings))
        yield processes


def administer(address, action, **login):
    """The result of `await action(jetstream)`, done with the library alone, as another program would."""

    async def run():
        client = await nats.connect(f"nats://{address}", allow_reconnect=False, connect_timeout=PATIENCE_S, **login)
        try:
            return await action(client.jetstream(timeout=PATIENCE_S))
        finally:
            await client.close()

    return asyncio.run(run())


class Link:
    """Passes connections on to `target`, until a test spoils it."""

    def __init__(self, target, *, greeting_delay=0, acknowledgement_delay=0, bytes_per_second=None):
        self._target, self._greeting_delay, self._rate = split_address(target), greeting_delay, bytes_per_second
        self._acknowledgement_delay = acknowledgement_delay
        self.lose_answers_after = None  # once the client has sent these bytes, it hears nothing more
        self.hang_at = None  # these bytes from the client, and all that follows either way, go nowhere
        self.uploaded = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._sockets.append(client)
                server, cut = socket.create_connection(self._target), set()
                self._sockets.append(server)
                for source, sink, way in ((client, server, "up"), (server, client, "down")):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=(source, sink, way, cut), daemon=True).start()

    def _copy(self, source, sink, way, cut):
        time.sleep(self._greeting_delay if way == "down" else 0)
        with suppress(OSError):
            while data := source.recv(16384):
                if way == "up":
                    self.uploaded += len(data)
                    if self.lose_answers_after and self.lose_answers_after in data:
                        cut.add("down")
                    if self.hang_at and self.hang_at in data:
                        cut.update(("up", "down"))
                elif b'"seq":' in data:
                    time.sleep(self._acknowledgement_delay)
                if way not in cut:
                    sink.sendall(data)
                time.sleep(len(data) / self._rate if self._rate else 0)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Key:
    """A new NKey. `role` is one of nkeys.PREFIX_BYTE_*."""

    def __init__(self, role=nkeys.PREFIX_BYTE_USER):
        seed = nkeys.encode_seed(os.urandom(32), role)
        self._pair = nkeys.from_seed(seed)
        self.seed, self.public = seed.decode(), self._pair.public_key.decode()

    def issue(self, subject, kind, **claims):
        """A JWT about the key `subject`, signed with this one."""

        def encoded(data):
            return base64.urlsafe_b64encode(data).rstrip(b"=")

        body = {"iat": int(time.time()), "iss": self.public, "sub": subject.public, "name": kind}
        body["nats"] = {"type": kind, "version": 2, **claims}
        body["jti"] = hashlib.sha256(json.dumps(body).encode()).hexdigest()
        signed = b".".join(encoded(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
        return (signed + b"." + encoded(self._pair.sign(signed))).decode()


def operator_mode():
    """The settings of a server that trusts one operator, and the key of an account that has JetStream."""
    operator = Key(nkeys.PREFIX_BYTE_OPERATOR)
    system, account = Key(nkeys.PREFIX_BYTE_ACCOUNT), Key(nkeys.PREFIX_BYTE_ACCOUNT)
    limits = dict.fromkeys(("subs", "data", "payload", "conn", "imports", "exports"), -1) | {"wildcards": True}
    storage = dict.fromkeys(("mem_storage", "disk_storage", "streams", "consumer"), -1)
    accounts = {
        system.public: operator.issue(system, "account", limits=limits),
        account.public: operator.issue(account, "account", limits=limits | storage),
    }
    settings = (
        f'operator: "{operator.issue(operator, "operator")}"\nsystem_account: {system.public}\n'
        f"resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}\n"
    )
    return settings, account


def creds_of(account):
    """The text of a .creds file for a new user of that account."""
    user = Key()
    jwt = account.issue(user, "user", subs=-1, data=-1, payload=-1)
    return (
        f"-----BEGIN NATS USER JWT-----\n{jwt}\n------END NATS USER JWT------\n\nKeep the seed below private.\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed}\n------END USER NKEY SEED------\n"
    )
