"""Who talks to many, or is talked to by many?"""

from sketchmon.config.monitors import SpreaderSettings
from sketchmon.monitors.monitor import SketchStore
from sketchmon.monitors.pairs import FANIN, FANOUT, PORTSCAN, PairMonitor

SPREADERS = {"fanout": FANOUT, "fanin": FANIN, "portscan": PORTSCAN}


class SpreaderMonitor(PairMonitor):
    def __init__(self, settings: SpreaderSettings, store: SketchStore) -> None:
        kinds: tuple[str, ...] = settings.kinds if settings.enabled else ()
        chosen = {kind: pairing for kind, pairing in SPREADERS.items() if kind in kinds}
        super().__init__("spreaders", chosen, settings, store)
