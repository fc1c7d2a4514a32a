"""The CRC-32 of stored bytes. Each byte of a snapshot is checked twice, which zlib alone takes long over."""

import zlib

from libc.stdint cimport uint8_t
from libc.string cimport memcpy


cdef extern from "streamsketch/core/checksum.h" nogil:
    enum:
        FOLDED_BYTES "SS_FOLDED_BYTES"

    size_t fold_for_crc "ss_fold_for_crc"(const uint8_t* data, size_t length, uint8_t* out)


cdef enum:
    SHORT = 8192  # bytes, up to which zlib is as quick


def crc32(data):
    """The same as `zlib.crc32(data)`."""
    if len(data) < SHORT:
        return zlib.crc32(data)
    cdef const uint8_t[::1] view = data
    cdef uint8_t shortened[2 * FOLDED_BYTES]
    cdef size_t folded, length = view.shape[0]
    with nogil:
        folded = fold_for_crc(&view[0], length, shortened)
    if not folded:
        return zlib.crc32(data)
    memcpy(shortened + FOLDED_BYTES, &view[0] + folded, length - folded)
    return zlib.crc32(shortened[: FOLDED_BYTES + length - folded], 0xFFFFFFFF)  # which stands for no initial value
