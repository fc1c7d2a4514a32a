"""The two hosts of a flow, in an order that both directions share."""

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows._project import order_hosts
from sketchmon.flows.dimensions import FLOW_WORDS, AddressPair

HOST_PAIR = AddressPair("conversation", " <> ")  # writes the rows of `host_pairs`


def host_pairs(keys: NDArray[np.void]) -> NDArray[np.uint64]:
    """Four words for each FLOW_KEY: the lower address, then the higher."""
    pairs = np.empty((len(keys), 4), np.uint64)
    order_hosts(keys.view(np.uint64).reshape(-1, FLOW_WORDS), pairs)
    return pairs


def host_pair_text(pair: bytes) -> str:
    """Writes the bytes of a row of `host_pairs`, such as "192.0.2.9 <> 198.51.100.7"."""
    return HOST_PAIR.text(pair)
