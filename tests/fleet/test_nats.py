import asyncio
import functools
import logging
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import nats.errors
import nkeys
import pytest
from nats.js.errors import BadRequestError, NotFoundError

from sketchmon import Config, ConfigError
from sketchmon.collector.consumer import Consumer
from sketchmon.config.fleet import parse_destination
from sketchmon.fleet.nats_objects import CHUNK_BYTES
from sketchmon.fleet.protocol import NotTaken
from sketchmon.fleet.sender import Sender
from sketchmon.fleet.transport import open_transport
from tests.certificates import identity, make_certificates
from tests.fleet.brokers import (
    MAX_PAYLOAD,
    Key,
    Link,
    administer,
    creds_of,
    nats_cluster,
    nats_server,
    operator_mode,
)
from tests.fleet.support import collecting, configured, merged, part, value_of
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import sketchmon

QUEUE, STORE = "SKETCHMON", "OBJ_sketchmon"
PUBLISH = b"HPUB sketchmon."  # how the message for a snapshot begins on the wire
SMALL, LARGE = part("small", count=1), part("large", count=3000)
SMALL_TOO, LARGE_TOO = part("tiny2", count=1), part("large2", count=3000)
BOTH_SIZES = pytest.mark.parametrize("data", [SMALL, LARGE], ids=["message", "object"])


@pytest.fixture
def broker(tmp_path):
    address = free_address()
    with nats_server(address, tmp_path / "broker"):
        yield address


@functools.cache
def busy():
    """A snapshot of several chunks."""
    data = part("busy", count=10_000, model="turnstile")
    assert 3 * CHUNK_BYTES < len(data) < 8 << 20
    return data


def url_of(*addresses):
    return ",".join(f"nats://{address}" for address in addresses)


def sending(*addresses, **settings):
    return open_transport(configured(fleet={"url": url_of(*addresses), **settings}).fleet)


def attempt(send, data):
    """The result, or None after a failure, which must be one that is retried."""
    try:
        return send(data)
    except NotTaken as refusal:
        if refusal.is_final:
            raise
    return None


def insist(send, data):
    return wait_until(lambda: attempt(send, data), "the snapshot to be taken")


def refusal_of(send, data):
    with pytest.raises(NotTaken) as caught:
        send(data)
    return caught.value


@contextmanager
def reading(*addresses, timeout=PATIENCE_S, before_taking=lambda: None, **settings):
    """A collector's consumer, which keeps what it reads in `taken`."""
    taken = []

    def take(data, skew):
        before_taking()
        taken.append(data)
        return "stored"

    config = configured(fleet={"collector": {"nats": {"url": url_of(*addresses), **settings}}})
    with closing(Consumer(config.fleet.collector, take, timeout)) as consumer:
        consumer.taken = taken
        consumer.lost = lambda: value_of(consumer.samples(), "sketchmon_collector_nats_lost_total")
        consumer.is_connected = lambda: value_of(consumer.samples(), "sketchmon_collector_nats_connected")
        yield consumer


def set_queue(address, **limits):
    """Makes or changes the work queue, as its owner would."""

    async def apply(js):
        config = {"name": QUEUE, "subjects": ["sketchmon.*.*"], "retention": "workqueue", "discard": "new", **limits}
        try:
            await js.add_stream(**config)
        except BadRequestError:
            await js.update_stream(**config)

    administer(address, apply)


def info_of(address, stream=QUEUE, **login):
    return administer(address, lambda js: js.stream_info(stream), **login)


def messages_in(address, stream=QUEUE, **login):
    with suppress(NotFoundError):
        return info_of(address, stream, **login).state.messages
    return 0


def uploads_in(address):
    """The number of objects, whole or not, that hold any data."""
    with suppress(NotFoundError):
        info = administer(address, lambda js: js.stream_info(STORE, subjects_filter="$O.sketchmon.C.>"))
        return len(info.state.subjects or ())
    return 0


def read_all(address, expected):
    """Checks that a collector gets exactly these snapshots, counts none as lost, and leaves nothing behind."""
    with reading(address) as consumer:
        wait_until(lambda: not messages_in(address), "the queue to empty")
        assert sorted(consumer.taken) == sorted(expected)
        assert consumer.lost() == uploads_in(address) == 0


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
            set_queue(address, duplicate_window=0.1)  # so that repeats get past the broker
            for data in [merged(part("stranger"), part("stranger", 1)), *parts[:4]]:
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


# Timeouts


def test_the_greeting_and_the_acknowledgement_may_take_as_long_as_the_timeout(broker):
    # Just over the library's own limit for a greeting, and the first release's for a request.
    with (
        closing(Link(broker, greeting_delay=2.2)) as slow_to_greet,
        closing(Link(broker, acknowledgement_delay=10.2)) as slow_to_acknowledge,
        reading(slow_to_greet.address) as consumer,
        ThreadPoolExecutor() as pool,
    ):
        late = pool.submit(sending(slow_to_acknowledge.address), SMALL)
        assert sending(slow_to_greet.address)(SMALL_TOO) == late.result() == "stored"
        wait_until(lambda: {*consumer.taken} == {SMALL, SMALL_TOO}, "the snapshots")


def test_a_snapshot_that_needs_longer_than_the_timeout_gets_through_a_slow_link_in_chunks(tmp_path):
    address, data = free_address(), busy()
    with (
        nats_server(address, tmp_path, max_payload=8 << 20),
        closing(Link(address, bytes_per_second=len(data) / 1.3)) as link,
    ):
        send = sending(link.address, timeout=1)
        link.hang_at = PUBLISH  # or the link would still deliver the message after the sender has given up
        wait_until(lambda: attempt(send, data) or link.uploaded > CHUNK_BYTES, "a try as one message")
        link.hang_at = None
        insist(send, data)
        assert uploads_in(address) == 1
        with reading(link.address, timeout=1) as consumer:
            wait_until(lambda: data in consumer.taken, "the snapshot")
            assert consumer.lost() == 0


# Repeats


@BOTH_SIZES
@pytest.mark.parametrize("restarts", [False, True], ids=["same sender", "new sender"])
def test_a_retry_after_a_lost_acknowledgement_is_stored_once(broker, data, restarts):
    with closing(Link(broker)) as link:
        send = sending(link.address, timeout=0.5)
        link.lose_answers_after = PUBLISH
        wait_until(lambda: attempt(send, data) or messages_in(broker), "a message whose answer is lost")
        link.lose_answers_after = None
        assert insist(sending(broker) if restarts else send, data) == "duplicate"
    assert messages_in(broker) == 1
    read_all(broker, [data])


def test_different_snapshots_never_share_an_id(broker):
    grown = merged(SMALL, part("other", count=1))
    same_sensor_and_window = part("small", count=2)
    assert [sending(broker)(data) for data in (SMALL, grown, same_sensor_and_window)] == ["stored"] * 3
    assert sending(broker, group="west")(SMALL) == "stored"
    assert sending(broker)(SMALL) == "duplicate"
    assert messages_in(broker) == 4


def test_a_repeat_of_a_snapshot_that_was_read_leaves_no_object(broker):
    sending(broker)(LARGE)
    read_all(broker, [LARGE])
    assert sending(broker)(LARGE) == "duplicate"
    assert uploads_in(broker) == 0


def test_two_messages_for_one_object_are_no_loss(broker):
    set_queue(broker, duplicate_window=0.1)  # so that the broker has forgotten the first by the time of the retry
    with closing(Link(broker)) as link:
        send = sending(link.address, timeout=0.5)
        link.lose_answers_after = PUBLISH
        wait_until(lambda: attempt(send, LARGE) or messages_in(broker) >= 2, "two messages")
    assert uploads_in(broker) == 1
    read_all(broker, [LARGE])


def test_a_slow_collector_keeps_its_claim_on_waiting_messages(broker):
    parts = [LARGE, part("large", 1, 3000)]
    for data in parts:
        sending(broker)(data)

    async def impatient_consumers(js):
        for lane in range(12):
            subject = f"sketchmon.default.{lane}"
            await js.add_consumer(QUEUE, durable_name=f"default-{lane}", filter_subject=subject, ack_wait=1)

    async def deliveries(js):
        # A second reader, such as a collector that is being replaced, would get what the first has let go.
        for consumer in await js.consumers_info(QUEUE):
            if consumer.num_ack_pending:
                with suppress(TimeoutError):
                    yield await (await js.pull_subscribe_bind(consumer.name, QUEUE)).fetch(1, timeout=0.8)

    async def redelivered(js):
        return [messages async for messages in deliveries(js)]

    administer(broker, impatient_consumers)
    began, may_go_on = threading.Event(), threading.Event()
    with reading(broker, before_taking=lambda: (began.set(), may_go_on.wait(PATIENCE_S))) as consumer:
        try:
            assert began.wait(PATIENCE_S)
            assert administer(broker, redelivered) == []
        finally:
            may_go_on.set()
        wait_until(lambda: not messages_in(broker), "the queue to empty")
        assert sorted(consumer.taken) == sorted(parts)


def test_an_object_that_is_gone_or_damaged_is_counted_once_and_blocks_nothing(broker):
    async def spoil(js):
        names = [(await js.get_msg(QUEUE, sequence)).headers["Sketchmon-Object"] for sequence in (1, 2)]
        await (await js.object_store("sketchmon")).delete(names[0])
        await js.purge_stream(STORE, subject=f"$O.sketchmon.C.{names[1]}", keep=1)

    for data in (LARGE_TOO, part("third", count=3000), LARGE):
        sending(broker)(data)
    administer(broker, spoil)
    with reading(broker) as consumer:
        wait_until(lambda: not messages_in(broker), "the queue to empty")
        assert (consumer.taken, consumer.lost(), uploads_in(broker)) == ([LARGE], 2, 0)


# Limits


@pytest.mark.parametrize(
    "limit",
    [{"max_msgs": 1}, {"max_bytes": len(SMALL) + 250}, {"max_msgs_per_subject": 1, "discard_new_per_subject": True}],
    ids=lambda limit: next(iter(limit)),
)
def test_retries_against_a_full_stream_leave_no_objects_and_lose_nothing(broker, limit):
    set_queue(broker, **limit)
    send = sending(broker)
    assert send(SMALL) == "stored"
    for sender in (send, send, sending(broker)):
        refusal = refusal_of(sender, LARGE)
        assert "maximum" in str(refusal)
        assert not refusal.is_final
    assert messages_in(broker, STORE) == 0
    read_all(broker, [SMALL])
    assert send(LARGE) == "stored"
    read_all(broker, [LARGE])


def test_a_stream_at_the_brim_of_max_bytes_drops_nothing(broker):
    send = sending(broker)
    send(SMALL)
    set_queue(broker, max_bytes=2 * info_of(broker).state.bytes - 10)
    assert attempt(send, SMALL_TOO) is None
    read_all(broker, [SMALL])


def test_a_full_object_store_is_waited_for(broker):
    administer(broker, lambda js: js.create_object_store("sketchmon", max_bytes=len(LARGE) * 3 // 2))
    send = sending(broker)
    assert send(LARGE) == "stored"
    assert attempt(send, LARGE_TOO) is None
    assert uploads_in(broker) == 1
    read_all(broker, [LARGE])
    assert send(LARGE_TOO) == "stored"


def test_interrupted_uploads_do_not_pile_up(broker):
    with closing(Link(broker)) as link:
        send = sending(link.address, timeout=0.5)
        link.hang_at = b"HPUB $O.sketchmon.M."  # the description, which follows the chunks
        wait_until(lambda: attempt(send, LARGE) or link.uploaded > 2 * len(LARGE), "two uploads")
        assert uploads_in(broker) == 1
        link.hang_at = None
        insist(send, LARGE)
    read_all(broker, [LARGE])


@pytest.mark.parametrize("limit", ["max_msg_size", "max_bytes"])
def test_a_snapshot_over_the_streams_limit_goes_by_the_object_store(broker, limit):
    set_queue(broker, **{limit: 500})
    assert sending(broker)(SMALL) == "stored"
    read_all(broker, [SMALL])


def test_the_limits_of_an_account_are_heeded(tmp_path):
    address = free_address()
    account = "users: [{user: u, password: p}], limits: {max_payload: 1000}, jetstream: {max_file: 100K, max_mem: 0}"
    with nats_server(address, tmp_path, f"accounts {{A: {{{account}}}}}\nno_auth_user: u"):
        send = sending(address)
        refusal = refusal_of(send, busy())
        assert refusal.is_final
        assert "all the storage that the account has" in str(refusal)
        assert send(SMALL) == "stored"
        read_all(address, [SMALL])


def test_a_snapshot_that_can_never_fit_is_set_aside_and_the_next_is_sent(broker, tmp_path):
    set_queue(broker, max_msg_size=len(SMALL) + 200)
    administer(broker, lambda js: js.create_object_store("sketchmon", max_bytes=len(LARGE) // 2))
    with closing(Sender(configured(fleet={"url": url_of(broker), "spool": tmp_path / "spool"}))) as sender:
        sender.put_bytes(LARGE)
        sender.put_bytes(SMALL)
        assert sender.drain(PATIENCE_S)
    (reason,) = (tmp_path / "spool").rglob("*.reason")
    assert f"cannot take it: its max_bytes is {len(LARGE) // 2}" in reason.read_text()
    read_all(broker, [SMALL])


def test_a_stream_that_takes_no_message_at_all_refuses_for_good(broker):
    set_queue(broker, max_msg_size=50)
    refusal = refusal_of(sending(broker), SMALL)
    assert refusal.is_final
    assert "max_msg_size" in str(refusal)
    assert messages_in(broker, STORE) == 0


def test_missing_permissions_are_named_at_once(tmp_path):
    address = free_address()
    user = '{user: u, password: p, permissions: {publish: {deny: ["sketchmon.west.*", "$O.>"]}}}'
    with nats_server(address, tmp_path, f"authorization {{users: [{user}]}}\nno_auth_user: u"):
        whole_group = refusal_of(sending(address, group="west", timeout="1h"), SMALL)
        only_large_ones = refusal_of(sending(address, timeout="1h"), LARGE)
    assert 'permissions violation for publish to "sketchmon.west.' in str(whole_group)
    assert 'permissions violation for publish to "$o.sketchmon.' in str(only_large_ones)
    assert (whole_group.is_final, only_large_ones.is_final) == (False, True)


# Several servers


@pytest.mark.parametrize(
    "written",
    ["nats://a:1,tls://b,nats://[::1]:3", " nats://a:1 , tls://b, [::1]:3,a:1,", ["nats://a:1", "tls://b", "[::1]:3"]],
)
def test_several_servers_become_one_string(written):
    assert parse_destination(written) == "nats://a:1,tls://b,nats://[::1]:3"


@pytest.mark.parametrize(
    "url", ["http://a,http://b", "http://a/,http://b/", "nats://a,http://b", "nats://a,b:x", "nats://a,me:secret@b"]
)
def test_a_wrong_list_of_servers_is_refused(url):
    with pytest.raises(ConfigError, match=r"fleet\.url") as caught:
        configured(fleet={"url": url})
    assert "secret" not in str(caught.value)


def test_servers_that_are_down_or_hang_are_passed_over_without_waiting_for_the_timeout(broker, tmp_path):
    (tmp_path / "one.sketch").write_bytes(SMALL)
    with socket.create_server(("127.0.0.1", 0)) as silent, closing(Link(broker)) as only_greets:
        only_greets.hang_at = b"$JS.API."
        servers = [free_address(), f"127.0.0.1:{silent.getsockname()[1]}", only_greets.address, broker]
        with reading(*servers, timeout=3600) as consumer:
            (tmp_path / "c.yaml").write_text("fleet: {timeout: 1h}")
            sketchmon("push", url_of(*servers), tmp_path / "one.sketch", "--config", tmp_path / "c.yaml")
            wait_until(lambda: consumer.taken == [SMALL], "the snapshot")


def test_a_server_that_hangs_in_mid_flow_is_left_for_the_next(broker):
    with closing(Link(broker)) as link, reading(link.address, broker, timeout=1) as consumer:
        wait_until(consumer.is_connected, "the consumer")
        link.hang_at = b"CONSUMER.INFO"
        with closing(Link(broker)) as other:
            other.hang_at = PUBLISH
            insist(sending(other.address, broker, timeout=1), LARGE)
        wait_until(lambda: consumer.taken == [LARGE], "the first snapshot")
        quiet = -1
        while quiet != link.uploaded:  # until the consumer has stopped using the link
            quiet = link.uploaded
            time.sleep(1.1)
        sending(broker)(SMALL)
        wait_until(lambda: SMALL in consumer.taken, "the second snapshot")


def test_an_outage_names_every_server():
    addresses = free_address(), free_address()
    refusal = refusal_of(sending(*addresses), SMALL)
    assert not refusal.is_final
    assert all(f"{address}: " in str(refusal) for address in addresses)


def test_a_cluster_loses_nothing_with_the_leader_of_its_stream(tmp_path, monkeypatch):
    monkeypatch.setattr("sketchmon.collector.consumer.ACK_WAIT_S", 2)  # for the messages in hand as it is killed
    parts = [part(sensor, minute, count) for minute in range(4) for sensor, count in (("small", 1), ("large", 3000))]
    with nats_cluster(tmp_path) as nodes:
        send = sending(*nodes, timeout=5)
        for data in parts[:4]:
            insist(send, data)
        first = next(iter(nodes))
        assert [info_of(first, stream).config.num_replicas for stream in (QUEUE, STORE)] == [3, 3]
        leader = info_of(first).cluster.leader
        servers = sorted(nodes, key=lambda address: address != leader)
        may_go_on = threading.Event()
        with (
            reading(*servers, timeout=5, before_taking=lambda: may_go_on.wait(PATIENCE_S)) as consumer,
            closing(
                Sender(configured(fleet={"url": url_of(*servers), "spool": tmp_path / "s", "timeout": 5}))
            ) as sender,
        ):
            wait_until(consumer.is_connected, "the consumer")
            consumers = administer(first, lambda js: js.consumers_info(QUEUE))
            assert [len(each.cluster.replicas) for each in consumers] == [2] * 12  # besides each one's leader
            nodes[leader].kill()
            may_go_on.set()
            for data in parts[4:]:
                sender.put_bytes(data)
            wait_until(lambda: sender.drain(0.5), "the spool to empty", 2 * PATIENCE_S)
            wait_until(lambda: {*consumer.taken} == {*parts}, "every snapshot", 2 * PATIENCE_S)
            assert consumer.lost() == 0


# Logins


def password_login():
    settings = 'authorization {user: "sensör", password: "pass wörd #1"}'
    return settings, {"user": "sensör"}, "password_file", "pass wörd #1\n", "wrong horse\n"


def nkey_login():
    key = Key()
    return f"authorization {{users: [{{nkey: {key.public}}}]}}", {}, "nkey_file", f"{key.seed}\n", Key().seed


def creds_login():
    settings, account = operator_mode()
    return settings, {}, "creds_file", creds_of(account), creds_of(Key(nkeys.PREFIX_BYTE_ACCOUNT))


@pytest.mark.parametrize("login", [password_login, nkey_login, creds_login])
def test_each_login_works_from_a_file_that_is_replaced_and_stays_out_of_the_log(tmp_path, caplog, login):
    server_settings, settings, key, right, wrong = login()
    address, path = free_address(), tmp_path / "login"
    settings[key] = path
    path.write_text(wrong)
    caplog.set_level(logging.DEBUG)
    with nats_server(address, tmp_path, server_settings), reading(address, **settings) as consumer:
        send = sending(address, **settings)
        refusal = refusal_of(send, SMALL)
        assert "Authorization" in str(refusal)
        assert not refusal.is_final
        wait_until(lambda: "Authorization" in caplog.text, "the consumer's complaint")
        parts = []
        for encoding, line_end in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", None)):
            path.write_text(right if line_end else right.rstrip(), encoding, newline=line_end)
            parts.append(part(f"sensor-{len(parts)}", count=3000))
            assert send(parts[-1]) == "stored"
        wait_until(lambda: consumer.taken == parts, "the snapshots")
        path.unlink()
        assert attempt(send, SMALL) is None
    secrets = [line for line in (right + wrong).splitlines() if line]
    assert [secret for secret in secrets if secret in caplog.text + str(refusal)] == []


SEED = Key().seed


@pytest.mark.parametrize(
    ("key", "content", "cause"),
    [
        ("password_file", "\n", "holds no password"),
        ("password_file", None, "cannot read the password: No such file"),
        ("nkey_file", Key().public, "holds no NKey seed of a user"),
        ("nkey_file", Key(nkeys.PREFIX_BYTE_ACCOUNT).seed, "holds no NKey seed of a user"),
        ("nkey_file", SEED[:9] + "AB"[SEED[9] == "A"] + SEED[10:], "checksum is wrong"),
        ("nkey_file", creds_of(Key()), 'name it as "creds_file"'),
        ("creds_file", SEED, 'name a seed alone as "nkey_file"'),
        ("creds_file", creds_of(Key()).partition("Keep")[0], "holds no NKey seed of a user"),
    ],
    ids=range(8),
)
def test_a_wrong_login_file_is_refused_before_connecting(tmp_path, key, content, cause):
    path = tmp_path / "login"
    if content:
        path.write_text(content)
    with pytest.raises(ConfigError, match=cause) as caught:
        sending(free_address(), **{key: path}, user="u" if key == "password_file" else None)
    assert str(caught.value).startswith(f"{path}: ")
    assert SEED[10:] not in str(caught.value)


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        ("{user: u}", 'fleet.user: needs "password_file"'),
        ("{password_file: p}", 'fleet.password_file: needs "user"'),
        ("{token_file: t, creds_file: c}", 'fleet.creds_file: cannot be used with "token_file"'),
        ("{collector: {nats: {nkey_file: n, creds_file: c}}}", 'nats.creds_file: cannot be used with "nkey_file"'),
        ("{url: 'https://top', nkey_file: n}", 'fleet.nkey_file: is only for a "url" of NATS'),
        ("{creds_file: c, collector: {nats: {url: 'nats://a'}}}", 'put it under "collector.nats"'),
    ],
)
def test_conflicting_or_misplaced_logins_are_refused(fleet, message):
    with pytest.raises(ConfigError, match=message):
        Config.from_yaml(f"fleet: {fleet}")


# Other releases


def test_objects_are_those_that_the_library_writes_and_reads(broker):
    """Sensors and collectors of the first release use its `put`, `get` and `delete`, and send no id."""

    async def read_and_publish(js):
        objects = await js.object_store("sketchmon")
        name = (await js.get_msg(QUEUE, 1)).headers["Sketchmon-Object"]
        data = (await asyncio.wait_for(objects.get(name), PATIENCE_S)).data
        await objects.delete(name)
        await js.purge_stream(QUEUE)
        options = nats.js.api.ObjectMetaOptions(max_chunk_size=MAX_PAYLOAD - 512)
        await objects.put("old", LARGE_TOO, nats.js.api.ObjectMeta(name="old", options=options))
        await js.publish("sketchmon.default.0", headers={"Sketchmon-Object": "old"})
        await js.publish("sketchmon.default.1", SMALL)
        return data

    sending(broker)(LARGE)
    assert administer(broker, read_and_publish) == LARGE
    read_all(broker, [LARGE_TOO, SMALL])


def test_servers_can_be_a_yaml_list():
    config = Config.from_yaml("fleet:\n  url:\n    - nats://a:4222\n    - nats://b:4222")
    assert config.fleet.url == "nats://a:4222,nats://b:4222"
    with pytest.raises(ConfigError, match=r"fleet\.url"):
        Config.from_yaml("fleet: {url: ['nats://a:4222', {b: 1}]}")
