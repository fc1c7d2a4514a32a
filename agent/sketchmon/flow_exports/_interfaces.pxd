"""Numbers the observation points: each pair of an exporter and one of its interfaces gets a place in one table.

An exporter finds its interfaces' places in a small hash table of its own, so that a datagram touches only a few lines
of memory however many exporters there are.
"""

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from sketchmon.capture._bytes cimport likely
from sketchmon.flow_exports._state cimport ADDRESS_BYTES, Entry, Exporter, Parser, Tally
from sketchmon.flow_exports._tables cimport IDLE_S, Kind, add_entry, discard, has_passed, mix, remove_entry


cdef enum:
    FIRST_SLOTS = 16
    MAX_INTERFACES = 8192  # of one exporter


cdef struct Interface:
    uint32_t number  # its ifIndex; 0 in a free slot
    uint32_t point


cdef struct Interfaces:  # followed by the slots, of which at most half are used
    Entry entry
    uint32_t slot_count, count
    uint32_t place_edition
    int64_t begun_ns


cdef inline Interface* slots_of(Interfaces* table) noexcept nogil:
    return <Interface*>(table + 1)


cdef inline Interface* slot_for(const Parser* parser, Interfaces* table, uint32_t number) noexcept nogil:
    """The slot that has this interface, or else the free one where it belongs."""
    cdef Interface* slots = slots_of(table)
    cdef uint32_t slot = (mix(parser, number, 0) >> 32) * table.slot_count >> 32
    while slots[slot].number != number and slots[slot].number != 0:
        slot = (slot + 1) & (table.slot_count - 1)
    return slots + slot


cdef inline Interfaces* with_room(Parser* parser) noexcept nogil:
    """The present exporter's table, with room for one more interface. NULL if it cannot have that."""
    cdef Exporter* exporter = parser.message.exporter
    cdef Interfaces* old = <Interfaces*>exporter.interfaces
    cdef uint32_t slot
    # A full table starts afresh now and then, or interfaces that are long gone would keep new ones out for ever.
    if old != NULL and (
        old.place_edition != parser.place_edition
        or (old.count == MAX_INTERFACES and has_passed(parser, old.begun_ns, IDLE_S))
    ):
        remove_entry(parser, exporter, &old.entry)
        old = NULL
    if old != NULL and 2 * old.count < old.slot_count:
        return old
    if old != NULL and old.count == MAX_INTERFACES:
        return NULL
    cdef uint32_t slot_count = FIRST_SLOTS if old == NULL else 2 * old.slot_count
    cdef Interfaces* table = <Interfaces*>add_entry(
        parser, Kind.INTERFACES, slot_count, sizeof(Interfaces) + slot_count * sizeof(Interface)
    )
    if table == NULL:
        return NULL
    table.slot_count, table.place_edition, table.begun_ns = slot_count, parser.place_edition, parser.now_ns
    if old != NULL:
        for slot in range(old.slot_count):
            if slots_of(old)[slot].number:
                slot_for(parser, table, slots_of(old)[slot].number)[0] = slots_of(old)[slot]
        table.count = old.count
        remove_entry(parser, exporter, &old.entry)
    exporter.interfaces = &table.entry
    return table


cdef inline uint32_t add_place(Parser* parser, uint32_t interface) noexcept nogil:
    memcpy(parser.places[parser.place_count].exporter, parser.message.exporter.address, ADDRESS_BYTES)
    parser.places[parser.place_count].interface = interface
    parser.place_count += 1
    return parser.place_count - 1


cdef inline uint32_t new_point(Parser* parser, uint32_t number) noexcept nogil:
    cdef Exporter* exporter = parser.message.exporter
    cdef Interfaces* table = with_room(parser) if number else NULL
    if table != NULL:
        slot_for(parser, table, number)[0] = Interface(number, parser.place_count)
        table.count += 1
        return add_place(parser, number)
    if number:
        discard(parser, Tally.TOO_MANY_INTERFACES)
    if exporter.place_edition != parser.place_edition:
        exporter.point, exporter.place_edition = add_place(parser, 0), parser.place_edition
    return exporter.point


cdef inline uint32_t point_of(Parser* parser, uint32_t number) noexcept nogil:
    """An interface's place in the table of points. Without room to remember it, that of the exporter alone."""
    cdef Interfaces* table = <Interfaces*>parser.message.exporter.interfaces
    cdef const Interface* found
    if likely(table != NULL and table.place_edition == parser.place_edition):
        found = slot_for(parser, table, number)
        if likely(found.number != 0):
            table.entry.used_ns = parser.now_ns
            return found.point
    return new_point(parser, number)
