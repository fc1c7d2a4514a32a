"""Sends alerts to Alertmanager and to webhooks, for an agent and a collector alike. See docs/alert-delivery.md."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS, nanoseconds
from sketchmon.logs import logger
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.outputs.alert_payloads import Notice, for_alertmanager, for_webhook
from sketchmon.outputs.outbox import Outbox
from sketchmon.outputs.publisher import Publisher
from sketchmon.windows.alert import Alert

if TYPE_CHECKING:
    from sketchmon.outputs.endpoint import Endpoint

MAX_BACKOFF_S = 30.0
CLOSE_TIMEOUT_S = 3.0
VALID_FOR_RESENDS = 4  # a firing alert outlives three lost resends
REPEAT_RESOLVED_NS, MAX_RESOLVED = 300 * SECOND_NS, 1000

SENT = Metric("sketchmon_output_sent_total", "Requests with alerts that a receiver accepted.")


class _Letter(NamedTuple):
    body: Callable[[], object]  # made anew for each attempt, so that its times are fresh
    posted: float | None  # None for a resend, which is tried once, since the next will come


class _Receiver:
    def __init__(self, name: str, endpoint: "Endpoint") -> None:
        self.endpoint, self.sent = endpoint, 0
        self.outbox = Outbox(name, self._deliver, endpoint.settings.queue_size)
        self.closing = threading.Event()
        self.retired = False
        self._failure: str | None = None

    def _deliver(self, letter: _Letter) -> None:
        from sketchmon.net.backoff import Backoff
        from sketchmon.outputs.endpoint import PostError

        backoff = Backoff(longest_s=MAX_BACKOFF_S)
        while not self.retired:
            last_chance = self.closing.is_set()
            try:
                if body := letter.body():
                    self.endpoint.post(body)
                    self.sent += 1
                    self._note(None)
                return
            except PostError as error:
                self.outbox.failures += 1
                self._note(str(error))
                self.retired |= last_chance and not error.final
                if letter.posted is None:
                    return
                if error.final or time.monotonic() - letter.posted >= self.endpoint.settings.retry_for:
                    break
            self.closing.wait(backoff.next_delay())
        self.outbox.dropped += letter.posted is not None

    def _note(self, failure: str | None) -> None:
        """An outage takes two lines of the log, however long it is."""
        if failure != self._failure:
            log = logger(__name__).warning if failure else logger(__name__).info
            log("%s: %s", self.outbox.name, failure or "takes alerts again")
        self._failure = failure


class Delivery:
    """Listens to a publisher. Each receiver has its own queue and thread, so none waits for another.

    Call `close` at the end, and put `samples` among the metrics. It starts nothing until there is an alert to send.
    """

    def __init__(self, config: Config, publisher: Publisher) -> None:
        """Raises ConfigError if a token or CA file cannot be used."""
        self.is_replaying = False
        self._publisher = publisher
        self._peers: dict[str, _Receiver] = {}
        self._webhooks: dict[str, _Receiver] = {}
        self._firing: dict[tuple[str, str], Notice] = {}
        self._resolved: dict[tuple[str, str], Notice] = {}
        self._changed = threading.Condition()
        self._resender: threading.Thread | None = None
        self._resend = _Letter(self._present_state, None)
        self.prepare(config)()
        publisher.alert_listeners.append(self._take)

    @staticmethod
    def check(config: Config) -> None:
        """Raises what making one would, but creates and starts nothing."""
        _endpoints(config)

    def prepare(self, config: Config) -> Callable[[], None]:
        """Raises if the settings cannot be used; otherwise returns the function that puts them into effect."""
        peers, webhooks = _endpoints(config)

        def apply() -> None:
            with self._changed:
                self._config = config
                self._peers, self._webhooks = _renewed(self._peers, peers), _renewed(self._webhooks, webhooks)
                self._changed.notify_all()
                self._keep_resending()

        return apply

    def resume(self, alerts: Iterable[Alert]) -> None:
        """Keep up alerts that were sent before a restart, and send their ends, without announcing them again."""
        with self._changed:
            for alert in alerts:
                if not alert.explained_by:
                    notice = Notice(alert, self._config.sensor, time.time_ns())
                    self._firing.setdefault((alert.rule, alert.key), notice)
            self._keep_resending()

    def samples(self) -> Iterator[Sample]:
        for receiver in self._receivers:
            yield from receiver.outbox.samples()
            yield SENT(receiver.sent, output=receiver.outbox.name)

    def drain(self) -> None:
        """Wait for the receivers that are making progress."""
        for receiver in self._receivers:
            receiver.outbox.drain()

    def close(self) -> None:
        """What is queued gets one more attempt. Firing alerts are left to lapse, so a restart does not resolve them."""
        with self._changed:
            receivers = self._receivers
            self._firing.clear()
            self._resolved.clear()
            self._changed.notify_all()
        for receiver in receivers:
            receiver.closing.set()
        deadline = time.monotonic() + CLOSE_TIMEOUT_S
        for receiver in receivers:
            dropped = receiver.outbox.dropped
            if not receiver.outbox.drain(math.inf, deadline) or receiver.outbox.dropped > dropped:
                logger(__name__).warning("%s: stopping with alerts not delivered", receiver.outbox.name)
            receiver.retired = True

    @property
    def _receivers(self) -> list[_Receiver]:
        return [*self._peers.values(), *self._webhooks.values()]

    def _take(self, alert: Alert) -> None:
        identity, now_ns = (alert.rule, alert.key), time.time_ns()
        with self._changed:
            if alert.state == "resolved":
                if (began := self._firing.pop(identity, None)) is None:
                    return
                notice = self._resolved[identity] = began._replace(alert=alert, ended_ns=now_ns)
                if len(self._resolved) > MAX_RESOLVED:
                    del self._resolved[next(iter(self._resolved))]
            elif alert.explained_by or (self.is_replaying and not self._config.alerts.send_in_replay):
                return
            else:
                self._resolved.pop(identity, None)  # repeating it would end the new incident
                notice = self._firing[identity] = Notice(alert, self._config.sensor, now_ns)
            self._keep_resending()
        for receivers, body in (
            (self._peers, lambda: self._batch([notice])),
            (self._webhooks, lambda: for_webhook(notice)),
        ):
            for receiver in receivers.values():
                receiver.outbox.put(_Letter(body, time.monotonic()), wait=self.is_replaying)

    def _keep_resending(self) -> None:
        if self._resender is None and self._has_resends():
            self._resender = threading.Thread(target=self._resend_regularly, name="sketchmon-resend", daemon=True)
            self._resender.start()

    def _has_resends(self) -> bool:
        oldest_ns = time.time_ns() - REPEAT_RESOLVED_NS
        while self._resolved and (next(iter(self._resolved.values())).ended_ns or 0) < oldest_ns:
            del self._resolved[next(iter(self._resolved))]
        return bool(self._peers and (self._firing or self._resolved))

    def _resend_regularly(self) -> None:
        """Alertmanager forgets its alerts when it restarts, and ends those that it no longer hears of."""
        with self._changed:
            while self._has_resends():
                self._changed.wait(self._config.alerts.alertmanager.resend_interval)
                for peer in self._peers.values():
                    if self._resend not in peer.outbox:
                        peer.outbox.put(self._resend)
            self._resender = None

    def _present_state(self) -> object:
        latest = {(alert.rule, alert.key): alert for alert in self._publisher.active_alerts}
        with self._changed:
            firing = [notice._replace(alert=latest.get(key, notice.alert)) for key, notice in self._firing.items()]
            notices = [*firing, *self._resolved.values()]
        return self._batch(notices)

    def _batch(self, notices: list[Notice]) -> object:
        lifetime_ns = VALID_FOR_RESENDS * nanoseconds(self._config.alerts.alertmanager.resend_interval)
        return [for_alertmanager(notice, time.time_ns() + lifetime_ns) for notice in notices]


def _endpoints(config: Config) -> tuple[dict[str, "Endpoint"], dict[str, "Endpoint"]]:
    """Of the Alertmanager peers and of the webhooks, by their names in metrics and in the log."""
    manager, webhooks = config.alerts.alertmanager, config.alerts.webhooks
    if not manager.urls and not webhooks:
        return {}, {}
    from sketchmon.outputs.endpoint import Endpoint

    peers: dict[str, Endpoint] = {}
    for index, url in enumerate(manager.urls):
        endpoint = Endpoint(url, manager, "alerts.alertmanager", "/api/v2/alerts")
        name = f"alertmanager/{endpoint.place}"
        peers[f"{name}/{index}" if name in peers else name] = endpoint
    return peers, {
        f"webhook/{name}": Endpoint(webhook.url, webhook, f"alerts.webhooks.{name}")
        for name, webhook in webhooks.items()
    }


def _renewed(receivers: dict[str, _Receiver], endpoints: dict[str, "Endpoint"]) -> dict[str, _Receiver]:
    """A receiver that keeps its name keeps its queue and its counters."""
    for name, receiver in receivers.items():
        if name in endpoints:
            receiver.endpoint, receiver.outbox.capacity = endpoints[name], endpoints[name].settings.queue_size
        else:
            receiver.retired = True
            receiver.closing.set()
    return {name: receivers.get(name) or _Receiver(name, endpoint) for name, endpoint in endpoints.items()}
