"""The metrics of totals and of a window's report."""

from collections.abc import Iterator
from datetime import datetime
from itertools import zip_longest
from typing import NamedTuple

from sketchmon.config.outputs import PrometheusSettings
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.monitors.monitor import Json
from sketchmon.windows.counts import Counts


class Bounded(NamedTuple):
    """A gauge, and another with its bounds. They are apart so that a sum over the first is meaningful."""

    value: Metric
    bound: Metric

    @classmethod
    def named(cls, name: str, description: str) -> "Bounded":
        return cls(Metric(name, description), Metric(f"{name}_bound", f"Lower and upper bounds of {name}."))

    def samples(self, figure: Json, **labels: str) -> list[Sample]:
        if "key" in figure:
            labels["key"] = figure["key"]
        bounds = [self.bound(figure[bound], **labels, bound=bound) for bound in ("lower", "upper")]
        return [self.value(figure["value"], **labels), *bounds]


PACKETS = Metric("sketchmon_packets_total", "Packets counted.")
BYTES = Metric("sketchmon_bytes_total", "Bytes counted, as on the wire.")
IP_PACKETS = Metric("sketchmon_ip_packets_total", "Packets that had an IPv4 or IPv6 header.")
DROPPED = Metric("sketchmon_dropped_packets_total", "Packets that the kernel dropped before they were counted.")
LATE = Metric("sketchmon_late_packets_total", "Packets counted in a window that their time is outside of.")
COALESCED = Metric("sketchmon_coalesced_frames_total", "Frames that offload made of several packets.")
UNDECODED = Metric("sketchmon_undecoded_packets_total", "Packets that could not be decoded in full.")

WINDOW_START = Metric("sketchmon_window_start_timestamp_seconds", "When the last closed window began.")
WINDOW_END = Metric("sketchmon_window_end_timestamp_seconds", "When the last closed window ended.")
WINDOW_PACKETS = Metric("sketchmon_window_packets", "Packets in the last closed window.")
WINDOW_BYTES = Metric("sketchmon_window_bytes", "Bytes in the last closed window.")
WINDOW_PARTIAL = Metric("sketchmon_window_partial", "1 if the last closed window lacks some of its traffic.")
SERIES_OMITTED = Metric("sketchmon_series_omitted", "Series with a key that prometheus.max_series left out.")
TOP = {
    weight: Bounded.named(f"sketchmon_top_{weight}", f"{weight.title()} of a heavy key in the last closed window.")
    for weight in ("bytes", "packets")
}
DISTINCT = Bounded.named("sketchmon_distinct_keys", "Distinct keys in the last closed window.")
ENTROPY = Bounded.named("sketchmon_entropy", "Shannon entropy, in bits, of the packets in the last closed window.")
SPREADERS = Bounded.named("sketchmon_spreader_peers", "Distinct peers of a spreader in the last closed window.")
PROBES = Bounded.named("sketchmon_probe_targets", "Hosts or ports that a sampler probed in the last closed window.")
HALF_OPEN = Bounded.named("sketchmon_half_open_connections", "Handshakes that the last closed window left open.")
PREFIXES, CHANGES = (
    {
        weight: Bounded.named(f"sketchmon_{name}_{weight}", f"{weight.title()} {meaning}.")
        for weight in ("bytes", "packets")
    }
    for name, meaning in (
        ("prefix", "of a heavy prefix in the last closed window, without the heavy keys inside it"),
        ("change", "of a key in the last closed window, less those in the window before"),
    )
)
DISTANCE, PROTOCOL_DISTANCE = (
    {
        weight: Bounded.named(
            f"sketchmon_{name}_{weight}", f"The l2 distance of {what}' {weight} between the last two closed windows."
        )
        for weight in ("bytes", "packets")
    }
    for name, what in (("distance", "the keys"), ("protocol_distance", "a protocol's flows"))
)
QUANTILES = {
    "packet_size": Bounded.named("sketchmon_packet_size_bytes", "Packet sizes in the last closed window."),
    "packets_per_second": Bounded.named("sketchmon_packet_rate", "Packets a second in the last closed window."),
    "bytes_per_second": Bounded.named("sketchmon_byte_rate", "Bytes a second in the last closed window."),
}
PROTOCOLS = {
    weight: Metric(f"sketchmon_protocol_{weight}", f"{weight.title()} of a protocol in the last closed window.")
    for weight in ("bytes", "packets")
}
TCP_FLAGS = Metric("sketchmon_tcp_flag_packets", "Packets with a TCP flag in the last closed window.")


def total_samples(totals: Counts) -> Iterator[Sample]:
    yield PACKETS(totals.packets)
    yield BYTES(totals.bytes)
    yield IP_PACKETS(totals.ip_packets)
    yield DROPPED(totals.quality.dropped)
    yield COALESCED(totals.quality.coalesced)
    yield LATE(totals.quality.late)
    for reason in ("truncated", "malformed", "unsupported"):
        yield UNDECODED(getattr(totals.quality, reason), reason=reason)


def report_samples(report: Json, settings: PrometheusSettings) -> Iterator[Sample]:
    yield WINDOW_START(datetime.fromisoformat(report["start"]).timestamp())
    yield WINDOW_END(datetime.fromisoformat(report["end"]).timestamp())
    yield WINDOW_PACKETS(report["packets"])
    yield WINDOW_BYTES(report["bytes"])
    yield WINDOW_PARTIAL(report["quality"]["partial"])
    for metric, section in ((DISTINCT, "distinct"), (ENTROPY, "entropy")):
        for dimension, figure in report[section].items():
            yield from metric.samples(figure, dimension=dimension)
    for metrics, section, label in (
        (DISTANCE, "distance", "dimension"),
        (PROTOCOL_DISTANCE, "protocol_distance", "protocol"),
    ):
        for name, weights in report.get(section, {}).items():
            for weight, figure in weights.items():
                yield from metrics[weight].samples(figure, **{label: name})
    for name, figures in report["quantiles"].items():
        for percentile, figure in figures.items():
            yield from QUANTILES[name].samples(figure, percentile=percentile.removeprefix("p"))
    for protocol, weights in report["protocols"].items():
        yield from (PROTOCOLS[weight](value, protocol=protocol) for weight, value in weights.items())
    for flag, packets in report["tcp_flags"].items():
        yield TCP_FLAGS(packets, flag=flag)

    # Rank by rank across all lists, so that the cap costs each list its lightest keys.
    room, omitted = settings.max_series, 0
    for rank in zip_longest(*(keys[: settings.top] for keys in _keyed_lists(report)), fillvalue=[]):
        for samples in rank:
            if len(samples) <= room:
                room -= len(samples)
                yield from samples
            else:
                omitted += len(samples)
    yield SERIES_OMITTED(omitted)


def _keyed_lists(report: Json) -> Iterator[list[list[Sample]]]:
    """For each list of keys, the samples of each key."""
    for section, metrics in (("top", TOP), ("prefixes", PREFIXES), ("changes", CHANGES)):
        for dimension, lists in report[section].items():
            for weight, figures in lists.items():
                yield [metrics[weight].samples(figure, dimension=dimension) for figure in figures]
    for section, metric, label in (
        ("spreaders", SPREADERS, "kind"),
        ("probes", PROBES, "kind"),
        ("half_open", HALF_OPEN, "dimension"),
    ):
        for name, figures in report[section].items():
            yield [metric.samples(figure, **{label: name}) for figure in figures]
