"""Runs libpcap's interpreter over the frames of a block."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uintptr_t

ctypedef unsigned (*Interpreter)(const void*, const uint8_t*, unsigned, unsigned) noexcept nogil


def mark_matches(
    uintptr_t interpreter,
    bytes program not None,
    block,
    const uint16_t[::1] link_types not None,
    unsigned link_type,
    uint8_t[::1] matches not None,
):
    """Sets `matches` in the rows of one link type. The program must come from libpcap's compiler."""
    cdef const uint8_t[::1] data = block.data
    cdef const int64_t[::1] offsets = block.offsets
    cdef const uint32_t[::1] captured = block.captured_lengths, original = block.original_lengths
    cdef Py_ssize_t row, count = matches.shape[0]
    if data is None or offsets is None or captured is None or original is None:
        raise ValueError("the frame block lacks a column")
    if not count == offsets.shape[0] == captured.shape[0] == original.shape[0] == link_types.shape[0]:
        raise ValueError("the frame block's columns differ in length")
    cdef const char* instructions = program
    cdef unsigned size
    with nogil:
        for row in range(count):
            if link_types[row] != link_type:
                continue
            size = captured[row]
            if not 0 <= offsets[row] <= data.shape[0] - <int64_t>size:
                raise ValueError("a frame lies outside its block's buffer")
            matches[row] = (<Interpreter>interpreter)(instructions, &data[0] + offsets[row], original[row], size) != 0
