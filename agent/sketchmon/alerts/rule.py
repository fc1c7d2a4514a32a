"""A rule in force, with its incidents."""

import math
from collections import deque
from collections.abc import Callable
from functools import lru_cache

from sketchmon.alerts._open_incident import OpenIncident
from sketchmon.alerts.condition import Breach, Condition
from sketchmon.alerts.readings import WindowFigure
from sketchmon.config import Config
from sketchmon.config.rules import DEFAULT_RULES, PLAIN_SCAN_THRESHOLDS, RuleSettings, judges_conversations
from sketchmon.config.window import nanoseconds
from sketchmon.flows.dimensions import find_dimension
from sketchmon.flows.networks import NetworkMap, Prefix
from sketchmon.flows.text import PROTOCOL_NUMBERS
from sketchmon.monitors.readings import Reading
from sketchmon.windows.alert import Alert
from sketchmon.windows.second_summaries import Rate
from streamsketch import Figure

_parsed = lru_cache(4096)(Prefix.parse)


class Rule:
    """One rule's settings and condition, and the state that lasts from one of its checks to the next."""

    def __init__(self, name: str, settings: RuleSettings, config: Config, inside: NetworkMap) -> None:
        self.name, self.settings = name, settings
        self.condition = Condition(settings, config, inside)
        self.judges_conversations = judges_conversations(name, settings, config.monitors_in_effect)
        # Whether a sensor checks it against each second's rates, and not against conversations or windows.
        self.reads_seconds = settings.kind.per_second and not self.judges_conversations
        self.for_ns, self.keep_ns = nanoseconds(settings.for_ or 0), nanoseconds(settings.keep_firing_for or 0)
        self.least_of_all_traffic = self._least_of_all_traffic()
        self.window_figure = WindowFigure(settings, self.least_of_all_traffic)
        self.incidents: dict[str, OpenIncident] = {}  # changed only by `open`, `close` and `replace_incidents`
        self.lasting_until_ns: float = math.inf  # no incident can end before this
        self.on_change: Callable[[], object] = tuple  # called when an incident has come or gone
        self._places: dict[Prefix, str] | None = None
        self.checked_ns: int | None = None
        self.ended: deque[Alert] = deque(maxlen=config.alerts.max_active)  # the latest alerts that were resolved
        self.is_resuming = False  # its incidents are from before a restart, and it has seen no traffic since
        self.patience_ns = 0  # for which packets may still come for a second that it has checked
        self._custom_fields = ",".join(config.monitors.custom_dimensions.get(settings.dimension or "", ()))
        self.rate = Rate(
            find_dimension(settings.dimension, config.monitors.custom_dimensions) if settings.dimension else None,
            PROTOCOL_NUMBERS.get(settings.protocol or ""),
            settings.direction,
        )

    def open(self, key: str, incident: OpenIncident) -> None:
        """Adds an incident."""
        self.incidents[key] = incident
        self._note_change()

    def close(self, key: str) -> None:
        """Forgets an incident."""
        del self.incidents[key]
        self._note_change()

    def replace_incidents(self, incidents: dict[str, OpenIncident]) -> None:
        """Forgets all its incidents, and goes on with these."""
        self.incidents, self.lasting_until_ns = incidents, -math.inf
        self._note_change()

    def _note_change(self) -> None:
        self._places = None
        self.on_change()

    @property
    def places(self) -> dict[Prefix, str]:
        """For a flood or scan rule, the key of the incident of each victim or scanner. The key begins with that one."""
        if self._places is None:
            self._places = {_parsed(key.partition(" ")[0]): key for key in self.incidents}
        return self._places

    @property
    def firing(self) -> list[Alert]:
        """The alerts of its incidents that have lasted long enough to have one, also if the rule is silent."""
        return [alert for incident in self.incidents.values() if (alert := incident.alert)]

    @property
    def is_firing(self) -> bool:
        """Whether `firing` has any."""
        return bool(self.incidents) and any(incident.stated for incident in self.incidents.values())

    def as_before(self, key: str) -> Breach | None:
        """The breach that an incident's alert already states, for an attack that goes on in another form."""
        if not (alert := self.incidents[key].alert):
            return None
        reading = Reading(key, Figure(alert.value, alert.lower, alert.upper), alert.source, alert.destination)
        return Breach(reading, alert.threshold, alert.network)

    def _least_of_all_traffic(self) -> float:
        """The least figure of interest when a rule is checked on all traffic, without knowing what was answered.

        The default scan rules then need a higher threshold, since ordinary clients' connections count too.
        """
        is_default = self.name in PLAIN_SCAN_THRESHOLDS and self.settings.above == DEFAULT_RULES[self.name].above
        return PLAIN_SCAN_THRESHOLDS[self.name] if is_default and not self.settings.networks else self.condition.least

    @property
    def watches(self) -> str:
        """Equal for two rules whose incidents and baselines are about the same thing. State files hold it."""
        settings = self.settings
        parts = settings.figure, settings.dimension, self._custom_fields, settings.protocol, settings.direction
        return " ".join(part or "-" for part in parts)
