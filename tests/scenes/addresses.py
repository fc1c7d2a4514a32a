"""Addresses as 64-bit numbers, so that a column of them is a plain array and `+ 1` is the next host.

An IPv4 address is its own value. An IPv6 address lies in 2001:db8::/34, and is the flag SIX, then the 30 bits that end
its /64, then its last 32 bits. A host number above 65,535 stands for a privacy address, which fills all 64 host bits.
"""

import ipaddress

import numpy as np

SIX = 1 << 62
SUBNET = 1 << 32  # the step from one /64 to the next
_DOCUMENTATION = 0x20010DB8


def address(text):
    parsed = ipaddress.ip_address(text)
    value = int(parsed)
    if parsed.version == 4:
        return value
    if value >> 94 != _DOCUMENTATION << 2 or value % 2**64 > 0xFFFF:
        raise ValueError(f"{text}: expected an address in 2001:db8::/34 with a host part up to ::ffff")
    return SIX | (value >> 64) % 2**30 * SUBNET | value % 2**16


def hosts(first, count):
    return address(first) + np.arange(count)


def packed(numbers, six):
    """A row of bytes for each address, in network order."""
    if not six:
        return numbers.astype(">u4").reshape(-1, 1).view(np.uint8)
    low = numbers % SUBNET
    words = np.empty((len(numbers), 4), ">u4")
    words[:, 0], words[:, 1], words[:, 3] = _DOCUMENTATION, (numbers - SIX) // SUBNET, low
    words[:, 2] = np.where(low > 0xFFFF, mixed(low) % SUBNET, 0)
    return words.view(np.uint8)


def text(number):
    return str(ipaddress.ip_address(packed(np.array([number]), number >= SIX).tobytes()))


def is_in(numbers, prefix):
    network = ipaddress.ip_network(prefix)
    first = address(network.network_address)
    host_bits = network.max_prefixlen - network.prefixlen
    if network.version == 6 and host_bits >= 64:
        host_bits -= 32
    return (numbers >= first) & (numbers < first + (1 << host_bits))


def is_inside(numbers):
    """Whether each address belongs to the monitored site."""
    return is_in(numbers, "198.18.0.0/16") | is_in(numbers, "2001:db8::/40")


def mixed(numbers):
    """A hash of each number, of 63 bits."""
    value = numbers.astype(np.uint64)
    for _ in range(2):
        value = (value ^ value >> 31) * np.uint64(0x9E3779B97F4A7C15)
    return ((value ^ value >> 32) >> 1).astype(np.int64)
