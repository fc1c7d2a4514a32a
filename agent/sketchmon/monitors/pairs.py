"""What the spreaders and the probes share: counting the distinct peers of keys."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.monitors import ProbeSettings, SpreaderSettings
from sketchmon.decode.columns import IPV4_PREFIX
from sketchmon.flows.dimensions import DST_IP, DST_PORT, PAIR, SERVICE, SRC_IP, Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._pair_rows import one_row_each
from sketchmon.monitors.ceilings import Ceilings
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, figures_json, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.sizing import PairSketch, pair_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.whole_window import WholeWindow
from streamsketch import Figure, KeyFigure, SpreaderSketch, Weights
from streamsketch.core.hash_sample import HashSample
from streamsketch.distinct.spreader import ranked_spreaders

Rows = NDArray[np.uint32]


class Pairing(NamedTuple):
    """What one kind of spreader counts: the distinct peers of each key."""

    key: Dimension
    peer: Dimension  # what is counted for it
    both: Dimension
    key_words: slice  # of the two addresses


FANOUT = Pairing(SRC_IP, DST_IP, PAIR, slice(0, 2))
FANIN = Pairing(DST_IP, SRC_IP, PAIR, slice(2, 4))
PORTSCAN = Pairing(PAIR, DST_PORT, SERVICE, slice(0, 4))


class PairMonitor(Monitor):
    """Sketches of the same pairs, seen from either end, share one sample of them until the window closes."""

    def __init__(
        self,
        name: str,
        pairings: Mapping[str, Pairing],
        settings: SpreaderSettings | ProbeSettings,
        store: SketchStore,
        monitors: MonitorSet,
        select: Callable[[FlowUpdates, Rows], Rows] | None = None,
    ) -> None:
        """`select` keeps those of some rows that count."""
        self.kinds = tuple(pairings)
        self._name, self._pairings, self._seed, self._select = name, pairings, store.seed, select
        self._distinct, self._top = monitors.distinct, monitors.top
        self._ceilings, self._is_signed = Ceilings(monitors), store.is_linear
        self._sketches = {
            kind: pair_sketch(store, f"{name}/{kind}", settings, pairing.key) for kind, pairing in pairings.items()
        }
        self._samples: dict[Dimension, HashSample] = {}
        # The sketches that take their pairs from a whole window or a shared sample, as those of deletions cannot.
        self._adopting = [
            (sketch, pairings[kind]) for kind, sketch in self._sketches.items() if isinstance(sketch, SpreaderSketch)
        ]
        self._most_pairs = min([sketch.sample_size for sketch, _ in self._adopting], default=0)

    @property
    def extra_bytes(self) -> int:  # type: ignore[override]
        """The shared samples, less those that the sketches would otherwise have."""
        shared, own = {}, 0
        for sketch, (key, _, both, _) in self._adopting:
            shared[both] = HashSample.memory_bytes(sketch.sample_size, key_words=PAIR.key_bytes // 8)
            own += HashSample.memory_bytes(sketch.sample_size, key_words=key.key_bytes // 8)
        return sum(shared.values()) - own

    def update(self, updates: FlowUpdates) -> None:
        sampled = set()
        for kind, sketch in self._sketches.items():
            key, peer, both, _ = self._pairings[kind]
            if not isinstance(sketch, SpreaderSketch):
                sketch.update((updates.keys_of(key), updates.keys_of(peer)), self._weights(updates, both))
            elif both not in sampled:
                if both not in self._samples:
                    self._samples[both] = sketch.new_sample(PAIR.key_bytes, IPV4_PREFIX)
                self._sample(updates, both)
                sampled.add(both)

    def add_whole(self, whole: WholeWindow) -> None:
        flows, rows = whole.flows, self._distinct_pairs(whole) if self._adopting else {}
        if not rows or max(map(len, rows.values())) > self._most_pairs:
            self.update(flows)
            return
        hashes = flows.key_hashes(self._seed).hashes
        for sketch, (key, _, both, _) in self._adopting:
            numbers, firsts = whole.numbering(key)
            sketch.adopt_pairs(flows.keys_of(key), firsts, numbers, hashes[both], rows[both])

    def _distinct_pairs(self, whole: WholeWindow) -> dict[Dimension, Rows]:
        """A flow for each of the pairs that count."""
        flows, rows, counted = whole.flows, {}, None
        if self._select or flows.packet_weights.any_zero:
            counted = np.arange(len(flows), dtype=np.uint32)
            counted = self._select(flows, counted) if self._select else counted
        for _, (_, _, both, _) in self._adopting:
            if both not in rows:
                numbers, firsts = whole.numbering(both)
                rows[both] = firsts if counted is None else one_row_each(numbers, len(firsts), flows.packets, counted)
        return rows

    def _sample(self, updates: FlowUpdates, both: Dimension) -> None:
        key_hashes, sample = updates.key_hashes(self._seed), self._samples[both]
        hashes, members = key_hashes.hashes[both], key_hashes.members(both)
        keys, any_zero = updates.keys_of(PAIR).words, updates.packet_weights.any_zero
        if self._select is None and members is None:
            sample.add(hashes, updates.packets if any_zero else None, keys)
            return
        rows = sample.candidates(hashes)  # so that only the few rows that the sample would take are looked at
        rows = self._select(updates, rows) if self._select else rows
        rows = rows if members is None else rows[members.take(rows)]
        sample.add(hashes.take(rows), updates.packets.take(rows) if any_zero else None, keys, rows)

    def _weights(self, updates: FlowUpdates, both: Dimension) -> Weights:
        """Zero for the updates that do not count. Every update with a peer has a key."""
        counted = updates.key_hashes(self._seed).members(both)
        if self._select:
            selected = np.zeros(len(updates), bool)
            selected[self._select(updates, np.arange(len(updates), dtype=np.uint32))] = True
            counted = selected if counted is None else selected & counted
        return updates.packet_weights if counted is None else Weights(updates.packets * counted)

    def settle(self) -> None:
        samples, self._samples = self._samples, {}
        for sketch, (key, _, both, key_words) in self._adopting if samples else ():
            if both in samples:
                is_bounded = not samples[both].complete and key.name in self._top.dimensions
                packets = self._top.heavy_keys(key.name, "packets") if is_bounded else None
                sketch.adopt_sample(samples[both], key_words, key.key_type, packets)

    def compact(self) -> None:
        for sketch in self._sketches.values():
            sketch.compact()

    def sketch(self, kind: str) -> PairSketch:
        """The sketch of one kind. Raises KeyError if that kind is not watched."""
        return watched(self._sketches, kind, f"monitors.{self._name}")

    def widest(self, kind: str, count: int) -> list[KeyFigure]:
        """The `count` keys with the most distinct peers, as text."""
        figures = self.figures(kind, count)
        return self._pairings[kind].key.named(figures)

    def figures(self, kind: str, count: int, above: float = 0) -> list[KeyFigure]:
        """As the sketch's `top`, but no estimate is above the peers or the packets of the whole window."""
        found = self.sketch(kind).top(count, above=above)
        if not found or all(figure.lower == figure.upper for figure in found):
            return found
        return sorted(self._within_window(kind, found), key=lambda figure: -figure.value)

    def unlisted(self, kind: str, count: int) -> float:
        """The most peers of a key that is not among the `count` widest."""
        most = self.sketch(kind).unlisted(count)
        return most and self._within_window(kind, [KeyFigure("", 0, 0, most)])[0].upper

    def _within_window(self, kind: str, figures: list[KeyFigure]) -> list[KeyFigure]:
        peer = self._pairings[kind].peer
        ceiling = self._ceilings.keys(peer)
        figures = [self._ceilings.applied(figure, ceiling) for figure in figures]
        if self._is_signed or peer.name not in self._distinct.dimensions:  # a peer's pairs may cancel in its total
            return figures
        all_peers = self._distinct.distinct(peer.name)
        return [_at_most(figure, all_peers) for figure in figures]

    def report(self, scope: ReportScope) -> Json:
        lists: Json = {}
        unlisted: Json = {}
        for kind, sketch in self._sketches.items():
            if isinstance(sketch, SpreaderSketch):
                words, values, lower, upper, most = ranked_spreaders(sketch, scope.top)
                # Exact counts need no ceiling. Nor does a bound below one of them, since the window has those peers.
                if lower == upper and most <= (lower[0] if lower else 0):
                    lists[kind] = self._pairings[kind].key.rows(words, values, lower, upper) if lower else []
                    unlisted[kind] = most
                    continue
            lists[kind], unlisted[kind] = figures_json(self.widest(kind, scope.top)), self.unlisted(kind, scope.top)
        return {self._name: lists, "unlisted": {self._name: unlisted}}

    def answers(self) -> Iterable[str]:
        return [f"{self._name}.{kind}" for kind in self.kinds]


def _at_most(figure: KeyFigure, whole: Figure) -> KeyFigure:
    """The count of some of the keys that `whole` counts. One that is exact is better known than the whole."""
    if figure.lower == figure.upper:
        return figure
    upper = max(min(figure.upper, whole.upper), figure.lower)
    return figure._replace(value=max(min(figure.value, whole.value), figure.lower), upper=upper)
