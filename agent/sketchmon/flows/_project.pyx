"""Cuts the keys of a dimension out of flow keys."""

from libc.stdint cimport uint64_t

from sketchmon.flows._layout cimport FLOW_WORDS, is_ipv4, swap64


cdef struct Plan:
    Py_ssize_t sources[FLOW_WORDS]
    uint64_t masks[2][FLOW_WORDS]  # for IPv6, then IPv4


cdef inline void project_rows(
    const uint64_t* flow, Py_ssize_t count, Plan plan, Py_ssize_t width, bint by_family, uint64_t* key
) noexcept nogil:
    cdef Py_ssize_t i, word, family = 0
    for i in range(count):
        if by_family:
            family = is_ipv4(flow)
        for word in range(width):
            key[i * width + word] = flow[plan.sources[word]] & plan.masks[family][word]
        flow += FLOW_WORDS


def project(const uint64_t[:, ::1] flows, const uint64_t[:, ::1] masks, uint64_t[:, ::1] keys):
    """Mask the flows, and keep the words where a mask has bits. `masks` has a row for IPv6 and one for IPv4."""
    cdef Py_ssize_t word, width = 0, count = flows.shape[0]
    if not flows.shape[1] == masks.shape[1] == FLOW_WORDS or masks.shape[0] != 2:
        raise ValueError("these are not flow keys and their masks")
    cdef Plan plan
    cdef bint by_family = False
    for word in range(FLOW_WORDS):
        if masks[0, word] | masks[1, word]:
            plan.sources[width], plan.masks[0][width], plan.masks[1][width] = word, masks[0, word], masks[1, word]
            by_family |= masks[0, word] != masks[1, word]
            width += 1
    if keys.shape[0] != count or keys.shape[1] != width or width == 0:
        raise ValueError("the room for the keys does not match")
    if count == 0:
        return
    with nogil:
        if width == 1 and not by_family:  # constants, for the compiler
            project_rows(&flows[0, 0], count, plan, 1, False, &keys[0, 0])
        else:
            project_rows(&flows[0, 0], count, plan, width, by_family, &keys[0, 0])


def order_hosts(const uint64_t[:, ::1] flows, uint64_t[:, ::1] pairs):
    """Writes the two addresses of each flow, the lower first."""
    cdef Py_ssize_t i, lower, word
    cdef const uint64_t* flow
    if flows.shape[1] != FLOW_WORDS or pairs.shape[0] != flows.shape[0] or pairs.shape[1] != 4:
        raise ValueError("the room for the pairs does not match")
    with nogil:
        for i in range(flows.shape[0]):
            flow = &flows[i, 0]
            word = flow[0] == flow[2]  # the first in which the two may differ
            lower = 2 * (swap64(flow[word]) > swap64(flow[2 + word]))
            pairs[i, 0], pairs[i, 1] = flow[lower], flow[lower + 1]
            pairs[i, 2], pairs[i, 3] = flow[2 - lower], flow[3 - lower]
