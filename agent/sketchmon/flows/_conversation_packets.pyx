"""The loop behind `packets_sent` in conversation_packets.py."""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memmove

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, FIRST, FLAGLESS, FRAGMENTED, KIND_FRAGMENT, KIND_SYN_ACK, LATER, ORPHAN, WHOLE
)
from sketchmon.flows._layout cimport ACK, FIN, FlowKey, flow_keys

cdef enum:
    FRAGMENTS_OF_A_DATAGRAM = 3  # a guess, for a conversation that has more than one datagram

# Flags that are not known are given in turn, so that no vector or filter rests on them.
cdef uint8_t ANY_FLAGS[8]
ANY_FLAGS[:] = [0x00, 0x01, 0x02, 0x04, 0x10, 0x11, 0x12, 0x13]


cdef struct Groups:  # the columns of a PacketGroups, from some row on
    FlowKey* keys
    double* packets
    double* bytes
    uint8_t* fragments
    Py_ssize_t count


cdef inline void append(Groups* groups, const FlowKey* key, double packets, double octets,
                        uint8_t fragment) noexcept nogil:
    if packets > 0:
        groups.keys[groups.count], groups.fragments[groups.count] = key[0], fragment
        groups.packets[groups.count], groups.bytes[groups.count] = packets, octets
        groups.count += 1


cdef inline void extend(Groups* groups, const Groups* more) noexcept nogil:
    memmove(groups.keys + groups.count, more.keys, more.count * sizeof(FlowKey))
    memmove(groups.packets + groups.count, more.packets, more.count * sizeof(double))
    memmove(groups.bytes + groups.count, more.bytes, more.count * sizeof(double))
    memmove(groups.fragments + groups.count, more.fragments, more.count)
    groups.count += more.count


def split_packets(const uint64_t[:, ::1] words not None, const uint8_t[:] kinds not None,
                  const uint8_t[:] states not None, const double[:] seen not None, const double[:] sizes not None,
                  const float[:] first_sizes not None, const double[:] packets not None,
                  uint64_t[:, ::1] out_words not None, double[:, ::1] out_weights not None,
                  uint8_t[::1] out_fragments not None):
    """Splits each conversation's `packets` into those like its first, the rest, and a FIN. Returns how many groups.

    `seen` is the conversations' own `packets`. The outputs need three rows for each conversation, and get the groups'
    keys, their packets and then their bytes, and their Fragments.
    """
    cdef Py_ssize_t i, flagless = 0, count = words.shape[0]
    cdef const FlowKey* keys = flow_keys(words)
    cdef FlowKey* out_keys = <FlowKey*>flow_keys(out_words)
    if not count == kinds.shape[0] == states.shape[0] == seen.shape[0] == sizes.shape[0] == packets.shape[0]:
        raise ValueError("the columns do not match")
    if not 3 * count == 3 * first_sizes.shape[0] == out_words.shape[0] == out_weights.shape[1]:
        raise ValueError("the columns do not match")
    if out_weights.shape[0] != 2 or out_fragments.shape[0] != 3 * count:
        raise ValueError("the columns do not match")
    cdef Groups parts[3]
    for i in range(3):
        parts[i] = Groups(
            out_keys + i * count, &out_weights[0, i * count], &out_weights[1, i * count], &out_fragments[i * count], 0
        )
    cdef FlowKey key
    cdef bint is_fragmented, went_on
    cdef uint8_t fragment
    cdef double total, like_first, first, first_bytes, rest, rest_bytes, closing
    with nogil:
        for i in range(count):
            key, total = keys[i], max(seen[i], 1.0)
            is_fragmented = states[i] & FRAGMENTED and kinds[i] != KIND_FRAGMENT
            went_on = kinds[i] <= KIND_SYN_ACK and states[i] & ANSWERED
            if states[i] & FLAGLESS:
                key.tcp_flags = ANY_FLAGS[flagless & 7]
                flagless += 1
            # The share of its packets that are like its first.
            if is_fragmented:
                like_first = 1 / min(total, <double>FRAGMENTS_OF_A_DATAGRAM)
            else:
                like_first = 1 / total if went_on else 1
            first = packets[i] * like_first
            first_bytes = first * (first_sizes[i] if like_first < 1 else sizes[i])
            fragment = ORPHAN if kinds[i] == KIND_FRAGMENT else FIRST if is_fragmented else WHOLE
            append(&parts[0], &key, first, first_bytes, fragment)

            if went_on:
                key.tcp_flags = ACK
            if is_fragmented:
                key.has_ports = 0
            rest, rest_bytes = packets[i] - first, max(packets[i] * sizes[i] - first_bytes, 0.0)
            closing = 1 / max(total - 1, 2.0) if went_on else 0  # the share of the rest that is the FIN
            fragment = LATER if is_fragmented else WHOLE
            append(&parts[1], &key, rest - rest * closing, rest_bytes - rest_bytes * closing, fragment)
            key.tcp_flags |= FIN
            append(&parts[2], &key, rest * closing, rest_bytes * closing, fragment)
        extend(&parts[0], &parts[1])
        extend(&parts[0], &parts[2])
    return parts[0].count
