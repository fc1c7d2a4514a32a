"""What goes wrong on the way from a closed window to an output. It is noted here, so that counting can go on."""

import threading
from collections import Counter
from contextlib import AbstractContextManager
from typing import NamedTuple

import msgspec

from sketchmon.errors import SketchmonError
from sketchmon.logs import logger


class Step(NamedTuple):
    """Something that is done for each window, second or alert."""

    output: str  # its label in the metrics
    symptom: str | None = None  # how /healthz describes its failure; None if that leaves the agent healthy


class Failures:
    """Counts failures, knows which steps are failing now, and keeps an error for whoever is feeding the agent."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # for each output
        self._causes: dict[Step, str] = {}
        self._unreported: Exception | None = None
        self._lock = threading.Lock()

    def guard(self, step: Step, *, has_caller: bool) -> AbstractContextManager[None]:
        """Catches and counts any error in the block, so that the counting of traffic goes on.

        With `has_caller`, the first error is kept for `take_error`. Without, as in live capture, each is logged.
        """
        return _Guard(self, step, has_caller)

    def note(self, step: Step, error: Exception, *, has_caller: bool) -> None:
        """Counts an error, as `guard` does."""
        is_expected = isinstance(error, SketchmonError)
        cause = str(error) if is_expected else f"{type(error).__name__}: {error}"
        with self._lock:
            self.counts[step.output] += 1
            if step.symptom:
                self._causes[step] = cause
            if has_caller and self._unreported is None:
                self._unreported = error
        if not has_caller:
            logger(__name__).error("%s: %s", step.output, cause, exc_info=None if is_expected else error)

    def forget(self, step: Step) -> None:
        """Clears a step's problem, because it has succeeded or is no longer needed."""
        if self._causes:
            with self._lock:
                self._causes.pop(step, None)

    def take_error(self) -> Exception | None:
        """Returns the error that was kept for the caller, if any, and forgets it."""
        with self._lock:
            error, self._unreported = self._unreported, None
        return error

    @property
    def problems(self) -> list[str]:
        """A line of text for each step that has a `symptom` and whose latest attempt failed."""
        with self._lock:
            return [f"{step.symptom}: {cause}" for step, cause in self._causes.items()]


class _Guard(msgspec.Struct):
    """It is entered for every second, and costs a quarter of what a generator's context does."""

    failures: Failures
    step: Step
    has_caller: bool

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if error is None:
            self.failures.forget(self.step)
        elif isinstance(error, Exception):
            self.failures.note(self.step, error, has_caller=self.has_caller)
        return isinstance(error, Exception)
