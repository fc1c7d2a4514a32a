"""Who starts conversations with many hosts, or on many ports?"""

from sketchmon.config.monitors import ProbeSettings
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._scan import keep_probes
from sketchmon.monitors.monitor import SketchStore
from sketchmon.monitors.pairs import FANIN, FANOUT, PORTSCAN, PairMonitor, Rows

PROBES = {"hosts": FANOUT, "ports": PORTSCAN, "callers": FANIN}


class ProbeMonitor(PairMonitor):
    """The spreaders without replies, which would make every busy server look like a scanner.

    A probe is a TCP packet without ACK or RST, an echo request, or a UDP packet whose ports do not look like a
    server's answer (from below 1024 to above, or from below 32768 to above).
    """

    def __init__(self, settings: ProbeSettings, store: SketchStore) -> None:
        super().__init__("probes", PROBES if settings.enabled else {}, settings, store, _probes_among)


def _probes_among(updates: FlowUpdates, rows: Rows) -> Rows:
    return rows[: keep_probes(updates.words, rows)]
