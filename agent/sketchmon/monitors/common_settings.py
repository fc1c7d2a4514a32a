"""The settings under which two differently made windows can be merged."""

from collections.abc import Collection
from typing import Any

from msgspec.structs import asdict, replace

from sketchmon.config.convert import convert
from sketchmon.config.fields import BUILT_IN_DIMENSIONS
from sketchmon.config.monitors import DimensionMonitorSettings, MonitorSection, MonitorSettings
from sketchmon.errors import ConfigError
from sketchmon.monitors.monitor_set import SketchSettings


def common_settings(ours: SketchSettings, theirs: SketchSettings) -> SketchSettings:
    """What both have, at the coarser accuracy. Whether the sketches really merge is found out by trying."""
    first, second = ours.monitors, theirs.monitors
    custom = {
        name: fields for name, fields in first.custom_dimensions.items() if fields == second.custom_dimensions.get(name)
    }
    unshared = (first.custom_dimensions.keys() | second.custom_dimensions.keys()) - custom.keys()
    our_sections, their_sections = _spelt_out(first), _spelt_out(second)
    sections: dict[str, Any] = {
        name: _common_section(section, their_sections[name], unshared) for name, section in our_sections.items()
    }
    dimensions = tuple(name for name in BUILT_IN_DIMENSIONS if name in first.dimensions and name in second.dimensions)
    return SketchSettings(
        seed=min(ours.seed, theirs.seed),  # as `Sketch.aligned_with` chooses
        model=ours.model if ours.model == theirs.model else "insertion",
        monitors=MonitorSettings(dimensions=dimensions, custom_dimensions=custom, **sections),
    )


def with_reduced(settings: SketchSettings, monitor: str) -> SketchSettings:
    """The same, but that one monitor keeps less, or is off."""
    section = settings.monitors.sections()[monitor]
    return replace(settings, monitors=replace(settings.monitors, **{monitor: section.reduced()}))


def with_shared_monitors(settings: SketchSettings, other: SketchSettings) -> SketchSettings:
    """The same, but that every monitor which is off in `other` is off."""
    sections = other.monitors.sections()
    unused = {name: type(section)(enabled=False) for name, section in sections.items() if not section.enabled}
    return replace(settings, monitors=replace(settings.monitors, **unused))


def _spelt_out(settings: MonitorSettings) -> dict[str, MonitorSection]:
    """Each monitor's section, with its dimensions listed where they were left to `monitors.dimensions`."""
    sections = settings.sections()
    for name, section in sections.items():
        if isinstance(section, DimensionMonitorSettings):
            sections[name] = replace(section, dimensions=settings.dimensions_of(section))
    return sections


def _common_section(ours: MonitorSection, theirs: MonitorSection, unshared: Collection[str]) -> MonitorSection:
    while ours.enabled and theirs.enabled:
        try:
            values = {
                name: _common_value(value, getattr(theirs, name), unshared) for name, value in asdict(ours).items()
            }
            return convert(values, type(ours))
        except ConfigError:  # two methods, or a list of which nothing is left
            reduced = ours.reduced(), theirs.reduced()
            if not any(section.enabled for section in reduced):
                break
            # One that is as plain as it can be waits for the other.
            ours, theirs = (new if new.enabled else old for new, old in zip(reduced, (ours, theirs), strict=True))
    return type(ours)(enabled=False)


def _common_value(ours: Any, theirs: Any, unshared: Collection[str]) -> object:
    """By the rule that `MonitorSection` states. `unshared` are dimensions that the two do not define alike."""
    if isinstance(ours, tuple):
        return sorted(set(ours).intersection(theirs).difference(unshared))
    if isinstance(ours, float) or isinstance(theirs, float):
        return max(ours, theirs)
    if isinstance(ours, int):  # also yes and no
        return min(ours, theirs)
    if ours != theirs:
        raise ConfigError(f"{ours} and {theirs} have nothing in common")
    return ours
