"""The loop over a window's heavy flows for crowds.py. A flow's words begin with its source and destination."""

from cpython.mem cimport PyMem_Free
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from sketchmon.monitors._key_numbers cimport KeyNumbers, known_number, number_of, resized

cdef enum:
    ADDRESS_WORDS = 2
    PAIR_WORDS = 4


cdef struct Sender:
    Py_ssize_t host
    double lower
    double upper


cdef KeyNumbers numbered(const uint64_t[:, ::1] addresses):
    if addresses.shape[1] != ADDRESS_WORDS:
        raise ValueError("these are not addresses")
    cdef KeyNumbers numbers = KeyNumbers(ADDRESS_WORDS)
    cdef Py_ssize_t i
    numbers.reserve(8 * addresses.shape[0])  # sparse, since most look-ups are for other addresses
    for i in range(addresses.shape[0]):
        if number_of(numbers, &addresses[i, 0], ADDRESS_WORDS) != i:
            raise ValueError("an address is given twice")
    return numbers


def heaviest_senders(const uint64_t[:, ::1] flows not None, const int64_t[:] lower not None,
                     const double[:] upper not None, const uint64_t[:, ::1] hosts not None,
                     double[:, :, ::1] out not None):
    """Adds up the bounds of each source's flows to each of the `hosts`, and finds each host's largest sums.

    `out[host, 0]` gets the largest sums of `lower` and `out[host, 1]` those of `upper`, ascending, or zeros.
    """
    cdef Py_ssize_t i, host, number, size, count = flows.shape[0], most = out.shape[2]
    if flows.shape[1] < PAIR_WORDS or not count == lower.shape[0] == upper.shape[0]:
        raise ValueError("the columns do not match")
    if out.shape[0] != hosts.shape[0] or out.shape[1] != 2 or most < 1:
        raise ValueError("the array does not fit")
    cdef KeyNumbers host_numbers = numbered(hosts), pairs = KeyNumbers(PAIR_WORDS)
    pairs.reserve(count)
    cdef Sender* senders = <Sender*>resized(NULL, count * sizeof(Sender))
    with nogil:
        for i in range(count):
            host = known_number(host_numbers, &flows[i, ADDRESS_WORDS], ADDRESS_WORDS)
            if host >= 0 and lower[i] > 0:
                size = pairs.size
                number = number_of(pairs, &flows[i, 0], PAIR_WORDS)
                if number == size:
                    senders[number] = Sender(host, 0, 0)
                senders[number].lower += lower[i]
                senders[number].upper += upper[i]
        for host in range(hosts.shape[0]):
            memset(&out[host, 0, 0], 0, 2 * most * sizeof(double))
        for number in range(pairs.size):
            keep_largest(&out[senders[number].host, 0, 0], most, senders[number].lower)
            keep_largest(&out[senders[number].host, 1, 0], most, senders[number].upper)
    PyMem_Free(senders)


cdef inline void keep_largest(double* ascending, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t i = 0
    if value > ascending[0]:
        while i + 1 < count and ascending[i + 1] < value:
            ascending[i] = ascending[i + 1]
            i += 1
        ascending[i] = value
