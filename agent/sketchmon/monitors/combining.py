"""Merges or subtracts the monitors of two windows that were made differently, as far as they go together."""

from sketchmon.monitors.common_settings import common_settings, with_reduced, with_shared_monitors
from sketchmon.monitors.monitor_set import MonitorSet, UnusableMonitorError, naming_sketch
from sketchmon.monitors.unanswered import capped
from streamsketch import MismatchError, Sketch


def combined(ours: MonitorSet, theirs: MonitorSet) -> MonitorSet:
    """The monitors of both windows' traffic, which share no memory with either.

    What only one has, and what cannot be merged at any size, is listed in the result's `unanswered`. Raises
    SnapshotError only if a total would overflow.
    """
    pairs = _SketchPairs(ours, theirs)
    settings = common_settings(ours.settings, theirs.settings)
    while True:
        try:
            result = MonitorSet(settings, pairs.aligned)
            break
        except UnusableMonitorError as error:
            settings = with_reduced(settings, error.monitor)
    for name, sketch in result.sketches.items():
        with naming_sketch(name):
            sketch.merge(pairs.partners[name])
    result.unanswered = _unanswered(result, ours, theirs, pairs.obstacles)
    return result


def subtracted(ours: MonitorSet, theirs: MonitorSet) -> MonitorSet:
    """Our monitors less theirs. The result takes over our sketches.

    A whole monitor or a DISPENSABLE sketch that only one side has, as when the other comes from an earlier release,
    is left out and listed in `unanswered`. Any other difference raises SnapshotError, with nothing changed.
    """
    result, taken = shared_monitors(ours, theirs)
    result.subtract(taken)
    ours.changes.forget()  # it shares the sketches that have just changed
    result.unanswered = _unanswered(result, ours, theirs, {})
    return result


def shared_monitors(ours: MonitorSet, theirs: MonitorSet) -> tuple[MonitorSet, MonitorSet]:
    """Views of both without the monitors and sketches that only one has. Raises SnapshotError if the rest differs."""
    our_settings = with_shared_monitors(ours.settings, theirs.settings)
    their_settings = with_shared_monitors(theirs.settings, ours.settings)
    our_settings.check_same(their_settings)
    names = ours.sketches.keys() & theirs.sketches.keys()
    return (
        MonitorSet(our_settings, {name: ours.sketches[name] for name in names}.get),
        MonitorSet(their_settings, {name: theirs.sketches[name] for name in names}.get),
    )


def _unanswered(result: MonitorSet, ours: MonitorSet, theirs: MonitorSet, obstacles: dict[str, str]) -> dict[str, str]:
    """What either side could tell and the result cannot, and what they already lacked, with the reasons."""
    kept, our_answers, their_answers = result.answers(), ours.answers(), theirs.answers()
    differences = ours.settings.differences(theirs.settings)
    lost = {}
    for answer, monitor in (our_answers | their_answers).items():
        if answer not in kept:
            had_by_both = answer in our_answers and answer in their_answers
            lost[answer] = _reason(answer, monitor, had_by_both, obstacles.get(monitor), differences)
    return capped(lost | theirs.unanswered | ours.unanswered)


class _SketchPairs:
    """Brings the two sides' sketches of one name to one size, when a monitor asks for that name."""

    def __init__(self, ours: MonitorSet, theirs: MonitorSet) -> None:
        self.partners: dict[str, Sketch] = {}  # for each sketch that `aligned` gave, the one to merge into it
        self.obstacles: dict[str, str] = {}  # for a monitor, the parameter that kept two of its sketches apart
        self._ours, self._theirs = _with_borrowed(ours), _with_borrowed(theirs)
        self._aligned: dict[str, Sketch | None] = {}
        seeds_differ = ours.settings.seed != theirs.settings.seed
        self._keyed_apart = {name for monitor in ours for name in monitor.KEYED_BY_SEED if seeds_differ}

    def aligned(self, name: str) -> Sketch | None:
        """A copy of our sketch into which theirs can be merged, or None."""
        if name not in self._aligned:
            self._aligned[name] = None
            if name in self._ours and name in self._theirs:
                try:
                    self._aligned[name] = self._align(name)
                except MismatchError as error:
                    self.obstacles.setdefault(name.partition("/")[0], error.field)
        return self._aligned[name]

    def _align(self, name: str) -> Sketch:
        if name in self._keyed_apart:
            raise MismatchError("seed", "one", "another")
        first, self.partners[name] = self._ours[name].aligned_with(self._theirs[name])
        return first.copy() if first is self._ours[name] else first


def _with_borrowed(monitors: MonitorSet) -> dict[str, Sketch]:
    borrowed = {name: sketch for monitor in monitors for name, sketch in monitor.borrowed().items()}
    return borrowed | monitors.sketches


def _reason(answer: str, monitor: str, had_by_both: bool, obstacle: str | None, differences: dict[str, str]) -> str:
    """Names the setting that is most likely to blame."""
    suspects = [f"monitors.custom_dimensions.{name}" for name in answer.split(".")[1:2]]
    if had_by_both:
        suspects += {"seed": ["seed"], "family": ["model"]}.get(obstacle or "", [])
    else:
        suspects += [f"monitors.{monitor}.{key}" for key in ("enabled", "method", "dimensions", "kinds")]
    suspects += [key for key in differences if key.startswith(f"monitors.{monitor}.")]
    causes = [differences[key] for key in suspects if key in differences]
    if not had_by_both:
        return "only some parts of the window have it" + "".join(f", since {cause}" for cause in causes[:1])
    causes.append(f"their sketches differ in {obstacle}" if obstacle else "a monitor that it reads cannot")
    return f"the parts of the window cannot be merged for it, since {causes[0]}"
