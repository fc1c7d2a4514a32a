"""What a flood or scan rule tells an incident of its attack."""

from collections.abc import Callable
from typing import Protocol

from sketchmon.alerts.condition import Breach
from sketchmon.alerts.explain import Wording
from sketchmon.config.rules import RuleSettings
from sketchmon.windows.alert import Alert, changed

Span = tuple[int, int]  # the start and the end of what a check looked at, in nanoseconds
# Brings an incident's alert up to date with one check. It makes all earlier ones needless, and any thread may call it.
Renewal = Callable[[Alert, Span], Alert]


class Finding(Protocol):
    """An attack that was seen in one check. Its incident uses `deferred` if it can, and otherwise `complete`."""

    @property
    def breach(self) -> Breach:
        """How it breaks its rule."""

    def complete(self, alert: Alert) -> Alert:
        """Adds what is known of the attack to its new or renewed alert."""

    def deferred(self, alert: Alert) -> Renewal | None:
        """The same as a Renewal, or None if it cannot wait. `alert` may lack what earlier renewals would have added."""


def renewed(alert: Alert, settings: RuleSettings, breach: Breach, span_ns: Span) -> Alert:
    """The alert with the figures of a later check."""
    value, lower, upper = figure = breach.reading.figure
    summary = Wording(settings, breach).summary(figure)
    return changed(
        alert, value=value, lower=lower, upper=upper, threshold=breach.threshold, summary=summary, window_ns=span_ns
    )
