"""The loop over a block's frames: the short cut where it applies, and a walk by layers for the rest."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.capture._bytes cimport unlikely
from sketchmon.decode._ethernet cimport (
    decode_ethernet,
    decode_ethertype,
    decode_llc,
    decode_mpls,
    decode_ppp,
    decode_pppoe,
)
from sketchmon.decode._fragments cimport CACHE_ENTRIES
from sketchmon.decode._internet cimport decode_ip, decode_ipv6, decode_transport
from sketchmon.decode._links cimport decode_link
from sketchmon.decode._packet cimport DETAILS, KEY_WORDS, NO_VLAN, FirstFragment, Fragments, Packet, Step, vlan_bits
from sketchmon.decode._plain cimport Frames, Transport, decode_plain_run, list_transports
from sketchmon.decode._tunnels cimport GENEVE, GTPU, VXLAN, decode_tunnel
from sketchmon.decode._wifi cimport decode_radiotap, decode_wifi


cdef enum:
    MAX_STEPS = 64
    LINK_TYPES = 65536

FRAGMENT_CACHE_WORDS = CACHE_ENTRIES * sizeof(FirstFragment) // sizeof(uint64_t)


cdef Step decode_layers(Packet* packet, int64_t* unknown_links) noexcept nogil:
    cdef Step step = Step.LINK
    cdef int _turn
    memset(packet.key, 0, KEY_WORDS * sizeof(uint64_t))
    for _turn in range(MAX_STEPS):
        if step == Step.LINK:
            step = decode_link(packet)
            if step == Step.UNSUPPORTED:
                unknown_links[packet.link_type] += 1
        # In the usual order of layers, so that most packets need one turn.
        if step == Step.RADIOTAP:
            step = decode_radiotap(packet)
        if step == Step.WIFI:
            step = decode_wifi(packet)
        if step == Step.LLC:
            step = decode_llc(packet)
        if step == Step.ETHERNET:
            step = decode_ethernet(packet)
        if step == Step.ETHERTYPE:
            step = decode_ethertype(packet)
        if step == Step.PPPOE:
            step = decode_pppoe(packet)
        if step == Step.PPP:
            step = decode_ppp(packet)
        if step == Step.MPLS:
            step = decode_mpls(packet)
        if step == Step.IP:
            step = decode_ip(packet)
        if step == Step.IPV6:
            step = decode_ipv6(packet)
        if step == Step.TRANSPORT:
            step = decode_transport(packet)
        if step == Step.TUNNEL:
            step = decode_tunnel(packet)
        if step <= Step.UNSUPPORTED:
            break
    else:
        step = Step.UNSUPPORTED
    if packet.vlan != NO_VLAN:
        packet.key[DETAILS] |= vlan_bits(packet.vlan)
    return Step.MALFORMED if packet.is_malformed else step


cdef bint decode_frames(
    const Frames* frames,
    unsigned tunnels,
    uint64_t* keys,
    uint8_t* statuses,
    int64_t* unknown_links,
    Fragments* fragments,
    uint64_t* column,
) noexcept nogil:
    """Returns whether any frame was a fragment. `column` holds zeros, and only fragments' rows are written."""
    cdef Transport transports[256]
    cdef Py_ssize_t row = 0
    cdef Packet packet
    cdef bint has_fragments = False
    list_transports(transports, udp_is_plain=not tunnels & (VXLAN | GENEVE | GTPU))
    packet.tunnels, packet.fragments = tunnels, fragments
    memset(statuses, Step.OK, frames.count)
    while True:
        row = decode_plain_run(frames, row, transports, keys)
        if row == frames.count:
            return has_fragments
        packet.at = frames.data + frames.offsets[row]
        packet.captured = frames.captured_lengths[row]
        packet.on_wire = max(frames.captured_lengths[row], frames.original_lengths[row])
        packet.key = keys + row * KEY_WORDS
        packet.link_type = frames.link_types[row]
        packet.ethertype = packet.protocol = 0
        packet.vlan = NO_VLAN
        packet.is_fragment = packet.is_malformed = False
        fragments.row = row
        statuses[row] = decode_layers(&packet, unknown_links)
        if unlikely(fragments.value != 0):
            column[row] = fragments.value
            fragments.value, fragments.awaiting_ports = 0, NULL
            has_fragments = True
        row += 1


cdef bint lie_within(const Frames* frames, uint64_t size) noexcept nogil:
    cdef uint64_t signs = 0, start, end  # without branches, so that it becomes vector code
    cdef Py_ssize_t row
    for row in range(frames.count):
        start = frames.offsets[row]
        end = start + frames.captured_lengths[row]
        signs |= start | end | (size - end)
    return signs >> 63 == 0


cdef void widen(const uint32_t* narrow, int64_t* wide, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(count):
        wide[row] = narrow[row]


cdef class ColumnWriter:
    """Decodes frames into one set of packet columns."""

    cdef uint64_t[::1] key_words, fragment_cache, fragments
    cdef int64_t[::1] times_ns, lengths, unknown_links
    cdef uint8_t[::1] statuses
    cdef unsigned tunnels
    cdef bint has_fragments

    def __cinit__(
        self, columns, unsigned tunnels, int64_t[::1] unknown_links not None, uint64_t[::1] fragment_cache not None
    ):
        self.key_words = columns.keys.view("u8")
        self.times_ns, self.lengths, self.statuses = columns.times_ns, columns.lengths, columns.statuses
        self.tunnels, self.unknown_links = tunnels, unknown_links
        cdef Py_ssize_t rows = self.times_ns.shape[0]
        if self.key_words.shape[0] != rows * KEY_WORDS or not rows == self.lengths.shape[0] == self.statuses.shape[0]:
            raise ValueError("the packet columns differ in length")
        if unknown_links.shape[0] != LINK_TYPES:
            raise ValueError("there must be a counter for each link type")
        if fragment_cache.shape[0] != FRAGMENT_CACHE_WORDS:
            raise ValueError("the cache of first fragments has the wrong size")
        self.fragment_cache, self.fragments = fragment_cache, np.zeros(rows, np.uint64)

    def take_fragments(self, Py_ssize_t rows):
        """End a batch of `rows` rows, and return its column of fragments, or None if it has none."""
        if not self.has_fragments:
            return None
        written = np.asarray(self.fragments)[:rows]
        column = written.copy()
        written.fill(0)
        self.has_fragments = False
        return column

    def write(self, block, Py_ssize_t first, Py_ssize_t into):
        """Decode the frames from `first` on into the rows from `into` on, until either ends. Returns how many."""
        cdef const uint8_t[::1] data = block.data
        cdef const int64_t[::1] offsets = block.offsets, times_ns = block.times_ns
        cdef const uint32_t[::1] captured = block.captured_lengths, original = block.original_lengths
        cdef const uint16_t[::1] links = block.link_types
        cdef Py_ssize_t frames = offsets.shape[0], count
        if data is None or offsets is None or times_ns is None or captured is None or original is None or links is None:
            raise ValueError("the frame block lacks a column")
        if not frames == times_ns.shape[0] == captured.shape[0] == original.shape[0] == links.shape[0]:
            raise ValueError("the frame block's columns differ in length")
        if not (0 <= first <= frames and 0 <= into <= self.times_ns.shape[0]):
            raise ValueError("the first row is outside the columns")
        count = min(frames - first, self.times_ns.shape[0] - into)
        if count == 0:
            return 0
        cdef Frames rows = Frames(&data[0], &offsets[first], &captured[first], &original[first], &links[first], count)
        cdef uint64_t* keys = &self.key_words[into * KEY_WORDS]
        cdef FirstFragment* cache = <FirstFragment*>&self.fragment_cache[0]
        cdef Fragments fragments = Fragments(cache, &times_ns[first], row=0, awaiting_ports=NULL, value=0)
        cdef uint64_t* column = &self.fragments[into]
        with nogil:
            if not lie_within(&rows, data.shape[0]):
                raise ValueError("a frame lies outside its block's buffer")
            memcpy(&self.times_ns[into], &times_ns[first], count * sizeof(int64_t))
            widen(rows.original_lengths, &self.lengths[into], count)
            self.has_fragments |= decode_frames(
                &rows, self.tunnels, keys, &self.statuses[into], &self.unknown_links[0], &fragments, column
            )
        return count
