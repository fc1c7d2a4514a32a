"""Turns conversations back into groups of like packets, from which vectors and filters are worked out."""

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._conversation_packets import split_packets
from sketchmon.flows.conversations import RECENT_SECONDS, Conversations, Kind
from sketchmon.flows.packet_groups import PacketGroups, words_of

_ACK = 0x10
_ECHO_REPLIES = {4: 0, 6: 129}


def packets_sent(conversations: Conversations, packets: NDArray[np.float64]) -> PacketGroups:
    """Estimates what the ends that began the conversations sent. `packets` says how many packets each is to stand for.

    Only a conversation's first packet is known. The others are taken to be like it, except that a completed handshake
    goes on with ACKs and ends with a FIN, and that first fragments are followed by later ones.
    """
    room = 3 * len(conversations)
    keys, weights, fragments = np.empty(room, FLOW_KEY), np.empty((2, room)), np.empty(room, np.uint8)
    count = split_packets(
        words_of(conversations.keys),
        conversations.kinds,
        conversations.states,
        conversations.packets,
        conversations.sizes,
        conversations.first_sizes,
        packets,
        words_of(keys),
        weights,
        fragments,
    )
    return PacketGroups(keys[:count], weights[0, :count], weights[1, :count], fragments[:count])


def replies_received(conversations: Conversations) -> PacketGroups:
    """Estimates what the other ends sent back in the last RECENT_SECONDS, supposing that they sent evenly."""
    replied = conversations[conversations.replies > 0]
    keys = replied.keys.copy()
    for ours, theirs in (("src_ip", "dst_ip"), ("src_port", "dst_port")):
        keys[ours], keys[theirs] = replied.keys[theirs], replied.keys[ours]
    keys["tcp_flags"][replied.kinds <= Kind.ACK.value] = _ACK
    for version, reply in _ECHO_REPLIES.items():
        keys["icmp_type"][(replied.kinds == Kind.PING.value) & (keys["ip_version"] == version)] = reply
    packets = replied.weights * replied.replies / np.maximum(replied.lasted_ns / (RECENT_SECONDS * SECOND_NS), 1)
    return PacketGroups(keys, packets, packets * replied.reply_sizes, np.zeros(len(keys), np.uint8))
