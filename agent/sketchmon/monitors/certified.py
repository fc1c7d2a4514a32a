"""Counters whose bounds hold for any traffic, even that of someone who knows the seed."""

import math
from collections.abc import Iterable
from functools import lru_cache

from sketchmon.config.fields import ADDRESS_FIELDS, PORT_FIELDS
from sketchmon.config.monitors import CertifiedSettings
from sketchmon.errors import ConfigError
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.key_ranges import IPV6, PORT_SPACES, Space, spaces_of, split
from sketchmon.monitors.monitor import Json, Monitor
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import WEIGHTS, Weight
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import CRPrecis, ExpanderFrequency, SketchError, SparsityTester

Counters = CRPrecis | ExpanderFrequency


class CertifiedMonitor(Monitor):
    """Only keeps the counters; CertifiedAnswers asks them."""

    def __init__(self, settings: CertifiedSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.settings = settings
        self.counters: dict[str, dict[Weight, dict[Space, Counters]]] = {
            name: {
                weight: {
                    space: _counters(settings, space, f"certified/{name}/{weight}/{space.name}", store)
                    for space in spaces_of(name)
                }
                for weight in WEIGHTS
                if weight in settings.weights
            }
            for name in (*ADDRESS_FIELDS, *PORT_FIELDS)
            if name in settings.dimensions
        }
        self.testers = {
            name: {
                space: store.exact_sketch(
                    f"certified/{name}/senders/{space.name}", SparsityTester, capacity=settings.senders, bits=space.bits
                )
                for space in spaces_of(name)
            }
            for name in self.counters
            if name in ADDRESS_FIELDS and settings.senders
        }

    def update(self, updates: FlowUpdates) -> None:
        for name, by_weight in self.counters.items():
            for space, keys, rows in split(updates, name):
                for weight, sketches in by_weight.items():
                    sketches[space].update(keys, getattr(updates, weight)[rows])
                if name in self.testers:
                    self.testers[name][space].update(keys, updates.packets[rows])

    def answers(self) -> Iterable[str]:
        weights = (f"certified.{name}.{weight}" for name, by_weight in self.counters.items() for weight in by_weight)
        return [*weights, *(f"certified.{name}.senders" for name in self.testers)]


def _counters(settings: CertifiedSettings, space: Space, name: str, store: SketchStore) -> Counters:
    if space in PORT_SPACES:  # few enough to count exactly
        return store.exact_sketch(name, CRPrecis, bits=space.bits, exact_bits=space.bits)
    setting, error = ("ipv6_error", settings.ipv6_error) if space == IPV6 else ("error", settings.error)
    if settings.method == "expander":
        return store.exact_sketch(name, ExpanderFrequency, resolution=math.ceil(1 / error), bits=space.bits)
    try:
        return store.exact_sketch(name, CRPrecis, **_precis_parameters(error, space.bits))
    except SketchError as refusal:
        raise ConfigError(f"monitors.certified.{setting}: {refusal}") from None


@lru_cache(maxsize=16)
def _precis_parameters(error: float, bits: int) -> Json:
    return CRPrecis.for_error(error, bits=bits).parameters
