"""Looks for one key among rows of words, where there is no index."""

from libc.stdint cimport uint64_t


def first_row_of(const uint64_t[:, :] words, const uint64_t[:, :] key):
    """The first row that equals the only row of `key`, or None. The narrower of the two counts as padded with zeros."""
    cdef Py_ssize_t row, word, width = words.shape[1], key_width = key.shape[1]
    if key.shape[0] != 1:
        raise ValueError("there must be one key to look for")
    for word in range(width, key_width):
        if key[0, word]:
            return None
    for row in range(words.shape[0]):
        for word in range(width):
            if words[row, word] != (key[0, word] if word < key_width else 0):
                break
        else:
            return row
    return None
