"""Bounds for the counts that flood and scan rules estimate from a sample of conversations."""

import math

from streamsketch import Figure
from streamsketch.core.intervals import DEVIATIONS


def bounded(value: float, variance: float) -> Figure:
    """Gives 99% bounds to a count that was estimated from a sample with this variance.

    They are those of a Poisson count of equal parts, with as many parts as give the variance.
    """
    count = round(value)
    if variance <= 0 or value <= 0:
        return Figure(count, count, count)
    part = variance / value
    root = math.sqrt(value / part)
    lower, upper = part * max(root - DEVIATIONS / 2, 0) ** 2, part * (root + DEVIATIONS / 2) ** 2
    return Figure(count, math.floor(lower), math.ceil(upper))
