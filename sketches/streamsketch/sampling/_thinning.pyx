"""The loops that thin a WeightedSample: each row's chance, the order of the draw, the draw, and what then stays.

None of them depends on the order in which the rows came.
"""

from libc.stdint cimport INT64_MAX, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, multiply_fold, prefetch, scramble
from streamsketch.sampling._draws cimport COLUMNS, GOLDEN, WORDS, read_columns, uniform

cdef enum:
    AHEAD = 16  # rows that are fetched before they are copied
    CROWDED = 32  # hashes in one bucket, which are too many for an insertion sort

# Shares are whole numbers of which this many make a column's sum, so that they add up exactly, in any order.
cdef double WHOLE = 2.0 ** 60


cdef inline void find_shares(
    const int64_t** weights, Py_ssize_t count, Py_ssize_t columns, double* sums, uint64_t* shares,
) noexcept nogil:
    """Each row's largest share of a column."""
    cdef double scales[COLUMNS]
    cdef double share
    cdef uint64_t total
    cdef Py_ssize_t row, column
    for column in range(columns):
        total = 0
        for row in range(count):
            total += weights[column][row]
        sums[column] = max(<double>total, 1)
        scales[column] = WHOLE / sums[column]
    for row in range(count):
        share = weights[0][row] * scales[0]
        for column in range(1, columns):
            share = max(share, weights[column][row] * scales[column])
        shares[row] = <int64_t>min(share, WHOLE) + 1


cdef double find_threshold(const uint64_t* shares, Py_ssize_t count, Py_ssize_t wanted) noexcept nogil:
    """The share at which the rows' chances add up to `wanted`. It falls as ever more rows are found to be certain."""
    cdef uint64_t light, is_light, least_certain = INT64_MAX
    cdef Py_ssize_t row, certain, certain_before = -1
    cdef double threshold = 0
    while True:
        light, certain = 0, count
        for row in range(count):
            is_light = (shares[row] - least_certain) >> 63
            light += shares[row] & -is_light
            certain -= is_light
        # Rounding could otherwise leave no place for the light rows.
        if certain <= certain_before or certain >= wanted:
            return threshold
        threshold, certain_before = <double>light / (wanted - certain), certain
        least_certain = (light - 1) // (wanted - certain) + 1


def chances_to_stay(weights, Py_ssize_t wanted):
    """Each row's chance, such that they add up to `wanted`, and each column's weight from which a row is certain.

    `weights` is a sequence of columns, with more than `wanted` rows.
    """
    cdef const int64_t* columns[COLUMNS]
    cdef double sums[COLUMNS]
    cdef Py_ssize_t row, count = len(weights[0]), column_count = read_columns(weights, count, columns)
    cdef double threshold, scale
    if not 0 < wanted < count:
        raise ValueError("there is nothing to leave out, or nothing to keep")
    chances = np.empty(count)
    cdef double[::1] view = chances
    cdef uint64_t* shares = <uint64_t*>&view[0]  # until the chances take their place
    cdef int64_t share
    with nogil:
        if column_count == 2:
            find_shares(columns, count, 2, sums, shares)
        else:
            find_shares(columns, count, column_count, sums, shares)
        threshold = find_threshold(shares, count, wanted)
        scale = (1 + 2.0 ** -51) / threshold  # rounded up, so that a row at the threshold is certain
        for row in range(count):
            memcpy(&share, shares + row, 8)
            view[row] = min(share * scale, 1.0)
    return chances, [threshold / WHOLE * sums[row] for row in range(column_count)]


cdef inline uint64_t rank_rows(
    const char* keys, Py_ssize_t key_step, Py_ssize_t count, Py_ssize_t width,
    const uint32_t* labels, const uint64_t* label_salts, uint64_t seed, int row_bits, uint64_t* ranks,
) noexcept nogil:
    cdef uint64_t salts[WORDS + 2]
    cdef uint64_t start = make_salts(seed, width, salts), beginning, whole, all_hashes = 0
    cdef int half = (64 - row_bits) // 2
    cdef uint64_t upper = ~(~0ULL >> half), lower = ~upper >> row_bits << row_bits
    cdef const uint64_t* key
    cdef Py_ssize_t row
    for row in range(count):
        key = <const uint64_t*>(keys + row * key_step)
        beginning = scramble(start + fold_words(key, max(width - 1, 1), salts))
        whole = multiply_fold((beginning ^ key[width - 1]) + label_salts[labels[row]], GOLDEN)
        ranks[row] = beginning & upper | whole & lower | row
        all_hashes += whole
    return all_hashes


cdef sorted_hashes(const uint64_t[::1] hashes):
    """Sorts them into about as many buckets, by their first bits, which leaves little for an insertion sort to do."""
    cdef Py_ssize_t i, place, count = hashes.shape[0]
    cdef int shift = leading_zeros(count)
    cdef uint32_t size, start = 0
    cdef uint64_t value
    result = np.empty(count, np.uint64)
    cdef uint64_t[::1] ordered = result
    cdef uint32_t[::1] ends = np.zeros(1ULL << (64 - shift), np.uint32)
    crowded = []
    with nogil:
        for i in range(count):
            ends[hashes[i] >> shift] += 1
        for i in range(ends.shape[0]):
            size, ends[i] = ends[i], start
            start += size
            if size >= CROWDED:
                with gil:
                    crowded.append(slice(start - size, start))
        for i in range(count):
            value = hashes[i]
            ordered[ends[value >> shift]] = value
            ends[value >> shift] += 1
    for bucket in crowded:
        result[bucket].sort()
    with nogil:
        for i in range(1, count):
            value, place = ordered[i], i
            while place and ordered[place - 1] > value:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = value
    return result


def draw_order(const uint64_t[:, :] keys, const uint32_t[::1] labels, const uint64_t[::1] label_salts, uint64_t seed):
    """The rows in the order of their hashes, and a salt that depends on them all.

    Pivotal sampling keeps the sum of neighbouring rows within one threshold. So rows that differ only in their label,
    or in the last word of a long key, are put side by side.
    """
    cdef Py_ssize_t row, count = keys.shape[0], width = keys.shape[1]
    cdef uint32_t last_label = 0
    cdef uint64_t salt
    if not 0 < labels.shape[0] == count < 1LL << 32:
        raise ValueError("the keys and the labels do not match")
    if not 1 <= width <= WORDS or (width > 1 and keys.strides[1] != 8):
        raise ValueError("the words of a key must be adjacent, and not too many")
    for row in range(count):
        last_label = max(last_label, labels[row])
    if last_label >= label_salts.shape[0]:
        raise ValueError("a label has no salt")
    ranks = np.empty(count, np.uint64)  # each ends in its row's number
    cdef uint64_t[::1] view = ranks
    cdef int row_bits = 64 - leading_zeros(count)
    cdef const char* first = <const char*>&keys[0, 0]
    with nogil:
        if width == 6:
            salt = rank_rows(first, keys.strides[0], count, 6, &labels[0], &label_salts[0], seed, row_bits, &view[0])
        else:
            salt = rank_rows(
                first, keys.strides[0], count, width, &labels[0], &label_salts[0], seed, row_bits, &view[0]
            )
    ranks = sorted_hashes(view)
    ranks &= (1ULL << row_bits) - 1
    return ranks, salt


def draw(const double[::1] chances, const uint64_t[::1] order, uint64_t salt):
    """Pivotal sampling: chooses each row with its own chance, and as many in all as the chances add up to.

    The rows meet in `order`. Returns the numbers of those that are chosen.
    """
    cdef Py_ssize_t i, found = 0, count = chances.shape[0]
    cdef uint64_t row, undecided = 0, replaces
    cdef double held = 0, both, chance
    if order.shape[0] != count:
        raise ValueError("the chances and their order do not match")
    chosen = np.empty(count + 1, np.uint64)
    cdef uint64_t[::1] rows = chosen
    with nogil:
        for i in range(count):
            row = min(order[i], <uint64_t>count - 1)
            chance = chances[row]
            both = held + chance
            if both < 1:  # one of the two drops out, and the other carries both chances
                replaces = uniform(salt, i) * both < chance
                held = both
            else:  # one of the two is chosen, and the other carries what is left
                replaces = uniform(salt, i) * (2 - both) < 1 - chance
                rows[found] = row ^ ((row ^ undecided) & -replaces)
                found += 1
                held = both - 1
            undecided ^= (row ^ undecided) & -replaces  # no branch, since it cannot be predicted
        rows[found] = undecided
        found += held > 0.5  # 0 or 1, but for rounding
    return chosen[:found]


def keep(
    table, const uint64_t[::1] chosen, const double[::1] chances, uint64_t salt,
    const uint64_t[:, :] keys, const uint32_t[::1] labels, weights, const double[:, :] variances,
):
    """Copies the chosen rows into an empty RowTable, each scaled up by its chance. `variances` is None if all are 0."""
    cdef uint64_t[:, ::1] kept_keys = table.words
    cdef uint32_t[::1] kept_labels = table.labels
    cdef int64_t[:, ::1] kept_weights = table.weights
    cdef double[:, ::1] kept_variances = table.variances
    cdef const int64_t* columns[COLUMNS]
    cdef Py_ssize_t place, column, word, row, size = chosen.shape[0], count = keys.shape[0], width = keys.shape[1]
    cdef Py_ssize_t column_count = read_columns(weights, count, columns)
    cdef bint has_variances = variances is not None
    cdef int64_t weight, added
    cdef double scale, coin
    if size > kept_keys.shape[0] or width != kept_keys.shape[1] or column_count != kept_weights.shape[0]:
        raise ValueError("the rows do not fit the table")
    if not labels.shape[0] == chances.shape[0] == count:
        raise ValueError("the labels or chances do not fit the keys")
    if has_variances and (variances.shape[0], variances.shape[1]) != (column_count, count):
        raise ValueError("the variances do not fit the weights")
    for place in range(size):
        if chosen[place] >= <uint64_t>count:
            raise ValueError("a chosen row does not exist")
    with nogil:
        for place in range(size):
            row = chosen[min(place + AHEAD, size - 1)]
            prefetch(&keys[row, 0])
            prefetch(&keys[row, width - 1])
            for column in range(column_count):
                prefetch(columns[column] + row)
            row = chosen[place]
            for word in range(width):
                kept_keys[place, word] = keys[row, word]
            kept_labels[place] = labels[row]
            scale, coin = 1 / chances[row], uniform(~salt, place)
            for column in range(column_count):
                # What is added is rounded, and not the whole, so that a row which was certain keeps its exact weight.
                weight = columns[column][row]
                added = min(<int64_t>min(weight * (scale - 1) + coin, 2.0 ** 63 - 1024), INT64_MAX - weight)
                kept_weights[column, place] = weight + added
                kept_variances[column, place] = <double>(weight + added) * added
                if has_variances:
                    kept_variances[column, place] += variances[column, row] * scale
    table.size = size
