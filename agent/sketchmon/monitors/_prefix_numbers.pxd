from libc.stdint cimport uint64_t

from sketchmon.flows._layout cimport is_ipv4, swap64


cdef inline uint64_t prefix_number(const uint64_t* address, uint64_t ipv6_mask) noexcept nogil:
    """The number of an address's /24, as prefix_tree.py describes, or of the IPv6 prefix that the mask leaves."""
    return (swap64(address[0]) & ipv6_mask) | (swap64(address[1]) & 0x1FFFFFF00ULL & -<uint64_t>is_ipv4(address))


cdef inline uint64_t prefix_mask(uint64_t number, uint64_t ipv4_mask, uint64_t ipv6_mask) noexcept nogil:
    """The mask of the family that a number is in, without a branch."""
    return ipv6_mask ^ ((ipv6_mask ^ ipv4_mask) & -<uint64_t>(number >> 32 == 1))
