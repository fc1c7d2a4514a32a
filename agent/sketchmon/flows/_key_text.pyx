"""Writes keys as text."""

from cpython.unicode cimport PyUnicode_DecodeASCII
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from sketchmon.flows._layout cimport FLOW_WORDS

from streamsketch.core.figure import KeyFigure

cdef enum:
    KEY_BYTES = 8 * FLOW_WORDS
    MOST_LABEL = 16  # characters before a part
    MOST_NAME = 48  # characters of a part itself; the longest is an IPv6 address with a port, of 47
    PARTS_AT_ONCE = 8

cpdef enum Form:
    ADDRESS  # with its prefix length, unless that is the whole address
    ENDPOINT  # an address, with its port if the flow has ports
    PROTOCOL
    TCP_FLAGS
    BYTE
    SHORT


cdef struct Place:
    Form form
    Py_ssize_t offset, port_offset, has_ports_offset
    unsigned ipv4_bits, ipv6_bits
    Py_ssize_t label_length
    char label[MOST_LABEL]


cdef const char* IPV4_PREFIX = b"\0\0\0\0\0\0\0\0\0\0\xff\xff"
cdef const char* ESCAPED_MAPPED_PREFIX = b"\0\0\0\0\0\0\0\0\0\0\xff\xfe"
cdef const char* HEX_DIGITS = b"0123456789abcdef"
cdef object new_tuple = tuple.__new__


# Each `put` writes at `out`, and returns where the next character goes.
cdef inline char* put(char* out, char character) noexcept:
    out[0] = character
    return out + 1


cdef inline char* put_text(char* out, const char* text, Py_ssize_t length) noexcept:
    memcpy(out, text, length)
    return out + length


cdef char* put_number(char* out, unsigned number) noexcept:
    cdef Py_ssize_t i, digits = 1 + (number > 9) + (number > 99) + (number > 999) + (number > 9999)
    for i in range(digits - 1, -1, -1):
        out[i] = c"0" + number % 10
        number //= 10
    return out + digits


cdef inline unsigned short_at(const uint8_t* octets) noexcept:
    return octets[0] << 8 | octets[1]


cdef inline bint has_ipv4_prefix(const uint8_t* address) noexcept:
    return memcmp(address, IPV4_PREFIX, 12) == 0


cdef char* put_ipv4(char* out, const uint8_t* octets) noexcept:
    cdef Py_ssize_t i
    for i in range(3):
        out = put(put_number(out, octets[i]), c".")
    return put_number(out, octets[3])


cdef char* put_ipv6(char* out, const uint8_t* address) noexcept:
    """RFC 5952, section 4.2: "::" stands for the first of the longest runs of two or more zero groups."""
    cdef int i, shift, run = 0, gap_start = 8, gap_length = 1
    cdef unsigned group
    for i in range(8):
        run = 0 if short_at(address + 2 * i) else run + 1
        if run > gap_length:
            gap_start, gap_length = i + 1 - run, run
    for i in range(8):
        if i == gap_start:
            out = put_text(out, b"::", 2)
        elif not gap_start < i < gap_start + gap_length:
            if i and i != gap_start + gap_length:
                out = put(out, c":")
            group = short_at(address + 2 * i)
            for shift in range(12, -4, -4):
                if group >> shift or shift == 0:
                    out = put(out, HEX_DIGITS[group >> shift & 15])
    return out


cdef char* put_address(char* out, const uint8_t* address) noexcept:
    if has_ipv4_prefix(address):
        return put_ipv4(out, address + 12)
    if memcmp(address, ESCAPED_MAPPED_PREFIX, 12) == 0:
        return put_ipv4(put_text(out, b"::ffff:", 7), address + 12)
    return put_ipv6(out, address)


cdef char* put_prefix(char* out, const uint8_t* key, const Place* place) noexcept:
    cdef const uint8_t* address = key + place.offset
    out = put_address(out, address)
    if has_ipv4_prefix(address):
        return put_number(put(out, c"/"), place.ipv4_bits) if place.ipv4_bits < 32 else out
    return put_number(put(out, c"/"), place.ipv6_bits) if place.ipv6_bits < 128 else out


cdef char* put_endpoint(char* out, const uint8_t* key, const Place* place) noexcept:
    cdef const uint8_t* address = key + place.offset
    if not key[place.has_ports_offset]:
        return put_address(out, address)
    if has_ipv4_prefix(address):
        out = put_ipv4(out, address + 12)
    else:
        out = put(put_address(put(out, c"["), address), c"]")
    return put_number(put(out, c":"), short_at(key + place.port_offset))


def address_text(bytes address not None):
    """Writes the 16 bytes of a flow key's address. IPv6 follows RFC 5952."""
    cdef char text[MOST_NAME]
    if len(address) != 16:
        raise ValueError(f"an address has 16 bytes, not {len(address)}")
    return PyUnicode_DecodeASCII(text, put_address(text, address) - text, NULL)


cdef class KeyWriter:
    """Writes keys part by part. `protocols` and `tcp_flags` have a name for each of a byte's 256 values."""

    cdef Place places[PARTS_AT_ONCE]
    cdef Py_ssize_t count
    cdef KeyWriter rest  # for the parts that `places` has no room for
    cdef tuple parts, protocols, tcp_flags

    def __init__(self, tuple parts not None, tuple protocols not None, tuple tcp_flags not None):
        cdef Place* place
        cdef bytes label
        if len(protocols) != 256 or len(tcp_flags) != 256:
            raise ValueError("each of a byte's values needs a name")
        self.parts, self.protocols, self.tcp_flags = parts, protocols, tcp_flags
        self.count = 0
        for part in parts[:PARTS_AT_ONCE]:
            place = &self.places[self.count]
            label, place.form = part.label.encode("ascii"), part.form
            place.offset, place.port_offset, place.has_ports_offset = part.offset, part.port, part.has_ports
            place.ipv4_bits, place.ipv6_bits, place.label_length = part.ipv4_bits, part.ipv6_bits, len(label)
            size = 16 if place.form in (ADDRESS, ENDPOINT) else 2 if place.form == SHORT else 1
            spans = (part.offset, size), (part.port, 2), (part.has_ports, 1)
            if len(label) > MOST_LABEL or not all([0 <= start <= KEY_BYTES - length for start, length in spans]):
                raise ValueError(f"{part} does not fit a key")
            memcpy(place.label, <const char*>label, len(label))
            self.count += 1
        if len(parts) > PARTS_AT_ONCE:
            self.rest = KeyWriter(parts[PARTS_AT_ONCE:], protocols, tcp_flags)

    def __reduce__(self):
        return KeyWriter, (self.parts, self.protocols, self.tcp_flags)

    cdef str write(self, const void* stored, Py_ssize_t length):
        """A key may be stored without its trailing zeros."""
        cdef uint8_t key[KEY_BYTES]
        cdef char text[PARTS_AT_ONCE * (MOST_LABEL + MOST_NAME)]
        cdef char* out = text
        cdef const Place* place
        cdef bytes name
        cdef Py_ssize_t i
        memset(key, 0, KEY_BYTES)
        memcpy(key, stored, min(length, KEY_BYTES))
        for i in range(self.count):
            place = &self.places[i]
            out = put_text(out, place.label, place.label_length)
            if place.form == ADDRESS:
                out = put_prefix(out, key, place)
            elif place.form == ENDPOINT:
                out = put_endpoint(out, key, place)
            elif place.form == BYTE:
                out = put_number(out, key[place.offset])
            elif place.form == SHORT:
                out = put_number(out, short_at(key + place.offset))
            else:
                name = (self.protocols if place.form == PROTOCOL else self.tcp_flags)[key[place.offset]]
                out = put_text(out, name, min(len(name), MOST_NAME))
        cdef str written = PyUnicode_DecodeASCII(text, out - text, NULL)
        return written if self.rest is None else written + self.rest.write(stored, length)

    cpdef str text(self, key):
        """One key, given as bytes."""
        cdef bytes octets = key if isinstance(key, bytes) else b""
        return self.write(<const char*>octets, len(octets))

    def texts(self, const uint64_t[:, :] words not None):
        """A key for each row of words."""
        cdef Py_ssize_t i, width = words.shape[1]
        if words.shape[0] and width > 1 and words.strides[1] != 8:
            raise ValueError("the words of a key must be adjacent")
        return [self.write(&words[i, 0], 8 * width) for i in range(words.shape[0])]

    def named(self, figures):
        """The figures with their keys as text."""
        return [new_tuple(KeyFigure, (self.text(key), value, lower, upper)) for key, value, lower, upper in figures]
