"""The sums over a flood's rows for flood_counts.py, which are needed in every second of it."""

from cpython.mem cimport PyMem_Free
from libc.stdint cimport uint8_t, uint64_t

from sketchmon.flows._conversation_keys cimport LATER
from sketchmon.flows._layout cimport FlowKey, flow_keys, swap16
from sketchmon.monitors._key_numbers cimport KeyNumbers, number_of, resized


cdef struct Sum:
    double packets
    double bytes
    Py_ssize_t rows


def sum_and_variance(const double[:] weights not None, const double[:] sampling_rates not None,
                     const double[:] packets not None):
    """The packets of all conversations, from those of a sample, and the variance of that estimate."""
    if not weights.shape[0] == sampling_rates.shape[0] == packets.shape[0]:
        raise ValueError("the columns do not match")
    cdef double total = 0, of_conversations = 0, of_packets = 0
    cdef Py_ssize_t i
    for i in range(weights.shape[0]):
        total += weights[i] * packets[i]
        of_conversations += weights[i] * (weights[i] - 1) * (packets[i] * packets[i])
        of_packets += (sampling_rates[i] - 1) * (weights[i] * weights[i]) * packets[i]
    return total, of_conversations + of_packets


cdef class HeaderSums:
    """Adds up the columns of a PacketGroups by their headers: protocol, TCP flags, ICMP type and Fragment.

    The headers are given as one number, with the protocol in its lowest byte.
    """

    cdef const uint64_t[:, ::1] words
    cdef const double[:] packets, octets
    cdef const uint8_t[:] fragments
    cdef const FlowKey* keys
    cdef KeyNumbers numbers
    cdef Sum* sums  # for each of the numbers

    def __cinit__(self, const uint64_t[:, ::1] words not None, const double[:] packets not None,
                  const double[:] octets not None, const uint8_t[:] fragments not None):
        if not words.shape[0] == packets.shape[0] == octets.shape[0] == fragments.shape[0]:
            raise ValueError("the columns do not match")
        self.words, self.packets, self.octets, self.fragments = words, packets, octets, fragments
        self.keys, self.numbers = flow_keys(words), KeyNumbers(1)
        self.sums = <Sum*>resized(NULL, words.shape[0] * sizeof(Sum))

    def __dealloc__(self):
        PyMem_Free(self.sums)

    def by_headers(self):
        """The headers that there are, each with its packets and bytes."""
        cdef Py_ssize_t i
        self.numbers.clear(self.words.shape[0])
        for i in range(self.words.shape[0]):
            add(self, headers_of(self, i), i)
        return [(self.numbers.keys[i], self.sums[i].packets, self.sums[i].bytes) for i in range(self.numbers.size)]

    def by_port(self, uint64_t headers, bint of_source, double least_share, double least_lone_share):
        """The source or destination ports with a share of these headers' packets, each with its packets.

        A port that only one row has needs the `least_lone_share`.
        """
        cdef Py_ssize_t i
        cdef double total = 0
        self.numbers.clear(self.words.shape[0])
        for i in range(self.words.shape[0]):
            if headers_of(self, i) == headers and (self.keys[i].has_ports or self.fragments[i] == LATER):
                add(self, swap16(self.keys[i].src_port if of_source else self.keys[i].dst_port), i)
                total += self.packets[i]
        return [
            (self.numbers.keys[i], self.sums[i].packets)
            for i in range(self.numbers.size)
            if self.sums[i].packets >= (least_share if self.sums[i].rows > 1 else least_lone_share) * total
        ]


cdef inline uint64_t headers_of(HeaderSums table, Py_ssize_t row) noexcept:
    cdef const FlowKey* key = table.keys + row
    return key.protocol | key.tcp_flags << 8 | key.icmp_type << 16 | <uint64_t>table.fragments[row] << 24


cdef inline void add(HeaderSums table, uint64_t value, Py_ssize_t row) noexcept:
    cdef Py_ssize_t size = table.numbers.size, number = number_of(table.numbers, &value, 1)
    if number == size:
        table.sums[number] = Sum(0, 0, 0)
    table.sums[number].packets += table.packets[row]
    table.sums[number].bytes += table.octets[row]
    table.sums[number].rows += 1
