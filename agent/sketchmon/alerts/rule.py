"""A rule in force, with its incidents."""

from collections import deque

from sketchmon.alerts.condition import Condition
from sketchmon.alerts.memory import Incident
from sketchmon.config import Config
from sketchmon.config.rules import DEFAULT_RULES, PLAIN_SCAN_THRESHOLDS, RuleSettings, judges_conversations
from sketchmon.flows.dimensions import find_dimension
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.text import PROTOCOL_NUMBERS
from sketchmon.windows.alert import Alert
from sketchmon.windows.second_summaries import Rate


class Rule:
    def __init__(self, name: str, settings: RuleSettings, config: Config, inside: NetworkMap) -> None:
        self.name, self.settings = name, settings
        self.condition = Condition(settings, config, inside)
        self.judges_conversations = judges_conversations(name, settings, config.monitors_in_effect)
        self.incidents: dict[str, Incident] = {}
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

    @property
    def firing(self) -> list[Alert]:
        return [incident.alert for incident in self.incidents.values() if incident.alert]

    @property
    def reads_seconds(self) -> bool:
        return self.settings.kind.per_second and not self.judges_conversations

    @property
    def least_of_all_traffic(self) -> float:
        """The least figure of interest where no conversations are judged."""
        is_default = self.name in PLAIN_SCAN_THRESHOLDS and self.settings.above == DEFAULT_RULES[self.name].above
        return PLAIN_SCAN_THRESHOLDS[self.name] if is_default and not self.settings.networks else self.condition.least

    @property
    def watches(self) -> str:
        """Equal for two rules whose incidents and baselines are about the same thing. State files hold it."""
        settings = self.settings
        parts = settings.figure, settings.dimension, self._custom_fields, settings.protocol, settings.direction
        return " ".join(part or "-" for part in parts)
