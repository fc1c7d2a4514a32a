"""Rolls windows up into hours and days, and lets each take the place of what has expired below it."""

from collections.abc import Callable, Container, Iterator
from functools import partial

from sketchmon.collector.period import Period, joined_alerts
from sketchmon.collector.store import Store
from sketchmon.config.fleet import CollectorSettings
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import SUFFIX, name_prefix
from sketchmon.snapshots.pruning import Retention


def chores(
    store: Store, settings: CollectorSettings, open_windows: Container[Period], now: float
) -> Iterator[Callable[[], object]]:
    """Short steps, between which the store may change: each is chosen just before it runs, the finest first."""
    kept = settings.retention
    sensors_own = Retention(max_age=kept.sensors)
    below = {"hours": Retention(max_age=kept.windows), "days": Retention(max_age=kept.hours)}
    everything = Retention(max_age=kept.days)
    for period in [member for top in store.tops() for member in reversed(list(top.family()))]:
        is_stored = store.periods.get((period.level, *period.span)) is period
        if not is_stored or any(member in open_windows for member in period.family()):
            continue
        if not period.parent and everything.is_too_old(period.changed, now):
            yield partial(store.remove, period)
        elif period.level == "windows":
            if sensors_own.is_too_old(period.changed, now) and period.file_count > 1 and not period.damaged:
                yield partial(_condense, store, period)
        elif below[period.level].is_too_old(period.changed, now) and (period.children or period.file_count > 1):
            yield partial(_condense, store, period)
        elif now - period.changed > settings.roll_up_after and period.merged_signature != period.signature:
            yield partial(store.total, period)


def _condense(store: Store, period: Period) -> None:
    """One file takes the place of all in and below a period. Until they are gone, it is known to hold them."""
    window = store.total(period)
    if window is None or (period.level == "windows" and period.damaged):
        return
    if period.children:
        period.missing = frozenset().union(*(member.missing for member in period.family()))
        period.remember(*joined_alerts([period]))
        period.save()
    name = f"{name_prefix(period.start_ns, window.sensors)}{period.signature:016x}{SUFFIX}"
    store.write_file(period, name, snapshot.encode(window))
    store.keep_only(period, name)
    if period.level == "windows":
        store.drop_merge(period)
