"""Finds exporters, and what is remembered for each, within fixed memory.

Senders can be forged, so nothing that is in use is ever evicted. Each exporter has a little memory of its own, and
what it needs beyond that comes from a shared pool, half of which is kept for exporters that have been heard steadily.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy, memset

from sketchmon.capture._bytes cimport little64
from sketchmon.flow_exports._state cimport (
    ADDRESS_BYTES,
    MAX_LOSSES,
    MAX_NOTICES,
    NOTICE_CACHE,
    SECOND_NS,
    Allowance,
    Entry,
    Exporter,
    Loss,
    Parser,
    Rule,
    Tally,
)


cdef enum:
    BUCKET_BITS = 17
    EXPORTER_BUCKET_BITS = 14
    OWN_BYTES = 4 << 10
    MAX_EXPORTER_BYTES = 1 << 20
    SHARED_BYTES = 24 << 20
    STEADY_S = 60  # from an exporter's first datagram to its latest
    NEWCOMER_IDLE_S = 120  # after which its place may go to another
    IDLE_S = 3600  # the same for a steady exporter, and for anything that is remembered
    TIDY_EVERY_S = 60
    EVICTION_TRIES = 8


cdef enum Kind:
    DOMAIN = 1
    TEMPLATE  # the latest with its id, from any source port
    PORT_TEMPLATE
    SAMPLER_RATE
    TEMPLATE_RATE
    DOMAIN_RATE
    DROP_COUNTER
    INTERFACES


cdef struct Number:  # a rate, or a running count
    Entry entry
    uint64_t value


cdef inline bint has_passed(const Parser* parser, int64_t since_ns, int64_t seconds) noexcept nogil:
    return parser.now_ns - since_ns >= seconds * SECOND_NS


cdef inline uint64_t mix(const Parser* parser, uint64_t first, uint64_t second) noexcept nogil:
    cdef uint64_t mixed = (first ^ parser.secret[0]) * (parser.secret[1] | 1)
    mixed = (mixed ^ mixed >> 32 ^ second) * (parser.secret[2] | 1)
    return (mixed ^ mixed >> 32) * (parser.secret[3] | 1)


cdef inline void count(Parser* parser, Tally tally, int64_t amount) noexcept nogil:
    parser.totals[<int>tally] += amount
    if parser.message.exporter != NULL:
        parser.message.exporter.tallies[<int>tally] += amount


cdef inline void count_loss(Parser* parser, Tally tally, int64_t amount, int64_t time_ns) noexcept nogil:
    """Also lists it, so that it marks its window. A negative amount takes back an earlier one with the same time."""
    cdef Py_ssize_t index = parser.loss_count - 1
    if parser.totals[<int>tally] + amount < 1LL << 62:  # only made-up losses come so far
        count(parser, tally, amount)
    while index >= 0 and parser.losses[index].time_ns == time_ns and parser.losses[index].tally != tally:
        index -= 1
    if index >= 0 and parser.losses[index].time_ns == time_ns:
        parser.losses[index].count += amount
    elif parser.loss_count < MAX_LOSSES:  # `has_room` ends a batch long before
        parser.losses[parser.loss_count] = Loss(time_ns, tally, amount)
        parser.loss_count += 1


cdef inline void give_notice(Parser* parser, Tally tally, const uint8_t* address) noexcept nogil:
    """Names a sender for the log, unless it has been named lately for the same reason."""
    cdef uint64_t mark = mix(parser, little64(address) + tally, little64(address + 8))
    cdef uint64_t* cached = &parser.noticed[(mark >> 32) % NOTICE_CACHE]
    if cached[0] != mark and parser.notice_count < MAX_NOTICES:
        cached[0] = mark
        memcpy(parser.notices[parser.notice_count].address, address, ADDRESS_BYTES)
        parser.notices[parser.notice_count].tally = tally
        parser.notice_count += 1


cdef inline void discard(Parser* parser, Tally tally) noexcept nogil:
    """Counts something of the present exporter's that could not be used."""
    count(parser, tally, 1)
    give_notice(parser, tally, parser.message.exporter.address)


cdef inline const Rule* rule_for(const Parser* parser, const uint8_t* address) noexcept nogil:
    cdef Py_ssize_t low = 0, high = parser.rule_count, middle
    while high - low > 1:
        middle = (low + high) // 2
        if memcmp(parser.rule_edges + middle * ADDRESS_BYTES, address, ADDRESS_BYTES) <= 0:
            low = middle
        else:
            high = middle
    return parser.rules + low


cdef inline bint is_steady(const Exporter* exporter) noexcept nogil:
    return exporter.tallies[<int>Tally.HEARD_NS] - exporter.first_heard_ns >= <int64_t>STEADY_S * SECOND_NS


cdef inline uint64_t scope_of(const Parser* parser, Kind kind) noexcept nogil:
    """An exporter numbers its interfaces once, and all else for each protocol and domain."""
    cdef uint64_t scope = <uint64_t>parser.message.exporter.number << 40 | <uint64_t>kind << 36
    if kind == Kind.INTERFACES:
        return scope
    return scope | <uint64_t>parser.message.protocol << 32 | parser.message.domain


cdef inline Entry** bucket_of(const Parser* parser, uint64_t scope, uint64_t number) noexcept nogil:
    return parser.buckets + (mix(parser, scope, number) >> (64 - BUCKET_BITS))


cdef inline Entry* find_entry(Parser* parser, Kind kind, uint64_t number) noexcept nogil:
    """Of the present message's exporter and domain. NULL if there is none."""
    cdef uint64_t scope = scope_of(parser, kind)
    cdef Entry* entry = bucket_of(parser, scope, number)[0]
    while entry != NULL and (entry.scope != scope or entry.number != number):
        entry = entry.next_in_bucket
    if entry != NULL:
        entry.used_ns = parser.now_ns
    return entry


cdef inline int64_t shared_part(int64_t entry_bytes) noexcept nogil:
    return max(entry_bytes - OWN_BYTES, 0)


cdef inline Entry* add_entry(Parser* parser, Kind kind, uint64_t number, int64_t size) noexcept nogil:
    """A new entry of `size` zeroed bytes, or NULL if there is no room.

    What can be done without gets only half of the room, so that it never crowds out a template or a rate.
    """
    cdef Exporter* exporter = parser.message.exporter
    cdef int64_t borrowed = shared_part(exporter.entry_bytes + size) - shared_part(exporter.entry_bytes)
    cdef int64_t pool = SHARED_BYTES if is_steady(exporter) else SHARED_BYTES // 2
    cdef int64_t most = MAX_EXPORTER_BYTES
    if kind in (Kind.PORT_TEMPLATE, Kind.DROP_COUNTER, Kind.INTERFACES):
        pool, most = pool - SHARED_BYTES // 4, most // 2
    if exporter.entry_bytes + size > most or (borrowed and parser.shared_bytes + borrowed > pool):
        return NULL
    cdef Entry* entry = <Entry*>calloc(1, size)
    if entry == NULL:
        return NULL
    parser.shared_bytes += borrowed
    exporter.entry_bytes += size
    entry.scope, entry.number, entry.used_ns, entry.size = scope_of(parser, kind), number, parser.now_ns, size
    entry.link_in_bucket = bucket_of(parser, entry.scope, number)
    entry.next_in_bucket = entry.link_in_bucket[0]
    if entry.next_in_bucket != NULL:
        entry.next_in_bucket.link_in_bucket = &entry.next_in_bucket
    entry.link_of_exporter = &exporter.entries
    entry.next_of_exporter = exporter.entries
    if entry.next_of_exporter != NULL:
        entry.next_of_exporter.link_of_exporter = &entry.next_of_exporter
    entry.link_in_bucket[0] = entry.link_of_exporter[0] = entry
    return entry


cdef inline void remove_entry(Parser* parser, Exporter* exporter, Entry* entry) noexcept nogil:
    if entry == exporter.interfaces:
        exporter.interfaces = NULL
    entry.link_in_bucket[0] = entry.next_in_bucket
    if entry.next_in_bucket != NULL:
        entry.next_in_bucket.link_in_bucket = entry.link_in_bucket
    entry.link_of_exporter[0] = entry.next_of_exporter
    if entry.next_of_exporter != NULL:
        entry.next_of_exporter.link_of_exporter = entry.link_of_exporter
    parser.shared_bytes -= shared_part(exporter.entry_bytes) - shared_part(exporter.entry_bytes - entry.size)
    exporter.entry_bytes -= entry.size
    free(entry)


cdef inline Kind kind_of(const Entry* entry) noexcept nogil:
    return <Kind>(entry.scope >> 36 & 0xF)


cdef inline void tidy(Parser* parser, Exporter* exporter) noexcept nogil:
    """Forgets what was neither used nor announced in the exporter's last hour. Its silence ages nothing."""
    cdef int64_t heard_ns = exporter.tallies[<int>Tally.HEARD_NS]
    cdef bint was_silent = has_passed(parser, heard_ns, IDLE_S)
    cdef Entry* entry = exporter.entries
    cdef Entry* following
    exporter.tidied_ns = parser.now_ns
    while entry != NULL:
        following = entry.next_of_exporter
        if was_silent:
            entry.used_ns = parser.now_ns
        elif has_passed(parser, entry.used_ns, IDLE_S):
            remove_entry(parser, exporter, entry)
        entry = following


cdef inline Exporter** exporter_bucket(const Parser* parser, const uint8_t* address) noexcept nogil:
    cdef uint64_t mixed = mix(parser, little64(address), little64(address + 8))
    return parser.exporter_buckets + (mixed >> (64 - EXPORTER_BUCKET_BITS))


cdef inline Exporter* find_exporter(const Parser* parser, const uint8_t* address) noexcept nogil:
    cdef Exporter* exporter = exporter_bucket(parser, address)[0]
    while exporter != NULL and memcmp(exporter.address, address, ADDRESS_BYTES) != 0:
        exporter = exporter.next_in_bucket
    return exporter


cdef inline Exporter* vacant_exporter(Parser* parser) noexcept nogil:
    """An unused place, or that of an exporter that has fallen silent. NULL if none is found in a few tries."""
    cdef Exporter* exporter
    cdef Exporter** link
    cdef int _try
    if parser.exporter_count < parser.max_exporters:
        parser.exporter_count += 1
        return parser.exporters + parser.exporter_count - 1
    for _try in range(EVICTION_TRIES):
        parser.eviction_hand = (parser.eviction_hand + 1) % parser.max_exporters
        exporter = parser.exporters + parser.eviction_hand
        if exporter.waiting_bytes or not has_passed(
            parser, exporter.tallies[<int>Tally.HEARD_NS], IDLE_S if is_steady(exporter) else NEWCOMER_IDLE_S
        ):
            continue
        link = exporter_bucket(parser, exporter.address)
        while link[0] != exporter:
            link = &link[0].next_in_bucket
        link[0] = exporter.next_in_bucket
        while exporter.entries != NULL:
            remove_entry(parser, exporter, exporter.entries)
        memset(exporter.tallies, 0, <int>Tally.TALLIES * sizeof(int64_t))
        return exporter
    return NULL


cdef inline bint admit(Parser* parser, const uint8_t* address) noexcept nogil:
    """Makes this the exporter of the present message, unless it is new and there is no room for it."""
    cdef Exporter* exporter = find_exporter(parser, address)
    cdef Exporter** bucket
    if exporter == NULL:
        exporter = vacant_exporter(parser)
        if exporter == NULL:
            parser.totals[<int>Tally.TOO_MANY_EXPORTERS] += 1
            give_notice(parser, Tally.TOO_MANY_EXPORTERS, address)
            return False
        memcpy(exporter.address, address, ADDRESS_BYTES)
        bucket = exporter_bucket(parser, address)
        exporter.next_in_bucket = bucket[0]
        bucket[0] = exporter
        exporter.rule = rule_for(parser, address)
        exporter.first_heard_ns = exporter.tidied_ns = parser.now_ns
        # Its own allowance stays with the place, or forged senders that take turns would each bring a full one.
        exporter.ceiling = Allowance(0, parser.now_ns)
        exporter.place_edition = 0
    elif has_passed(parser, exporter.tidied_ns, TIDY_EVERY_S) or parser.now_ns < exporter.tidied_ns:
        tidy(parser, exporter)
    exporter.tallies[<int>Tally.HEARD_NS] = parser.now_ns
    parser.message.exporter = exporter
    return True


cdef inline void follow_drop_counter(Parser* parser, uint64_t source, uint64_t value) noexcept nogil:
    """Counts the rise of an exporter's own count of what it has lost. One that falls has been reset."""
    cdef Number* counter = <Number*>find_entry(parser, Kind.DROP_COUNTER, source)
    if counter == NULL:
        counter = <Number*>add_entry(parser, Kind.DROP_COUNTER, source, sizeof(Number))
        if counter == NULL:
            return
    elif value > counter.value:
        count_loss(parser, Tally.EXPORTER_DROPS, <uint32_t>(value - counter.value), parser.now_ns)
    counter.value = value
