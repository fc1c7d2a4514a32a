"""Who starts conversations with many hosts, or on many ports?"""

import numpy as np

from sketchmon.config.monitors import ProbeSettings
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._scan import find_probes
from sketchmon.monitors.monitor import SketchStore
from sketchmon.monitors.pairs import FANIN, FANOUT, PORTSCAN, PairMonitor
from streamsketch import Weights

PROBES = {"hosts": FANOUT, "ports": PORTSCAN, "callers": FANIN}


class ProbeMonitor(PairMonitor):
    """The spreaders without replies, which would make every busy server look like a scanner.

    A probe is a TCP packet without ACK or RST, an echo request, or a UDP packet whose ports do not look like a
    server's answer (from below 1024 to above, or from below 32768 to above).
    """

    def __init__(self, settings: ProbeSettings, store: SketchStore) -> None:
        super().__init__("probes", PROBES if settings.enabled else {}, settings, store)

    def update(self, updates: FlowUpdates) -> None:
        if not self.kinds:
            return
        packets = np.empty_like(updates.packets)
        find_probes(updates.words, updates.packets, packets)
        if (weights := Weights(packets)).total or weights.any_negative:
            self.add_pairs(updates, weights)
