"""Arrays as byte planes: the first bytes of all elements, then the second bytes. Those compress far better."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    CHUNK = 512  # elements, which stay in the nearest cache while each of their planes is written

ctypedef fused Signed:
    int8_t
    int16_t
    int32_t
    int64_t

ctypedef fused Unsigned:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


cdef struct Grid:
    const char* start
    Py_ssize_t rows, columns, row_step, column_step, item_bytes


cdef int read_grid(const Py_buffer* view, Grid* grid) except -1:
    if view.ndim not in (1, 2) or view.itemsize not in (1, 2, 4, 8):
        raise ValueError("the array must have one or two dimensions, and elements of up to 8 bytes")
    grid.start, grid.item_bytes = <const char*>view.buf, view.itemsize
    grid.rows, grid.row_step = view.shape[0] if view.ndim == 2 else 1, view.strides[0]
    grid.columns, grid.column_step = view.shape[view.ndim - 1], view.strides[view.ndim - 1]
    return 0


cdef inline void note_bits(
    const char* start, Py_ssize_t count, Py_ssize_t step, Signed _, uint64_t* plain, uint64_t* magnitudes,
) noexcept nogil:
    """Joins the bits of all elements, and those of their magnitudes, in which -1 has none."""
    cdef Signed value, any_plain = 0, any_magnitude = 0
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(&value, start + i * step, sizeof(Signed))
        any_plain |= value
        any_magnitude |= value ^ (value >> (8 * sizeof(Signed) - 1))
    plain[0] |= <int64_t>any_plain
    magnitudes[0] |= <int64_t>any_magnitude


cdef inline void note_grid(const Grid* grid, Signed kind, uint64_t* plain, uint64_t* magnitudes) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(grid.rows):
        if grid.column_step == sizeof(Signed):  # which the compiler vectorises
            note_bits(grid.start + row * grid.row_step, grid.columns, sizeof(Signed), kind, plain, magnitudes)
        else:
            note_bits(grid.start + row * grid.row_step, grid.columns, grid.column_step, kind, plain, magnitudes)


def narrowest(array, bint is_signed):
    """Whether any of an array's integers is negative, and the fewest bytes (1, 2, 4 or 8) that hold each of them."""
    cdef Py_buffer view
    cdef Grid grid
    cdef uint64_t plain = 0, magnitudes = 0
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    try:
        read_grid(&view, &grid)
        if grid.row_step == grid.item_bytes:  # transposed, and the order does not matter here
            grid.rows, grid.columns = grid.columns, grid.rows
            grid.row_step, grid.column_step = grid.column_step, grid.row_step
        if grid.row_step == grid.columns * grid.column_step:
            grid.rows, grid.columns = 1, grid.rows * grid.columns
        if grid.item_bytes == 8:
            note_grid[int64_t](&grid, 0, &plain, &magnitudes)
        elif grid.item_bytes == 4:
            note_grid[int32_t](&grid, 0, &plain, &magnitudes)
        elif grid.item_bytes == 2:
            note_grid[int16_t](&grid, 0, &plain, &magnitudes)
        elif is_signed:
            note_grid[int8_t](&grid, 0, &plain, &magnitudes)
    finally:
        PyBuffer_Release(&view)
    cdef bint has_negative = is_signed and plain >> 63
    cdef uint64_t bits = magnitudes << 1 if has_negative else plain
    return has_negative, min(8 if bits >> 32 else 4 if bits >> 16 else 2 if bits >> 8 else 1, grid.item_bytes)


cdef inline void split_grid(const Grid* grid, Unsigned _, Py_ssize_t width, uint8_t* planes) noexcept nogil:
    cdef Unsigned chunk[CHUNK]
    cdef Py_ssize_t row, first, count, plane, i, size = grid.rows * grid.columns, step = grid.column_step
    cdef const char* source
    cdef uint8_t* target
    first = 0
    while first < grid.columns:  # all rows of a few columns, since in a transposed array they lie together
        count = min(<Py_ssize_t>CHUNK, grid.columns - first)
        for row in range(grid.rows):
            source = grid.start + row * grid.row_step + first * step
            if step == sizeof(Unsigned):
                memcpy(chunk, source, count * sizeof(Unsigned))
            else:
                for i in range(count):
                    memcpy(chunk + i, source + i * step, sizeof(Unsigned))
            for plane in range(width):
                target = planes + plane * size + row * grid.columns + first
                for i in range(count):
                    target[i] = <uint8_t>(chunk[i] >> (8 * plane))
        first += count


def write_planes(array, Py_ssize_t width, uint8_t[::1] output, Py_ssize_t position):
    """Writes the planes of the lowest `width` bytes of an array's elements. Returns the position after them."""
    cdef Py_buffer view
    cdef Grid grid
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    try:
        read_grid(&view, &grid)
        if not 1 <= width <= grid.item_bytes or not 0 <= position <= output.shape[0] - width * grid.rows * grid.columns:
            raise ValueError("the planes do not fit")
        if grid.item_bytes == 8:
            split_grid[uint64_t](&grid, 0, width, &output[position])
        elif grid.item_bytes == 4:
            split_grid[uint32_t](&grid, 0, width, &output[position])
        elif grid.item_bytes == 2:
            split_grid[uint16_t](&grid, 0, width, &output[position])
        else:
            split_grid[uint8_t](&grid, 0, 1, &output[position])
    finally:
        PyBuffer_Release(&view)
    return position + width * grid.rows * grid.columns


cdef inline void join_planes(const uint8_t* planes, Py_ssize_t size, Py_ssize_t width, uint8_t* output) noexcept nogil:
    cdef Py_ssize_t i, plane
    for i in range(size):
        for plane in range(width):
            output[i * width + plane] = planes[plane * size + i]


def read_planes(const uint8_t[::1] data, Py_ssize_t position, array):
    """Fills a new array from its planes. Returns the position after them."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
    cdef Py_ssize_t length = view.len
    try:
        if view.itemsize not in (1, 2, 4, 8) or not 0 <= position <= data.shape[0] - length:
            raise ValueError("the planes do not fit")
        # With a constant width, the compiler vectorises.
        if view.itemsize == 8:
            join_planes(&data[position], length // 8, 8, <uint8_t*>view.buf)
        elif view.itemsize == 4:
            join_planes(&data[position], length // 4, 4, <uint8_t*>view.buf)
        elif view.itemsize == 2:
            join_planes(&data[position], length // 2, 2, <uint8_t*>view.buf)
        elif length:
            memcpy(view.buf, &data[position], length)
    finally:
        PyBuffer_Release(&view)
    return position + length
