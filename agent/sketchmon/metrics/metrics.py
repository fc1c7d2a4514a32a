"""Metrics as plain values, so that nothing imports the Prometheus client until someone scrapes."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from prometheus_client.metrics_core import Metric as Family


class Metric(NamedTuple):
    """A metric's name and help text. Call it with a value and labels to get a Sample.

    It is a counter if its name ends in _total, and otherwise a gauge. Each is listed in docs/metrics.md.
    """

    name: str
    help: str

    def __call__(self, value: float, **labels: str) -> "Sample":
        return Sample(self, labels, value)

    @property
    def is_counter(self) -> bool:
        return self.name.endswith("_total")


class Sample(NamedTuple):
    """The value of one series of a metric."""

    metric: Metric
    labels: dict[str, str]
    value: float

    def labelled(self, **labels: str) -> "Sample":
        """A copy with further labels. Those that it has already keep their values."""
        return Sample(self.metric, labels | self.labels, self.value)


class SampleCollector:
    """Gives samples to `prometheus_client`; pass it to `CollectorRegistry.register`.

    Each scrape calls the samplers anew, so a key that has left a top list is gone at once.
    """

    def __init__(self, *samplers: Callable[[], Iterable[Sample]]) -> None:
        self.samplers = list(samplers)

    def collect(self) -> Iterator["Family"]:
        from prometheus_client.metrics_core import Metric as Family

        # A family must be given whole. Until its turn, a series is a tuple, in a third of the memory of a sample.
        series: dict[Metric, list[tuple[Any, ...]]] = {}
        label_names: dict[tuple[str, ...], tuple[str, ...]] = {}  # one of each
        for sampler in tuple(self.samplers):
            for metric, labels, value in sampler():
                names = tuple(labels)
                series.setdefault(metric, []).append((value, label_names.setdefault(names, names), *labels.values()))
        for metric in list(series):
            kind = "counter" if metric.is_counter else "gauge"
            family = Family(metric.name.removesuffix("_total"), metric.help, kind)
            for value, names, *texts in series.pop(metric):
                family.add_sample(metric.name, dict(zip(names, texts, strict=True)), value)
            yield family
