"""One pass over flow keys for all that the built-in dimensions need of them."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from sketchmon.flows._layout cimport FLOW_WORDS, TCP, UDP, FlowKey
from streamsketch.core._hashing cimport make_salts, multiply_fold, prefetch
from streamsketch.core._vectors cimport scramble_all

cdef enum:
    CHUNK = 256
    AHEAD = 24  # rows
    _PORT_CELLS = 2 << 16  # TCP's ports as they lie in the key, then UDP's
    WITH_PORTS = 1 << 8  # beside the protocol

cdef uint64_t SERVICE_MASK = 0xFFFFFF0000ULL  # the destination port and the protocol

PORT_CELLS = _PORT_CELLS


def hash_keys(const uint64_t[:, ::1] words, uint64_t seed, uint64_t[:, ::1] hashes, uint32_t[:, ::1] port_cells,
              uint8_t[:, ::1] members):
    """Fill in the hashes of the source, pair, service and flow; the cells of both ports, or PORT_CELLS for none; and
    whether there are addresses, and ports. Returns how many rows lack addresses, ports, and cells."""
    cdef Py_ssize_t i, end, row, first = 0, count = words.shape[0], no_addresses = 0, no_ports = 0, no_cells = 0
    if words.shape[1] != FLOW_WORDS or (hashes.shape[0], port_cells.shape[0], members.shape[0]) != (4, 2, 2):
        raise ValueError("these are not flow keys and the room for their hashes")
    if not count == hashes.shape[1] == port_cells.shape[1] == members.shape[1]:
        raise ValueError("the columns do not match")
    if count == 0:
        return 0, 0, 0
    cdef uint64_t salts[FLOW_WORDS]
    cdef uint64_t source_start = make_salts(seed, 2, salts), pair_start = make_salts(seed, 4, salts)
    cdef uint64_t flow_start = make_salts(seed, 5, salts), total, ports, kind, udp
    cdef uint64_t* out = &hashes[0, 0]
    cdef uint32_t* cells = &port_cells[0, 0]
    cdef const uint64_t* key = &words[0, 0]
    with nogil:
        memset(&members[0, 0], 1, 2 * count)
        while first < count:
            end = min(first + CHUNK, count)
            for i in range(first, end):
                prefetch(key + AHEAD * FLOW_WORDS)
                total, ports = multiply_fold(key[0] ^ salts[0], key[1] ^ salts[1]), key[4]
                out[i] = source_start + total
                total += multiply_fold(key[2] ^ salts[2], key[3] ^ salts[3])
                out[count + i] = pair_start + total
                out[2 * count + i] = flow_start + total + multiply_fold(ports & SERVICE_MASK ^ salts[4], salts[5])
                out[3 * count + i] = flow_start + total + multiply_fold(ports ^ salts[4], salts[5])
                kind = ports >> 32
                # One product, since two comparisons would become a branch between TCP and UDP.
                if (kind - (TCP | WITH_PORTS)) * (kind - (UDP | WITH_PORTS)) == 0:
                    udp = (kind & 1) << 16
                    cells[i], cells[count + i] = ports & 0xFFFF | udp, ports >> 16 & 0xFFFF | udp
                else:
                    cells[i] = cells[count + i] = _PORT_CELLS
                    members[0, i], members[1, i] = (<FlowKey*>key).ip_version != 0, (<FlowKey*>key).has_ports != 0
                    no_addresses += 1 - members[0, i]
                    no_ports += 1 - members[1, i]
                    no_cells += 1
                key += FLOW_WORDS
            for row in range(4):
                scramble_all(out + row * count + first, end - first)
            first = end
    return no_addresses, no_ports, no_cells
