"""Which end of a flow is the server, so that both directions count for one service."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows._services import choose_services
from sketchmon.flows.dimensions import FLOW_WORDS
from sketchmon.flows.text import protocol_text

# Common services above 1023, which a client's port can be lower than.
_COMMON_PORTS = (
    *(1080, 1194, 1433, 1521, 1701, 1723, 1812, 1813, 1883, 1900, 1935, 2049, 2055, 2123, 2152, 2379, 3128, 3260),
    *(3306, 3389, 3478, 3702, 4222, 4500, 4739, 4789, 5060, 5061, 5201, 5222, 5228, 5353, 5355, 5432, 5672, 5900),
    *(6081, 6343, 6379, 6443, 8000, 8080, 8443, 8472, 8883, 9090, 9092, 9093, 9100, 9200, 10250, 11211, 25565),
    *(27017, 41641, 50051, 51820),
)
# The lower a port's rank, the likelier it is a server's. Clients choose theirs from 32768 up, unless behind a NAT.
_RANKS = np.repeat(np.arange(4, dtype=np.uint8), [1024, 0, 32768 - 1024, 32768])
_RANKS[list(_COMMON_PORTS)] = 1
_HAS_PORT = 1 << 16


def service_numbers(keys: NDArray[np.void]) -> NDArray[np.uint64]:
    """The protocol and the server's port of each FLOW_KEY, as one number. Give it all the flows of a window at once.

    The first of these that tells the two ends apart decides which is the server:
    1. It was sent a SYN, in any of the flows.
    2. Its port is below 1024, or else that of a common service, or else below 32768.
    3. It talks to more different endpoints.
    4. Its port is the lower.
    """
    numbers = np.empty(len(keys), np.uint64)
    choose_services(keys.view(np.uint64).reshape(-1, FLOW_WORDS), _RANKS, numbers)
    return numbers


def split_services(numbers: NDArray[np.uint64]) -> tuple[NDArray[np.integer], NDArray[np.bool_], NDArray[np.integer]]:
    """Takes service numbers apart. Returns the protocols, whether each has a port, and the ports."""
    return numbers >> 24, (numbers & _HAS_PORT) != 0, numbers & 0xFFFF


@lru_cache(maxsize=1024)  # the same few lead one window after another
def service_text(number: int) -> str:
    """Writes a service number, such as "tcp/443", or "icmp" for packets without ports."""
    return protocol_text(number >> 24) + (f"/{number & 0xFFFF}" if number & _HAS_PORT else "")
