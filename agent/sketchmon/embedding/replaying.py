"""An agent's replay of capture files, of which there is one at a time."""

from collections.abc import Callable, Generator, Iterable

from sketchmon.config import Config
from sketchmon.embedding.batches import Batches
from sketchmon.metrics.metrics import Sample
from sketchmon.outputs.outputs import Outputs
from sketchmon.replay import Replay
from sketchmon.windows.rotation import Rotation
from sketchmon.windows.window import Window


class Replaying:
    """Runs an agent's replays. A new one ends any that its caller left unfinished.

    `claim` gives the settings and the rotation to count with, or raises if the agent is not free. It is called only
    when the first window is asked for, since a reload or a start may come before that.
    """

    def __init__(self, batches: Batches, outputs: Outputs, claim: Callable[[], tuple[Config, Rotation]]) -> None:
        self.samples: Callable[[], Iterable[Sample]] = tuple  # the metrics of the latest replay
        self._batches, self._outputs, self._claim = batches, outputs, claim
        self._replay: Replay | None = None
        self._is_cancelled = False

    @property
    def is_under_way(self) -> bool:
        return self._replay is not None

    def cancel(self) -> None:
        """Tells the replay under way to end. It does not wait, since another thread may be counting it."""
        if self._replay:
            self._replay.interrupted = self._is_cancelled = True

    def windows(self, replay: Replay) -> Generator[Window, None, None]:
        """Counts and publishes a replay, and yields its windows. After the last, it raises any output's error."""
        with self._batches.between():
            config, rotation = self._claim()
            if self._replay:  # its caller has left it unfinished
                rotation.abandon()
            self._replay, self._is_cancelled = replay, False
            self._outputs.delivery.is_replaying = True
        replay.tap = self._outputs.keep_frames
        self.samples = replay.samples if replay.reads_flow_exports else tuple

        def is_wanted() -> bool:
            return self._replay is replay and not self._is_cancelled

        is_finished = False
        try:
            # Reading may block for any time, so it holds no lock; other traffic is refused until the replay ends.
            for closed in replay.closed(config, rotation):
                with self._batches.control:
                    windows = self._batches.publish(closed) if is_wanted() else []
                del closed  # or it would stay in memory until the next one closes
                if self._outputs.may_lack_room:
                    replay.unless_interrupted(self._outputs.wait_for_room)
                while windows:
                    yield windows.pop(0)
                if not is_wanted():
                    return
            is_finished = True
        finally:
            with self._batches.control:
                if self._replay is replay:  # and not a later one, which has the rotation now
                    if not is_finished:
                        rotation.abandon()
                    self._replay, self._outputs.delivery.is_replaying = None, False
        replay.unless_interrupted(self._outputs.drain)
        replay.unless_interrupted(self._outputs.delivery.drain)
        self._batches.raise_failure()
