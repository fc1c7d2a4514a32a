"""What all monitors have in common. docs/architecture.md says how to add one."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.playout import Rates
from sketchmon.flows.site import Site
from sketchmon.flows.text import figures_json as figures_json
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.readings import Reading, Watched
from sketchmon.monitors.report_fields import Json as Json
from sketchmon.monitors.report_fields import ReportField
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from sketchmon.summing.whole_window import WholeWindow
from streamsketch import Sketch

if TYPE_CHECKING:
    from sketchmon.monitors.monitor_set import MonitorSet

T = TypeVar("T")

EXACT_KEYS = 1024  # up to this many keys or pairs, every figure is exact whatever the accuracy settings


class ReportScope(NamedTuple):
    """What a monitor must know of its window, and of the request, to report on it."""

    top: int  # keys in each list
    spans_edges: bool  # the window was merged from windows of different times
    before: "MonitorSet | None" = None  # of the previous window, if there is one to compare with
    seconds: float = 1  # that were seen, which rates are over


class Monitor:
    """Answers one question about a window. Once settled, all its state is in sketches from the window's store."""

    FIELDS: ClassVar[tuple[ReportField, ...]] = ()  # that `report` gives
    DISPENSABLE: ClassVar[tuple[str, ...]] = ()  # sketches that it can do without, if they cannot be merged
    KEYED_BY_SEED: ClassVar[tuple[str, ...]] = ()  # sketches whose keys it makes with the seed

    needs_each_update = False  # otherwise those of one flow may have been added together
    dimensions: Mapping[str, Dimension] = {}  # that it watches, by name
    summed_dimensions: Iterable[Dimension] = ()  # those that it takes through `add_sums`
    extra_bytes = 0  # the most that it needs until it is settled, beyond what its sketches state

    def __init__(self, settings: Any, store: SketchStore, monitors: "MonitorSet") -> None:
        """Takes its sketches from the store, under names that begin with its own and a slash.

        `settings` is its own section. `monitors` holds those that come before it in the registry.
        """

    def begin(self, site: Site, start_ns: int) -> None:
        """A window opens at this time and place. One that was loaded or merged never hears this."""

    def update(self, updates: FlowUpdates) -> None:
        """Take flow updates."""

    def add_rates(self, rates: Rates) -> None:
        """Take each second's share of the updates that had `records`, whose own times say only when they arrived."""

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        """Take some of the weights of a dimension's keys, which is much cheaper."""

    def add_whole(self, whole: WholeWindow) -> None:
        """Take all of a window's traffic at once, in place of `update` and `add_sums`, unless it `needs_each_update`.

        With every key's exact sum at hand, a monitor can often fill its sketches more cheaply than by updates.
        """
        for dimension in self.summed_dimensions:
            self.add_sums(dimension, whole.sums(dimension))
        self.update(whole.flows)

    def settle(self) -> None:
        """The updates have ended: put what was held back into the sketches."""

    def compact(self) -> None:
        """Free what only further updates would need."""

    def report(self, scope: ReportScope) -> Json:
        """The monitor's fields of a window's JSON. One that only answers questions after the fact has none."""
        return {}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        """A figure for a rule, with at most `scope.top` keys."""
        return ()

    def answers(self) -> Iterable[str]:
        """What it can tell, as places in the JSON such as "top.src_ip". A merge that loses one says so."""
        return [f"{field.name}.{name}" for field in self.FIELDS[:1] for name in self.dimensions]

    def borrowed(self) -> Mapping[str, Sketch]:
        """Other monitors' sketches that it reads, under the names that it would give to copies of its own."""
        return {}


def watched(sketches: Mapping[str, T], name: str, setting: str) -> T:
    """What a monitor keeps for `name`, or an error that says how to get it."""
    if name not in sketches:
        raise KeyError(f"{name!r} is not watched in this window; see the setting {setting}")
    return sketches[name]
