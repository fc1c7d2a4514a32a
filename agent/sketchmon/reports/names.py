"""AS numbers and countries for the addresses in a report, from MaxMind-format files."""

import functools
import ipaddress
import re
from collections.abc import Iterator

from sketchmon.config.names import NameSettings, open_database
from sketchmon.errors import ConfigError
from sketchmon.monitors.monitor import Json
from sketchmon.reports.lists import key_lists, with_changed_lists
from sketchmon.reports.units import printable

MAX_CACHED_ADDRESSES, MAX_NAME_LENGTH = 4096, 100

# An address or a prefix, alone or in the text of a pair, a flow or a custom dimension.
_ADDRESS = re.compile(r"(?:[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*|\d+\.\d+\.\d+\.\d+)(?:/\d+)?")


class Names:
    def __init__(self, settings: NameSettings) -> None:
        self.failures = 0
        try:
            self._readers = [open_database(path, in_memory=True) for path in settings.databases]
        except ValueError as error:
            raise ConfigError(f"names.databases: {error}") from None
        self._cached = functools.lru_cache(MAX_CACHED_ADDRESSES)(self._look_up)

    def add_to(self, report: Json) -> Json:
        """Gives each figure and alert whose key holds a known address a list of `names`."""
        if self._readers:
            lists = (each.figures for part in (report, *report.get("subsets", ())) for each in key_lists(part))
            for items in (*lists, report["alerts"], report["active_alerts"]):
                for item in items:
                    if names := list(filter(None, map(self._cached, _ADDRESS.findall(item["key"])))):
                        item["names"] = names
        return report

    def _look_up(self, text: str) -> Json | None:
        try:
            network = ipaddress.ip_network(text, strict=False)
        except ValueError:
            return None
        found: Json = {}
        for reader in self._readers:
            if network.version > reader.metadata().ip_version:
                continue
            try:
                record, prefix_length = reader.get_with_prefix_len(network.network_address)
            except Exception:  # damage that the check at the start did not reach
                self.failures += 1
                continue
            if isinstance(record, dict) and prefix_length <= network.prefixlen:  # or it names only part of the prefix
                found = dict(_fields(record)) | found
        return {"address": text, **found} if found else None


def _fields(record: Json) -> Iterator[tuple[str, int | str]]:
    if type(number := record.get("autonomous_system_number")) is int:
        yield "asn", number
    if isinstance(organization := record.get("autonomous_system_organization"), str):
        yield "organization", organization[:MAX_NAME_LENGTH]
    for place in (record.get("country"), record.get("registered_country")):
        if isinstance(place, dict) and isinstance(code := place.get("iso_code"), str):
            yield "country", code[:MAX_NAME_LENGTH]
            return


def names_text(names: list[Json]) -> str:
    """Such as "AS64500 NL"."""
    words = ([f"AS{name['asn']}" if "asn" in name else "", name.get("country", "")] for name in names)
    return printable(", ".join(" ".join(filter(None, each)) for each in words))


def with_names_in_keys(report: Json) -> Json:
    """For outputs that print only a key's text."""

    def named(item: Json, field: str) -> Json:
        return item | {field: f"{item[field]} [{names_text(item['names'])}]"} if "names" in item else item

    alerts = {part: [named(alert, "summary") for alert in report[part]] for part in ("alerts", "active_alerts")}
    return with_changed_lists(report, lambda figures: [named(figure, "key") for figure in figures]) | alerts
