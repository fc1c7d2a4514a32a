"""Decides which end of each flow is the server. services.py states the rules."""

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from sketchmon.flows._id_groups cimport IdGroups, close_groups, group_of, open_groups, slot_of
from sketchmon.flows._layout cimport ACK, SYN, FlowKey, endpoint_hash, flow_keys, swap16
from streamsketch.core._cache cimport has_bit, set_bit, warm
from streamsketch.core._hashing cimport prefetch, rehash

import os

cdef enum:
    AHEAD = 64  # rows
    PORTS = 65536
    PORT_WORDS = 1024
    HAS_PORT = 1 << 16

cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little")  # so that nobody can pick ids that share a slot
cdef uint64_t SALTS[3]
for _index in range(3):
    SALTS[_index] = rehash(0, _index) | 1


cdef inline uint64_t source_of(const FlowKey* flow) noexcept nogil:
    return endpoint_hash(flow.src_ip, flow.protocol << 16 | flow.src_port, SALTS)


cdef inline uint64_t destination_of(const FlowKey* flow) noexcept nogil:
    return endpoint_hash(flow.dst_ip, flow.protocol << 16 | flow.dst_port, SALTS)


cdef inline uint64_t service_of(const FlowKey* flow, int lead) noexcept nogil:
    """A lead is positive if the source is the server, and negative if the destination is. Zero takes the lower port."""
    cdef uint64_t source = swap16(flow.src_port), destination = swap16(flow.dst_port)
    # By masks, since a branch here would be guessed wrong for every other flow.
    cdef uint64_t is_source = (lead > 0) | ((lead == 0) & (source < destination))
    cdef uint64_t port = destination ^ ((source ^ destination) & -is_source)
    return <uint64_t>flow.protocol << 24 | ((HAS_PORT | port) & -<uint64_t>(flow.has_ports != 0))


cdef Py_ssize_t decide_by_ports(
    const FlowKey* flows, Py_ssize_t count, const uint8_t* ranks, uint64_t* services, uint32_t* rows
) except -1:
    """Applies the rules of SYNs and of ranks. Lists the flows that they leave undecided, and returns how many."""
    cdef uint64_t listening_ports[PORT_WORDS]  # which spare most endpoints the search
    cdef Py_ssize_t i, syns = 0, undecided = 0
    cdef const FlowKey* flow
    cdef int lead
    for i in range(count):
        prefetch(flows + i + AHEAD)
        rows[syns] = <uint32_t>i
        # A SYN-ACK tells nothing: a flow record's flags are a union, so the client's has both too.
        syns += flows[i].tcp_flags & (SYN | ACK) == SYN
    cdef IdGroups listening
    if not open_groups(&listening, 2 * syns, SECRET):  # sparse, since most looks find nothing
        raise MemoryError
    with nogil:
        warm(ranks, PORTS, count)
        memset(listening_ports, 0, sizeof(listening_ports))
        for i in range(syns):
            set_bit(listening_ports, flows[rows[i]].dst_port)
            group_of(&listening, destination_of(flows + rows[i]))
        for i in range(count):
            flow, lead = flows + i, 0
            if has_bit(listening_ports, flow.src_port):
                lead += slot_of(&listening, source_of(flow))[0] != 0
            if has_bit(listening_ports, flow.dst_port):
                lead -= slot_of(&listening, destination_of(flow))[0] != 0
            if lead == 0:
                lead = ranks[swap16(flow.dst_port)] - ranks[swap16(flow.src_port)]
            services[i], rows[undecided] = service_of(flow, lead), <uint32_t>i
            undecided += (lead == 0) & (flow.src_port != flow.dst_port)
    close_groups(&listening)
    return undecided


cdef int decide_by_peers(const FlowKey* flows, const uint32_t* rows, Py_ssize_t count, uint64_t* services) except -1:
    """The server is the end that talks to more different endpoints in these rows."""
    cdef IdGroups endpoints, pairs
    cdef int32_t* peers = <int32_t*>calloc(2 * count + 1, sizeof(int32_t))
    cdef uint64_t source, destination, ends
    cdef Py_ssize_t i, known
    endpoints.ids = pairs.ids = NULL  # so that both can be closed, whichever fails to open
    try:
        if not (peers and open_groups(&endpoints, 4 * count, SECRET) and open_groups(&pairs, 2 * count, SECRET)):
            raise MemoryError
        with nogil:
            for i in range(count):
                source = group_of(&endpoints, source_of(flows + rows[i]))
                destination = group_of(&endpoints, destination_of(flows + rows[i]))
                services[rows[i]], known = source << 32 | destination, pairs.count  # until the next loop
                if group_of(&pairs, min(source, destination) << 32 | max(source, destination)) == known:
                    peers[source] += 1
                    peers[destination] += 1
            for i in range(count):
                ends = services[rows[i]]
                services[rows[i]] = service_of(flows + rows[i], peers[ends >> 32] - peers[<uint32_t>ends])
    finally:
        close_groups(&endpoints)
        close_groups(&pairs)
        free(peers)
    return 0


def choose_services(const uint64_t[:, ::1] words, const uint8_t[::1] ranks, uint64_t[::1] services):
    """Writes each flow's service number. `ranks` has one for each port: the lower, the likelier it is a server's."""
    cdef const FlowKey* flows = flow_keys(words)
    cdef Py_ssize_t count = words.shape[0]
    if services.shape[0] != count or count >> 30 or ranks.shape[0] != PORTS:
        raise ValueError("the flows, the ranks and the room for the services do not match")
    cdef uint32_t* rows = <uint32_t*>calloc(count + 1, sizeof(uint32_t))
    if rows == NULL:
        raise MemoryError
    try:
        decide_by_peers(flows, rows, decide_by_ports(flows, count, &ranks[0], &services[0], rows), &services[0])
    finally:
        free(rows)
