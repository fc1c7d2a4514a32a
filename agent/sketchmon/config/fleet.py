"""The `fleet` section: where snapshots are sent, and how a collector takes them."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from sketchmon.config.security import ClientSecurity, FileName, ServerSecurity
from sketchmon.config.values import Count, Duration, Listen, ParsedBy, Section, SettingError, Size

NATS_SCHEMES = ("nats", "tls")
LANES = 12  # that a group's windows take in turn; 1, 2, 3, 4, 6 or 12 collectors share them evenly
HOUR, DAY = 3600.0, 86400.0


def parse_destination(value: object) -> str:
    """The message never shows the URL, in case it holds a secret."""
    url = str(value).strip()
    try:
        parts = urlsplit(url)
        has_place = (parts.hostname or "").encode("idna") and parts.port != 0 and re.fullmatch(r"[!-~]+", url)
    except ValueError:
        has_place = None
    if not has_place or parts.scheme not in ("http", "https", *NATS_SCHEMES) or parts.query or parts.fragment:
        raise ValueError('expected a URL such as "https://collector:9300" or "nats://broker:4222"')
    if parts.username is not None:
        raise ValueError('must not hold a name or a password; use "token_file"')
    return url


Destination = Annotated[str, ParsedBy(parse_destination)]
Group = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z", description="up to 64 letters, digits, _ and -")]
Interval = Annotated[Duration, Meta(gt=0)]


class RetentionSettings(Section, frozen=True, kw_only=True):
    """Each counts from the last arrival, not from the time of the traffic, so that old captures are kept too."""

    sensors: Interval = 6 * HOUR  # each sensor's own snapshots
    windows: Interval = 2 * DAY
    hours: Interval = 30 * DAY
    days: Interval = 400 * DAY

    def __post_init__(self) -> None:
        for finer, coarser in (("windows", "hours"), ("hours", "days")):
            if getattr(self, finer) > getattr(self, coarser):
                raise SettingError(finer, f'must not be longer than "{coarser}"')


class NatsSettings(ClientSecurity, frozen=True, kw_only=True):
    url: Destination | None = None
    groups: Annotated[tuple[Group, ...], Meta(min_length=1, max_length=64)] = ("default",)
    members: Annotated[Count, Meta(ge=1, le=LANES)] = 1  # collectors that share these groups
    member: Annotated[Count, Meta(ge=1)] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.url and urlsplit(self.url).scheme not in NATS_SCHEMES:
            raise SettingError("url", "must begin with nats:// or tls://")
        if self.member > self.members:
            raise SettingError("member", f'must be at most "members", which is {self.members}')


class CollectorSettings(ServerSecurity, frozen=True, kw_only=True):
    listen: Listen = "127.0.0.1:9300"
    store: FileName | None = None
    allow_unauthenticated: bool = False
    sensors: Annotated[tuple[Annotated[str, Meta(min_length=1)], ...], Meta(max_length=100_000)] = ()
    grace: Annotated[Interval, Meta(le=DAY)] = 5.0
    forget_after: Interval = HOUR
    roll_up_after: Interval = 300.0
    retention: RetentionSettings = RetentionSettings()
    max_body_size: Annotated[Size, Meta(ge=1024, le=256 << 20)] = 256 << 20
    max_expanded_size: Annotated[Size, Meta(ge=1024, le=1 << 30)] = 512 << 20
    max_sensors: Annotated[Count, Meta(ge=1, le=100_000)] = 10_000
    max_open_windows: Annotated[Count, Meta(ge=1)] = 10_000
    max_windows: Annotated[Count, Meta(ge=1)] = 50_000
    nats: NatsSettings = NatsSettings()


class FleetSettings(ClientSecurity, frozen=True, kw_only=True):
    url: Destination | None = None  # where an agent sends, and where a collector forwards
    group: Group = "default"
    spool: FileName | None = None
    spool_size: Annotated[Size, Meta(ge=1024)] = 1 << 30
    timeout: Annotated[Interval, Meta(le=HOUR)] = 60.0
    collector: CollectorSettings = CollectorSettings()
