"""The search by which peer_room.py shares out the room for entries."""

from libc.math cimport sqrt

import numpy as np

cdef enum:
    HALVINGS = 9


def quotas_within(const double[::1] least, const double[::1] most, const double[::1] shares, double highest,
                  double budget):
    """Each share times a scale, but between `least` and `most`, for the largest scale at which they fit the budget.

    The scale is at most `highest`, and otherwise found to within 1%.
    """
    cdef Py_ssize_t count = shares.shape[0]
    if not least.shape[0] == most.shape[0] == count:
        raise ValueError("each share needs its bounds")
    quotas = np.empty(count)
    cdef double[::1] out = quotas
    cdef double middle, fitting = highest, too_much = highest
    with nogil:
        if fill(&out[0], &least[0], &most[0], &shares[0], count, highest) > budget:
            fitting = highest / 16
            while fill(&out[0], &least[0], &most[0], &shares[0], count, fitting) > budget and fitting > 1e-18:
                too_much, fitting = fitting, fitting / 16
            for _ in range(HALVINGS):
                middle = sqrt(fitting * too_much)
                if fill(&out[0], &least[0], &most[0], &shares[0], count, middle) <= budget:
                    fitting = middle
                else:
                    too_much = middle
            fill(&out[0], &least[0], &most[0], &shares[0], count, fitting)
    return quotas


cdef double fill(double* quotas, const double* least, const double* most, const double* shares, Py_ssize_t count,
                 double scale) noexcept nogil:
    """Works out the quotas at one scale, and returns their sum."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(count):
        quotas[i] = max(least[i], min(most[i], shares[i] * scale))
        total += quotas[i]
    return total
