# The bounds of a sum of a WeightedSample's rows.
#
# Weight that the sample missed has a variance too, of at most the threshold for each unit of it. So the upper bound
# lies the distance d above the estimate at which d² = z² (variance + threshold × d). That is about eight thresholds
# for a key that is absent, and nothing for a sample that has dropped no row.

from libc.math cimport sqrt
from libc.stdint cimport int64_t


cdef struct Margins:
    int64_t total  # no sum is more
    double deviations  # z
    double missed  # z² × threshold / 2


cdef inline Margins margins_of(int64_t total, double threshold, double deviations) noexcept nogil:
    return Margins(total, deviations, deviations * deviations * threshold / 2)


cdef inline int64_t rounded_up(double value) noexcept nogil:
    """Of a number that is not negative, and to no more than 2^62."""
    value = value if value < 2.0 ** 62 else 2.0 ** 62
    return <int64_t>value + (<int64_t>value < value)


cdef inline int64_t lower_bound(const Margins* margins, int64_t value, double variance) noexcept nogil:
    """Of an estimate that is at most the total."""
    return max(value - rounded_up(margins.deviations * sqrt(variance)), <int64_t>(value > 0))


cdef inline int64_t upper_bound(const Margins* margins, int64_t value, double variance) noexcept nogil:
    cdef double missed = margins.missed
    if not (missed or variance):
        return value
    cdef double above = missed + sqrt(margins.deviations * margins.deviations * variance + missed * missed)
    return value + min(rounded_up(above), margins.total - value)
