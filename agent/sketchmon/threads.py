"""The threads with which a replay uses more than one core."""

import os
import queue
import threading
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

T = TypeVar("T")

BATCHES_READ_AHEAD = 3  # the one that is being counted included
_PATIENCE_SECONDS = 0.2  # after which a reader that was told to stop is taken to be waiting on a pipe


def default_threads() -> int:
    """One more than the cores that this process may use, since the stages are of unequal size; or 1 for one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores + 1 if cores > 1 else 1


class TaskThread(Generic[T]):
    """Runs tasks on a thread of its own, in the order in which one other thread gives them and takes their results.

    A task may wait on a pipe for ever, so this thread does not hold up the exit, as those of `concurrent.futures` do.
    The caller keeps the queues short, by taking a result before it gives too many more tasks.
    """

    def __init__(self, name: str) -> None:
        self.untaken = 0  # tasks whose results have not been taken
        self._tasks: queue.SimpleQueue[Callable[[], T] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[T] | BaseException] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def give(self, task: Callable[[], T]) -> None:
        """Has the task run after those that were given before."""
        if not self._thread.is_alive():  # as in a forked child, where waiting for the result would never end
            raise RuntimeError(f"the thread {self._thread.name} has ended")
        self.untaken += 1
        self._tasks.put(task)

    def take(self, timeout: float | None = None) -> T:
        """Returns or raises what the oldest task did. Raises queue.Empty if that takes more seconds than `timeout`."""
        result = self._results.get(timeout=timeout)
        self.untaken -= 1
        if isinstance(result, BaseException):
            raise result
        return result[0]

    def close(self, timeout: float | None = None) -> None:
        """Ends the thread after the tasks that it has, and waits for that."""
        self._tasks.put(None)
        self._thread.join(timeout)

    def _run(self) -> None:
        for task in iter(self._tasks.get, None):
            try:
                self._results.put((task(),))
            except BaseException as error:
                self._results.put(error)
            del task  # and the batch that it holds


def read_ahead(
    read: Callable[[Callable[[], None]], Generator[T, None, None]],
    on_gap: Callable[[], None],
    is_interrupted: Callable[[], bool],
) -> Generator[T, None, None]:
    """Yields the batches of `read`, which runs on another thread and is at most BATCHES_READ_AHEAD of them ahead.

    `read` is given a function to call where traffic is missing. `on_gap` is then called at that place among the
    batches, and on this thread. It is also called if an interrupted reader does not end, because its pipe is silent.
    """
    gaps: list[None] = []
    batches = read(lambda: gaps.append(None))
    is_wanted = True

    def read_one() -> tuple[T | None, bool]:
        gaps.clear()
        return next(batches, None) if is_wanted else None, bool(gaps)

    def stop() -> tuple[None, bool]:
        batches.close()
        return None, False

    reader = TaskThread[tuple[T | None, bool]]("sketchmon-reader")
    try:
        while True:
            while reader.untaken < BATCHES_READ_AHEAD:
                reader.give(read_one)
            was_interrupted = is_interrupted()
            try:
                batch, follows_gap = reader.take(_PATIENCE_SECONDS)
            except queue.Empty:
                if not was_interrupted:
                    continue
                batch, follows_gap = None, True
            if follows_gap:
                on_gap()
            if batch is None:
                return
            yield batch
    finally:
        is_wanted = False
        reader.give(stop)
        reader.close(_PATIENCE_SECONDS)
