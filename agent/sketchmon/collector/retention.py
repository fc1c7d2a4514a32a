"""Rolls windows up into hours and days, and lets each take the place of what has expired below it."""

from collections.abc import Callable, Container, Iterator
from functools import partial

from sketchmon.collector.bucket import Bucket, joined_alerts
from sketchmon.collector.store import Store
from sketchmon.config.fleet import CollectorSettings
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import SUFFIX, name_prefix


def chores(
    store: Store, settings: CollectorSettings, open_windows: Container[Bucket], now: float
) -> Iterator[Callable[[], object]]:
    """Short steps, between which the store may change: each is chosen just before it runs, the finest first."""
    retention = settings.retention
    for bucket in [member for top in store.tops() for member in reversed(list(top.family()))]:
        is_stored = store.buckets.get((bucket.level, *bucket.span)) is bucket
        if not is_stored or any(member in open_windows for member in bucket.family()):
            continue
        age = now - bucket.changed
        if not bucket.parent and age > retention.days:
            yield partial(store.remove, bucket)
        elif bucket.level == "windows":
            if age > retention.sensors and bucket.source_count > 1 and not bucket.damaged:
                yield partial(_condense, store, bucket)
        elif age > (retention.windows if bucket.level == "hours" else retention.hours) and (
            bucket.children or bucket.source_count > 1
        ):
            yield partial(_condense, store, bucket)
        elif age > settings.roll_up_after and bucket.merged_signature != bucket.signature:
            yield partial(store.total, bucket)


def _condense(store: Store, bucket: Bucket) -> None:
    """One source takes the place of all in and below a bucket. Until they are gone, it is known to hold them."""
    window = store.total(bucket)
    if window is None or (bucket.level == "windows" and bucket.damaged):
        return
    if bucket.children:
        bucket.missing = frozenset().union(*(member.missing for member in bucket.family()))
        bucket.remember(*joined_alerts([bucket]))
        bucket.save()
    name = f"{name_prefix(bucket.start_ns, window.sensors)}{bucket.signature:016x}{SUFFIX}"
    store.write_source(bucket, name, snapshot.encode(window))
    store.keep_only(bucket, name)
    if bucket.level == "windows":
        store.drop_merge(bucket)
