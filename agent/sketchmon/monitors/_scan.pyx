"""The monitors' own passes over a batch of flow updates."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from sketchmon.flows._layout cimport ACK, ICMP, ICMPV6, RST, SYN, TCP, UDP, FlowKey, flow_keys
from sketchmon.flows._ports cimport looks_like_an_answer
from sketchmon.monitors._prefix_numbers cimport prefix_mask, prefix_number
from streamsketch.core._hashing cimport leading_zeros, prefetch

cdef enum:
    AHEAD = 32  # rows


cdef inline bint is_probe(const FlowKey* flow) noexcept nogil:
    cdef bint is_reply = looks_like_an_answer(flow)
    # A flow record may lack its flags. Then, as in UDP, only the ports tell a server's side.
    cdef bint opens = ((flow.tcp_flags & (ACK | RST)) == 0) & ((flow.tcp_flags != 0) | (not is_reply))
    return (
        ((flow.protocol == TCP) & (flow.has_ports != 0) & opens)
        | ((flow.protocol == UDP) & (flow.has_ports != 0) & (not is_reply))
        | ((flow.protocol == ICMP) & (flow.icmp_type == 8))
        | ((flow.protocol == ICMPV6) & (flow.icmp_type == 128))
    )


def keep_probes(const uint64_t[:, ::1] words, uint32_t[::1] rows):
    """Move the rows that could start a conversation to the front of `rows`, and return how many they are."""
    cdef const FlowKey* flows = flow_keys(words)
    cdef Py_ssize_t i, kept = 0, count = rows.shape[0]
    cdef uint32_t row
    with nogil:
        for i in range(count):
            row = rows[i]
            if row >= words.shape[0]:
                raise ValueError("a row is outside the keys")
            prefetch(&flows[rows[min(i + AHEAD, count - 1)]].protocol)
            rows[kept] = row
            kept += is_probe(flows + row)
    return kept


def mark_answers(const uint64_t[:, ::1] words, uint8_t[::1] marks):
    """Set the mark of each flow to 1 if its ports look like those of a server's answer, and to 0 if not."""
    cdef const FlowKey* flows = flow_keys(words)
    cdef Py_ssize_t i
    if marks.shape[0] != words.shape[0]:
        raise ValueError("the keys and the room for their marks do not match")
    with nogil:
        for i in range(words.shape[0]):
            marks[i] = looks_like_an_answer(flows + i)


def count_tcp(const uint64_t[:, ::1] words, const int64_t[::1] packets, uint64_t factor, int64_t[:, ::1] counts):
    """Count SYNs, and beside them packets with an ACK, by their destination's /24 or /48.

    The row is the top bits of the prefix's number times `factor`.
    """
    cdef const FlowKey* flow = flow_keys(words)
    cdef Py_ssize_t i, count = words.shape[0], rows = counts.shape[0]
    if packets.shape[0] != count or counts.shape[1] != 2 or rows < 2 or rows & (rows - 1):
        raise ValueError("the columns and the counts do not match")
    cdef int shift = leading_zeros(rows - 1)
    cdef uint64_t* cells = <uint64_t*>&counts[0, 0]
    cdef uint64_t row, flags
    with nogil:
        for i in range(count):
            prefetch(flow + AHEAD)
            row = prefix_number(flow.dst_ip, ~0xFFFFULL) * factor >> shift
            flags = flow.tcp_flags & (SYN | ACK)
            cells[2 * row + (flags >= ACK)] += packets[i] & -<int64_t>(flags != 0)
            flow += 1


def number_prefixes(const uint64_t[:, :] addresses, uint64_t[::1] numbers, uint32_t[::1] cells, int64_t[::1] others):
    """Number each address's /24 or /64, as prefix_tree.py describes, and give each IPv4 /16 a cell.

    The other rows get a cell beyond the last, and are listed in `others`. Returns how many they are.
    """
    cdef Py_ssize_t i, count = addresses.shape[0], stride = addresses.strides[0], found = 0
    if addresses.shape[1] != 2 or not count == numbers.shape[0] == cells.shape[0] == others.shape[0]:
        raise ValueError("the addresses and the room for their prefixes do not match")
    if count == 0:
        return 0
    if addresses.strides[1] != 8:
        raise ValueError("the words of an address must be adjacent")
    cdef const char* row = <const char*>&addresses[0, 0]
    cdef uint64_t number, is_other
    with nogil:
        for i in range(count):
            prefetch(row + AHEAD * stride)
            number = prefix_number(<const uint64_t*>row, ~0ULL)
            is_other = number >> 32 != 1
            numbers[i], cells[i], others[found] = number, (number >> 16 & 0xFFFF) | is_other << 16, i
            found += is_other
            row += stride
    return found


def shorten_prefixes(const uint64_t[::1] numbers, int ipv4_bits, int ipv6_bits, uint64_t[::1] out):
    """Cut the numbers of prefixes down to a shorter length for each address family."""
    if out.shape[0] != numbers.shape[0] or not (0 <= ipv4_bits <= 32 and 1 <= ipv6_bits <= 64):
        raise ValueError("the prefixes and the room for them do not match")
    cdef uint64_t four = ~0ULL << (32 - ipv4_bits), six = ~0ULL << (64 - ipv6_bits)
    cdef Py_ssize_t i
    with nogil:
        for i in range(numbers.shape[0]):
            out[i] = numbers[i] & prefix_mask(numbers[i], four, six)
