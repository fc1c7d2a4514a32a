"""The loops that thin a WeightedSample: each row's chance, the order of the draw, the draw, and what then stays."""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, prefetch, scramble
from streamsketch.sampling._draws cimport COLUMNS, UNIT, WORDS, read_columns, uniform

cdef enum:
    AHEAD = 16  # rows that are fetched before they are copied
    CROWDED = 32  # hashes in one bucket, which are too many for an insertion sort

# Shares are whole numbers of which this many make a column's sum, so that they add up exactly, in any order.
cdef double WHOLE = 2.0 ** 60


cdef inline void find_shares(
    const int64_t** weights, Py_ssize_t count, Py_ssize_t columns, uint64_t* sums, uint64_t* shares,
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
        sums[column] = max(total, 1)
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
    """Each row's chance, such that they add up to `wanted`; the share from which a row is certain; each column's sum.

    `weights` is a sequence of columns, with more than `wanted` rows.
    """
    cdef const int64_t* columns[COLUMNS]
    cdef uint64_t sums[COLUMNS]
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
        # A shade too low, so that rounding errors do not decide which way the draw's last step goes.
        scale = (1 - 2.0 ** -40) / threshold
        for row in range(count):
            memcpy(&share, shares + row, 8)
            view[row] = share * scale if share < threshold else 1
    return chances, threshold / WHOLE, [sums[row] for row in range(column_count)]


cdef inline uint64_t rank_rows(
    const char* keys, Py_ssize_t key_step, Py_ssize_t count, Py_ssize_t width,
    const uint32_t* labels, bint label_step, const uint64_t* label_salts, uint64_t seed, uint64_t* ranks,
) noexcept nogil:
    """A rank is 40 bits of the hash of a key's beginning, then 24 of the row's. Returns the sum of the rows' hashes."""
    cdef uint64_t salts[WORDS + 2]
    cdef Py_ssize_t row, first_words = max(width - 1, 1)
    cdef uint64_t first_start = make_salts(seed, first_words, salts), start = make_salts(seed, width, salts)
    cdef uint64_t whole, all_hashes = 0
    cdef const uint64_t* key
    for row in range(count):
        key = <const uint64_t*>(keys + row * key_step)
        whole = scramble(start + fold_words(key, width, salts)) + label_salts[labels[row * label_step]]
        ranks[row] = scramble(first_start + fold_words(key, first_words, salts)) << 24 | whole >> 40
        all_hashes += whole
    return all_hashes


cdef inline bint comes_after(uint64_t first, uint64_t second, uint64_t row_mask, const uint64_t* ranks) noexcept nogil:
    """Compares two ranks whose last bits have made way for their row numbers."""
    if (first ^ second) > row_mask:
        return first > second
    return ranks[first & row_mask] > ranks[second & row_mask]


cdef rows_by_rank(const uint64_t[::1] ranks):
    """Sorts them into about as many buckets, by their first bits, which leaves little for an insertion sort to do."""
    cdef Py_ssize_t i, place, count = ranks.shape[0]
    cdef int shift = leading_zeros(count)
    cdef uint32_t size, start = 0
    cdef uint64_t value, row_mask = ~0ULL >> shift
    result = np.empty(count, np.uint64)
    cdef uint64_t[::1] ordered = result
    cdef uint32_t[::1] ends = np.zeros(row_mask + 1, np.uint32)
    crowded = []
    with nogil:
        for i in range(count):
            ends[ranks[i] >> shift] += 1
        for i in range(ends.shape[0]):
            size, ends[i] = ends[i], start
            start += size
            if size >= CROWDED:
                with gil:
                    crowded.append(slice(start - size, start))
        for i in range(count):
            value = ranks[i]
            ordered[ends[value >> shift]] = value & ~row_mask | i
            ends[value >> shift] += 1
    for bucket in crowded:
        result[bucket] = result[bucket][np.asarray(ranks)[result[bucket] & row_mask].argsort()]
    with nogil:
        for i in range(1, count):
            value, place = ordered[i], i
            while place and comes_after(ordered[place - 1], value, row_mask, &ranks[0]):
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = value
    result &= row_mask
    return result


def draw_order(const uint64_t[:, :] keys, const uint32_t[::1] labels, const uint64_t[::1] label_salts, uint64_t seed):
    """The rows in the order of their hashes, and a salt that depends on them all.

    Pivotal sampling keeps the sum of neighbouring rows within one threshold. So rows that differ only in their label,
    or in the last word of a long key, are put side by side.
    """
    cdef Py_ssize_t row, count = keys.shape[0], width = keys.shape[1]
    cdef uint32_t last_label = 0
    cdef uint64_t salt
    if not 0 < count < 1LL << 32 or labels.shape[0] not in (1, count):
        raise ValueError("the keys and the labels do not match")
    if not 1 <= width <= WORDS or (width > 1 and keys.strides[1] != 8):
        raise ValueError("the words of a key must be adjacent, and not too many")
    for row in range(labels.shape[0]):
        last_label = max(last_label, labels[row])
    if last_label >= label_salts.shape[0]:
        raise ValueError("a label has no salt")
    cdef uint64_t[::1] ranks = np.empty(count, np.uint64)
    cdef const char* first = <const char*>&keys[0, 0]
    cdef Py_ssize_t step = keys.strides[0]
    cdef bint each_has_label = labels.shape[0] > 1
    with nogil:
        if width == 6:
            salt = rank_rows(first, step, count, 6, &labels[0], each_has_label, &label_salts[0], seed, &ranks[0])
        else:
            salt = rank_rows(first, step, count, width, &labels[0], each_has_label, &label_salts[0], seed, &ranks[0])
    return rows_by_rank(ranks), salt


def group_order(const uint32_t[::1] groups):
    """The rows in the order of their groups' numbers, and otherwise as they came.

    Rows whose number is not below the count of rows form one last group.
    """
    cdef Py_ssize_t row, count = groups.shape[0]
    cdef uint32_t size, group, start = 0
    if count >> 32:
        raise ValueError("there are too many rows")
    result = np.empty(count, np.uint64)
    cdef uint64_t[::1] ordered = result
    cdef uint32_t[::1] ends = np.zeros(count + 1, np.uint32)
    with nogil:
        for row in range(count):
            ends[min(groups[row], <uint32_t>count)] += 1
        for row in range(count + 1):
            size, ends[row] = ends[row], start
            start += size
        for row in range(count):
            group = min(groups[row], <uint32_t>count)
            ordered[ends[group]] = row
            ends[group] += 1
    return result


def draw(const double[::1] chances, const uint64_t[::1] order, uint64_t salt):
    """Pivotal sampling: chooses each row with its own chance, and as many in all as the chances add up to.

    The rows meet in `order`. Returns the places in it of those that are chosen.
    """
    cdef uint64_t place, replaces, undecided = 0, count = chances.shape[0]
    cdef double held = 0, both, chance
    if order.shape[0] != chances.shape[0] or not count:
        raise ValueError("the chances and their order do not match")
    marks = np.zeros(count, bool)
    cdef uint8_t[::1] is_chosen = marks.view(np.uint8)
    with nogil:
        for place in range(count):
            chance = chances[min(order[place], count - 1)]
            both = held + chance
            if both < 1:  # one of the two drops out, and the other carries both chances
                replaces = uniform(salt, place) * both < chance
                held = both
            else:  # one of the two is chosen, and the other carries what is left
                replaces = uniform(salt, place) * (2 - both) < 1 - chance
                is_chosen[place ^ ((place ^ undecided) & -replaces)] = 1
                held = both - 1
            undecided ^= (place ^ undecided) & -replaces  # no branch, since it cannot be predicted
        is_chosen[undecided] |= held > 0.5  # 0 or 1, but for rounding
    return marks.nonzero()[0]


def keep(
    table, const uint64_t[::1] chosen, const double[::1] chances, const uint64_t[::1] coins,
    const uint64_t[:, :] keys, const uint32_t[::1] labels, weights, const double[:, :] variances,
):
    """Copies the chosen rows into an empty RowTable, each scaled up by its chance.

    `coins` has a random number for each, which rounds its weights. `variances` is None if all are 0.
    """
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
    if labels.shape[0] not in (1, count) or chances.shape[0] != count or coins.shape[0] != size:
        raise ValueError("the labels, chances or coins do not fit the keys")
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
            kept_labels[place] = labels[row if labels.shape[0] > 1 else 0]
            scale, coin = 1 / chances[row], <int64_t>(coins[place] >> 11) * UNIT
            for column in range(column_count):
                # What is added is rounded, and not the whole, so that a row which was certain keeps its exact weight.
                weight = columns[column][row]
                added = min(<int64_t>min(weight * (scale - 1) + coin, 2.0 ** 63 - 1024), INT64_MAX - weight)
                kept_weights[column, place] = weight + added
                kept_variances[column, place] = <double>(weight + added) * added
                if has_variances:
                    kept_variances[column, place] += variances[column, row] * scale
    table.size = size
