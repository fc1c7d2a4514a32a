"""An incident while it lasts, with an alert whose latest figures are put into words only when it is read."""

from typing import Protocol

from sketchmon.alerts import explain
from sketchmon.alerts.condition import Breach
from sketchmon.alerts.memory import Incident
from sketchmon.config.rules import RuleSettings
from sketchmon.windows.alert import Alert, changed

Span = tuple[int, int]  # the start and the end of what a check looked at, in nanoseconds


class Renewal(Protocol):
    """What one check has to say of an attack."""

    @property
    def breach(self) -> Breach:
        """How it breaks its rule."""

    def complete(self, alert: Alert) -> Alert:
        """Adds what is known of the attack to its new or renewed alert."""


class Finding(Renewal, Protocol):
    """An attack that was seen in one check, for the incident that it belongs to."""

    def deferred(self, alert: Alert) -> Renewal | None:
        """A form of it that need not be applied to the incident's alert if a later one comes first, if it has one.

        `alert` may lack what earlier ones, deferred in the same way, would have added.
        """


class OpenIncident:
    """A key for which a rule is true, or was a short while ago.

    An attack is found again every few seconds, and its alert is mostly read once a window. So the latest finding waits
    here, and `alert` applies it. Reading changes nothing, so any thread may read while one checks the rules.
    """

    __slots__ = ("_stated", "_waiting", "first_true_ns", "last_true_ns")

    def __init__(self, first_true_ns: int, last_true_ns: int, alert: Alert | None = None) -> None:
        self.first_true_ns, self.last_true_ns, self._stated = first_true_ns, last_true_ns, alert
        self._waiting: tuple[RuleSettings, Renewal, Span] | None = None

    @property
    def is_firing(self) -> bool:
        """Whether it has lasted long enough to have an alert."""
        return self._stated is not None

    @property
    def alert(self) -> Alert | None:
        """With the figures of the last check that found the rule true."""
        waiting = self._waiting
        stated = self._stated
        if stated is None or waiting is None:
            return stated
        settings, renewal, span_ns = waiting
        return renewal.complete(renewed(stated, settings, renewal.breach, span_ns))

    @alert.setter
    def alert(self, alert: Alert | None) -> None:
        self._stated = alert  # first, so that another thread never reads figures that are older than the waiting ones
        self._waiting = None

    def renew_later(self, settings: RuleSettings, finding: Finding, span_ns: Span) -> bool:
        """Notes that the rule was true again. Returns False, and does nothing, if that cannot wait."""
        if self._stated is None or span_ns[1] < self.first_true_ns or not (renewal := finding.deferred(self._stated)):
            return False
        self.last_true_ns, self._waiting = span_ns[1], (settings, renewal, span_ns)
        return True

    def settle(self) -> None:
        """Applies the waiting finding for good, before the alert is read several times."""
        if self._waiting:
            self.alert = self.alert

    def saved(self) -> Incident:
        """A copy, which later checks do not change."""
        return Incident(self.first_true_ns, self.last_true_ns, self.alert)


def renewed(alert: Alert, settings: RuleSettings, breach: Breach, span_ns: Span) -> Alert:
    """The alert with the figures of a later check."""
    value, lower, upper = breach.reading.figure
    summary = explain.summary(settings, breach)
    return changed(
        alert, value=value, lower=lower, upper=upper, threshold=breach.threshold, summary=summary, window_ns=span_ns
    )
