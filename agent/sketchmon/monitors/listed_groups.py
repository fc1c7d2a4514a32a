"""Chooses the groups of flows that a list shows, for a window's report and for the answer to a question alike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.keys import heaviest

Columns = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]  # estimates, lower bounds and upper bounds


class ListedGroups(NamedTuple):
    """The heaviest groups, heaviest first."""

    keys: NDArray[np.uint64]
    figures: Columns
    unlisted: int  # the most that any other group can weigh


def listed_groups(keys: NDArray[np.uint64], figures: Columns, count: int, most_absent: int) -> ListedGroups:
    """The `count` heaviest of some groups. `most_absent` is the upper bound of a group that is not among the keys."""
    values, lower, upper = figures
    rows, others = heaviest(keys, values, count), upper.copy()
    others[rows] = 0
    shown = values.take(rows), lower.take(rows), upper.take(rows)
    return ListedGroups(keys.take(rows, axis=0), shown, int(others.max(initial=most_absent)))
