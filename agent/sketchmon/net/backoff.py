"""How long to wait before trying a failed request again."""

import random

FIRST_DELAY_S, LONGEST_DELAY_S = 0.25, 15.0


class Backoff:
    """Delays that double with each failure, from `first_s` up to `longest_s`. The caller does the waiting.

        backoff = Backoff()
        while not send():
            stopping.wait(backoff.next_delay())
        backoff.reset()

    With `jitter`, each delay is shortened at random by up to a half, so that the sensors of a fleet do not all come
    back in the same instant after an outage.
    """

    def __init__(
        self, first_s: float = FIRST_DELAY_S, longest_s: float = LONGEST_DELAY_S, *, jitter: bool = False
    ) -> None:
        self._first_s, self._longest_s, self._jitter = first_s, longest_s, jitter
        self._delay_s = first_s

    def next_delay(self) -> float:
        """Notes one more failure, and returns the seconds to wait after it."""
        delay_s = min(self._delay_s, self._longest_s)
        self._delay_s = 2 * delay_s
        return delay_s * random.uniform(0.5, 1) if self._jitter else delay_s

    def reset(self) -> None:
        """Call it after a success, so that the next outage begins with a short delay again."""
        self._delay_s = self._first_s
