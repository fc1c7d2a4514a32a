"""Counts a batch's packets by size, protocol and TCP flags."""

from libc.math cimport ceil
from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._layout cimport FlowKey, flow_keys
from streamsketch.core._hashing cimport leading_zeros, prefetch

cdef enum:
    AHEAD = 32  # rows
    _EXACT_SIZES = 2048
    _SIZE_STEPS = 64  # bins in each doubling beyond that
    _SIZE_BINS = _EXACT_SIZES + 53 * _SIZE_STEPS

EXACT_SIZES, SIZE_STEPS, SIZE_BINS = _EXACT_SIZES, _SIZE_STEPS, _SIZE_BINS


def tally(const uint64_t[:, ::1] words, const int64_t[::1] packets, const int64_t[::1] octets,
          int64_t[::1] sizes, int64_t[::1] protocols, int64_t[::1] flags):
    """Add packets to their size's bin and their TCP flags; packets and bytes to 2 * protocol and the next."""
    cdef const FlowKey* flow = flow_keys(words)
    cdef Py_ssize_t i, count = words.shape[0]
    cdef uint64_t size, weight
    cdef int doublings, protocol
    if not packets.shape[0] == octets.shape[0] == count:
        raise ValueError("the columns do not match")
    if sizes.shape[0] != _SIZE_BINS or protocols.shape[0] != 514 or flags.shape[0] != 256:
        raise ValueError("the tallies have the wrong sizes")
    with nogil:
        for i in range(count):
            prefetch(flow + AHEAD)
            weight, size = packets[i], octets[i]
            if weight != 1:  # a flow record: its packets are taken to be of their mean size
                size = magnitude(octets[i]) // max(magnitude(packets[i]), <uint64_t>1)
            if size >= _EXACT_SIZES:
                doublings = 52 - leading_zeros(size)
                size = _EXACT_SIZES + doublings * _SIZE_STEPS + (size >> (doublings + 5)) - _SIZE_STEPS
            (<uint64_t*>&sizes[0])[size] += weight
            protocol = flow.protocol if flow.ip_version else 256
            (<uint64_t*>&protocols[0])[2 * protocol] += weight
            (<uint64_t*>&protocols[0])[2 * protocol + 1] += octets[i]
            (<uint64_t*>&flags[0])[flow.tcp_flags] += weight  # zero for all that is not TCP
            flow += 1


def protocol_volumes(keys, weights, name_of):
    """The packets and bytes under each protocol's name, from the places and sums that `tally` has for them."""
    volumes = {}
    for key, weight in zip(keys.tolist(), weights.tolist()):
        volumes.setdefault(name_of(key >> 1), {"packets": 0, "bytes": 0})["bytes" if key & 1 else "packets"] = weight
    return volumes


def percentile_bins(const int64_t[::1] bins, const int64_t[::1] counts, list percents):
    """The size's bin at each of some ascending percentiles, or 0 if there are no packets.

    It passes over counts that deletions have made negative, and over bins that do not exist.
    """
    cdef Py_ssize_t i, count = bins.shape[0]
    cdef double total = 0, below = 0, rank
    cdef int64_t reached = 0
    if counts.shape[0] != count:
        raise ValueError("the columns do not match")
    for i in range(count):
        if counts[i] > 0 and 0 <= bins[i] < _SIZE_BINS:
            total += counts[i]
    found, i = [], 0
    for percent in percents:
        rank = ceil(<double>percent * total / 100)
        while below < rank and i < count:
            if counts[i] > 0 and 0 <= bins[i] < _SIZE_BINS:
                below, reached = below + counts[i], bins[i]
            i += 1
        found.append(reached)
    return found


cdef inline uint64_t magnitude(int64_t value) noexcept nogil:
    return -<uint64_t>value if value < 0 else <uint64_t>value
