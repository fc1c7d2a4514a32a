"""What the spreaders and the probes share: counting the distinct peers of keys."""

from collections.abc import Mapping
from typing import NamedTuple

from sketchmon.config.monitors import ProbeSettings, SpreaderSettings
from sketchmon.flows.dimensions import DST_IP, DST_PORT, PAIR, SERVICE, SRC_IP, Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.families import PairSketch, pair_sketch
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, SketchStore, figures_json, watched
from streamsketch import KeyFigure, SpreaderSketch, Weights
from streamsketch.core.hash_sample import HashSample


class Pairing(NamedTuple):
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
        self, name: str, pairings: Mapping[str, Pairing], settings: SpreaderSettings | ProbeSettings, store: SketchStore
    ) -> None:
        self.kinds = tuple(pairings)
        self._name, self._pairings, self._seed = name, pairings, store.seed
        self._sketches = {
            kind: pair_sketch(store, f"{name}/{kind}", settings, pairing.key) for kind, pairing in pairings.items()
        }
        self._samples: dict[Dimension, HashSample] = {}

    def add_pairs(self, updates: FlowUpdates, packets: Weights) -> None:
        """Add the pairs of the updates that have a peer and a weight. Every update with a peer has a key."""
        digest, sampled = updates.digest(self._seed), set()
        for kind, sketch in self._sketches.items():
            key, peer, both, _ = self._pairings[kind]
            if both in sampled:
                continue
            weights = packets if (members := digest.members(both)) is None else Weights(packets.values * members)
            if isinstance(sketch, SpreaderSketch):
                if both not in self._samples:
                    self._samples[both] = sketch.new_sample(PAIR.key_bytes)
                addresses = updates.keys_of(PAIR).words
                self._samples[both].add(digest.hashes[both], weights.values if weights.any_zero else None, addresses)
                sampled.add(both)
            else:
                sketch.update((updates.keys_of(key), updates.keys_of(peer)), weights)

    def settle(self) -> None:
        samples, self._samples = self._samples, {}
        for kind, sketch in self._sketches.items():
            key, _, both, key_words = self._pairings[kind]
            if both in samples and isinstance(sketch, SpreaderSketch):
                sketch.adopt_sample(samples[both], key_words, key.key_type)

    def compact(self) -> None:
        for sketch in self._sketches.values():
            sketch.compact()

    def sketch(self, kind: str) -> PairSketch:
        return watched(self._sketches, kind, f"monitors.{self._name}")

    def widest(self, kind: str, count: int) -> list[KeyFigure]:
        figures = self.sketch(kind).top(count)
        return self._pairings[kind].key.named(figures)

    def report(self, scope: ReportScope) -> Json:
        return {self._name: {kind: figures_json(self.widest(kind, scope.top)) for kind in self.kinds}}
