"""All that the parser holds: its settings, what it remembers of exporters, and the columns that it fills."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef enum:
    SECOND_NS = 1000000000
    MILLISECOND_NS = 1000000
    ADDRESS_BYTES = 16  # as in a flow key
    MAX_DATAGRAM_BYTES = 65535
    MAX_DATAGRAM_ROWS = 8192
    MAX_LOSSES = 4096
    MAX_NOTICES = 64
    NOTICE_CACHE = 4096


cdef enum Protocol:
    SFLOW = 1
    NETFLOW5 = 5
    NETFLOW9 = 9
    IPFIX = 10


cdef enum Direction:  # where a router metered a record; a rule has the sum of those that it counts
    INGRESS = 1
    EGRESS = 2


cdef enum Tally:  # tallies.Tally
    DATAGRAMS
    RECORDS
    LOST_EXPORTS
    EXPORTER_DROPS
    NOT_AN_EXPORT
    MALFORMED
    NOT_ALLOWED
    TOO_MANY_EXPORTERS
    TOO_MANY_TEMPLATES
    TOO_MANY_FIELDS
    TOO_MANY_INTERFACES
    NO_TEMPLATE
    IMPLAUSIBLE
    NOT_CHOSEN
    SAMPLING_RATE
    HEARD_NS
    TALLIES


cdef struct Rule:  # rules.RULE
    uint32_t is_allowed, directions, checks_sequence
    uint32_t sampling_rate, default_sampling_rate  # 0 if not set
    uint32_t first_interface, interface_count  # in Parser.chosen_interfaces


cdef struct Entry:  # the start of everything in the table of _tables.pxd
    Entry* next_in_bucket
    Entry** link_in_bucket  # the pointer that leads here
    Entry* next_of_exporter
    Entry** link_of_exporter
    uint64_t scope, number  # the key
    int64_t used_ns
    int64_t size


cdef struct AllowanceSize:  # allowances.AllowanceSize
    int64_t at_once
    double per_ns


cdef struct Allowance:  # see _allowance.pxd
    int64_t spent, refilled_ns


cdef struct Exporter:
    Exporter* next_in_bucket
    uint8_t* address
    int64_t* tallies
    Entry* entries
    Entry* interfaces  # the one among them that _interfaces.pxd keeps, or NULL
    const Rule* rule
    uint32_t number  # its place in Parser.exporters
    uint32_t point, place_edition  # for its records without an interface
    int64_t first_heard_ns, tidied_ns
    int64_t entry_bytes, waiting_bytes
    int64_t released_ns, longest_wait_ns  # of its latest waiting data
    Allowance ceiling, own


cdef struct Message:  # the header of the datagram that is being read
    Exporter* exporter
    Protocol protocol
    uint16_t port  # the UDP source port
    uint32_t domain  # observation domain, source id, engine or sub-agent
    uint32_t sequence, uptime_ms
    int64_t export_ms  # since the epoch, by the exporter's clock
    int64_t waited_ns, spread_ns  # zero unless the data has had to wait
    uint32_t records, flows  # read so far, with and without options records
    bint has_unread_sets


cdef struct WaitingSet:  # its bytes follow
    WaitingSet* next
    Message message
    int64_t arrival_ns
    uint16_t template_id, length


cdef struct Record:  # flows.records.RECORD
    int64_t duration_ns, age_ns
    uint32_t sampling_rate, kind


cdef struct Loss:  # columns.LOSS
    int64_t time_ns, tally, count


cdef struct Notice:  # columns.NOTICE
    uint8_t address[ADDRESS_BYTES]
    int64_t tally


cdef struct Place:  # columns.PLACE
    uint8_t exporter[ADDRESS_BYTES]
    uint32_t interface


cdef struct Rows:
    Py_ssize_t count, capacity
    uint64_t* keys
    int64_t* packets
    int64_t* octets
    int64_t* times_ns
    uint32_t* points
    Record* records
    # Frames that exporters have sampled, for the packet decoder to fill in the keys of their rows.
    Py_ssize_t frame_count, frame_bytes, frame_capacity
    uint8_t* frame_data
    int64_t* frame_rows
    int64_t* frame_offsets
    uint32_t* frame_captured
    uint32_t* frame_lengths
    uint16_t* frame_links


cdef struct Parser:
    Message message
    Rows rows
    int64_t now_ns  # the arrival of the latest datagram

    const uint8_t* rule_edges  # the first address of each rule, in order
    const Rule* rules
    Py_ssize_t rule_count
    const uint32_t* chosen_interfaces
    int64_t template_wait_ns, rate_wait_ns

    uint64_t secret[4]  # for hashing, so that no sender can aim at one bucket
    Exporter* exporters
    Exporter** exporter_buckets
    uint32_t exporter_count, max_exporters, eviction_hand
    Entry** buckets
    int64_t shared_bytes
    int64_t changes  # of templates and rates

    AllowanceSize ceiling_size, own_size, shared_size
    Allowance shared
    int64_t window_room

    WaitingSet* waiting
    WaitingSet** waiting_end
    int64_t waiting_bytes, swept_ns

    Place* places  # the observation points that `Rows.points` refers to
    uint32_t place_count, place_edition
    Py_ssize_t place_capacity

    int64_t* totals
    Loss* losses
    Py_ssize_t loss_count
    Notice* notices
    Py_ssize_t notice_count
    uint64_t noticed[NOTICE_CACHE]
