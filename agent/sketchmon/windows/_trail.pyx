"""The pass over a batch that takes the notes of a window's trail. trail.py explains them."""

from libc.stdint cimport int64_t, uint64_t


def take_notes(const uint64_t[:, ::1] keys, const int64_t[::1] times_ns, const int64_t[::1] packets,
               const int64_t[::1] octets, Py_ssize_t earlier):
    """Returns a note for each row that is the window's 1st, 2nd, 4th, 8th... update, and the last row as bytes.

    `earlier` is how many updates the window had before this batch. A note is the batch's packets and bytes before its
    row, and the row itself as bytes.
    """
    cdef Py_ssize_t i, row, summed = 0, place = 1, count = keys.shape[0]
    if not 0 < count == times_ns.shape[0] == packets.shape[0] == octets.shape[0] or not 0 <= earlier < 1LL << 61:
        raise ValueError("the columns do not match")
    cdef uint64_t packet_sum = 0, byte_sum = 0
    while place <= earlier:
        place *= 2
    notes = []
    while place - 1 - earlier < count:
        row = place - 1 - earlier
        for i in range(summed, row):
            packet_sum += packets[i]
            byte_sum += octets[i]
        notes.append((<int64_t>packet_sum, <int64_t>byte_sum, row_bytes(keys, times_ns, packets, octets, row)))
        summed, place = row, 2 * place
    return notes, row_bytes(keys, times_ns, packets, octets, count - 1)


cdef bytes row_bytes(const uint64_t[:, ::1] keys, const int64_t[::1] times_ns, const int64_t[::1] packets,
                     const int64_t[::1] octets, Py_ssize_t row):
    cdef int64_t[3] numbers = [times_ns[row], packets[row], octets[row]]
    return (<char*>numbers)[: sizeof(numbers)] + (<const char*>&keys[row, 0])[: 8 * keys.shape[1]]
