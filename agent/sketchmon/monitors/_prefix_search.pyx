"""The search for heavy prefixes that prefix_tree.py describes.

Nothing is sorted. Each step down the tree splits the listed prefixes and hosts of a node between its halves, and only
heavy nodes are split.
"""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from sketchmon.monitors._prefix_numbers cimport prefix_mask, prefix_number
from streamsketch.frequency._listing cimport Listing


cdef extern from *:
    ctypedef long long Sum "__int128"  # sums of bounds can pass 64 bits


cdef enum:
    LONG = 0
    MIDDLE = 1
    SHORT = 2
    HOSTS = 3
    KINDS = 4
    MARK_BITS = 10
    EVEN_SPLIT = 2  # two halves of a prefix are one body of traffic if the heavier has at most this times the lighter


cdef struct Listed:
    uint64_t number
    int64_t lower
    int64_t upper


cdef struct Inside:
    # Where the listed prefixes of each level, and the heavy hosts, are that lie inside a node.
    Listed* first[KINDS]
    Listed* end[KINDS]


cdef struct Bounds:
    Sum lower
    Sum upper


cdef struct Subtree:
    # What a prefix passes up to its parent.
    Sum left  # at least, after the prefixes and hosts that are settled inside it
    Bounds settled
    bint is_heavy  # though the parent may still absorb it
    Bounds total
    uint64_t number
    int length


cdef Inside split_off(Inside* inside, uint64_t last) noexcept:
    """Takes what has a number up to `last` out of `inside`, and returns it."""
    cdef Inside taken = inside[0]
    cdef Listed* item
    cdef Listed* boundary
    cdef Listed moved
    cdef int kind
    for kind in range(KINDS):
        item = boundary = inside.first[kind]
        while item < inside.end[kind]:
            moved = item[0]
            item[0] = boundary[0]
            boundary[0] = moved
            boundary += moved.number <= last
            item += 1
        taken.end[kind] = inside.first[kind] = boundary
    return taken


cdef Bounds summed(const Inside* inside, int kind) noexcept:
    cdef Bounds bounds = Bounds(0, 0)
    cdef const Listed* item = inside.first[kind]
    while item < inside.end[kind]:
        bounds.lower += item.lower
        bounds.upper += item.upper
        item += 1
    return bounds


cdef inline int64_t clamped(Sum weight) noexcept:
    return <int64_t>min(weight, <Sum>INT64_MAX)


cdef class _Search:
    cdef Listed* items
    cdef Inside everything
    cdef int64_t unlisted[HOSTS]
    cdef int64_t threshold
    cdef Sum left_out
    cdef list found
    cdef uint64_t ipv4_roots, ipv6_roots  # the masks of the shortest prefixes
    cdef uint8_t marks[1 << MARK_BITS]
    cdef int bits  # these two are of the family that is being searched
    cdef int lengths[HOSTS]

    def __dealloc__(self):
        PyMem_RawFree(self.items)

    cdef inline uint64_t mark_of(self, uint64_t number) noexcept:
        """A place in `marks` that all prefixes inside one of the shortest share."""
        cdef uint64_t root = number & prefix_mask(number, self.ipv4_roots, self.ipv6_roots)
        return root * 0x9E3779B97F4A7C15ULL >> (64 - MARK_BITS)

    cdef Listed* load(self, int kind, Listing heavy, Listed* item) except NULL:
        """Copies what the search needs of a listing to `item`, and returns the end of the copy.

        Of the longer prefixes, it needs only those inside the heavy ones of the shortest length, which come first.
        """
        cdef const uint64_t* words = heavy.keys
        cdef const int64_t* lower = heavy.least
        cdef const int64_t* upper = heavy.most
        cdef Py_ssize_t i, count = heavy.size
        if count and heavy.width != 1 + (kind == HOSTS):
            raise ValueError("these are not prefixes or addresses")
        self.everything.first[kind] = item
        if kind == HOSTS:
            for i in range(count):
                if lower[i] >= self.threshold:
                    item[0] = Listed(prefix_number(words + 2 * i, ~0ULL), lower[i], upper[i])
                    item += 1
        else:
            self.unlisted[kind] = heavy.unlisted
            for i in range(count):
                if kind == SHORT and lower[i] >= self.threshold:
                    self.marks[self.mark_of(words[i])] = True
                if kind == SHORT or self.marks[self.mark_of(words[i])]:
                    item[0] = Listed(words[i], lower[i], upper[i])
                    item += 1
        self.everything.end[kind] = item
        return item

    cdef int search_family(self, family) except -1:
        cdef uint64_t first = family.first, last = family.end - 1
        cdef const Listed* item = self.everything.first[SHORT]
        self.bits, self.lengths = family.bits, family.lengths
        roots = []
        while item < self.everything.end[SHORT]:
            if first <= item.number <= last:
                if item.lower >= self.threshold:
                    roots.append(item.number)
                else:
                    self.left_out = max(self.left_out, <Sum>item.upper)
            item += 1
        roots.sort()
        return self.search_roots(roots, self.everything)

    cdef int search_roots(self, list roots, Inside inside) except -1:
        """`roots` are heavy prefixes of the shortest length, in order."""
        if not roots:
            return 0
        cdef Py_ssize_t middle = len(roots) // 2
        cdef uint64_t number = roots[middle]
        cdef Inside before = split_off(&inside, number - 1)
        cdef Inside root = split_off(&inside, number | self.host_bits(self.lengths[SHORT]))
        self.settle(self.visit(number, self.lengths[SHORT], root, 0))
        self.search_roots(roots[:middle], before)
        return self.search_roots(roots[middle + 1:], inside)

    cdef inline uint64_t host_bits(self, int length) noexcept:
        return (1ULL << (self.bits - length)) - 1

    cdef Subtree visit(self, uint64_t number, int length, Inside inside, Sum ceiling) except *:
        """`ceiling` is the upper bound of the nearest prefix around it whose length has a sketch."""
        cdef int level = SHORT if length <= self.lengths[SHORT] else MIDDLE if length <= self.lengths[MIDDLE] else LONG
        cdef Sum missing = (1LL << (self.lengths[level] - length)) - (inside.end[level] - inside.first[level])
        cdef Subtree node, low, high
        node.number, node.length, node.is_heavy = number, length, False
        node.total, node.settled = summed(&inside, level), summed(&inside, HOSTS)
        node.total.upper += missing * self.unlisted[level]
        if length == self.lengths[level]:
            ceiling = node.total.upper
        node.total.upper = min(node.total.upper, ceiling)
        # Unless it is heavy without its hosts, nothing inside it is.
        if node.total.lower - node.settled.lower >= self.threshold and length < self.lengths[LONG]:
            low = self.visit(number, length + 1, split_off(&inside, number | self.host_bits(length + 1)), ceiling)
            high = self.visit(number + self.host_bits(length + 1) + 1, length + 1, inside, ceiling)
            if EVEN_SPLIT * min(low.left, high.left) < max(low.left, high.left):
                low, high = self.settle(low), self.settle(high)
            node.settled = Bounds(low.settled.lower + high.settled.lower, low.settled.upper + high.settled.upper)
        node.left = node.total.lower - node.settled.upper
        node.is_heavy = node.left >= self.threshold
        if not node.is_heavy:
            self.left_out = max(self.left_out, node.total.upper - node.settled.lower)
        return node

    cdef Subtree settle(self, Subtree node) except *:
        if node.is_heavy:
            most = clamped(node.total.upper - node.settled.lower)
            lower, upper = clamped(node.total.lower), clamped(node.total.upper)
            self.found.append((-clamped(node.left), node.number, -node.length, most, lower, upper))  # to be sorted
            node.left, node.settled, node.is_heavy = 0, node.total, False
        return node


def heavy_prefixes(ipv4, ipv6, levels, Listing hosts, int64_t threshold, count):
    """The `count` heaviest prefixes, and the most that another prefix has without what is heavy inside it.

    `levels` are the listings of the three lengths, longest first, and `hosts` that of the addresses, or None. Each
    prefix is its number, its length, the bounds of its weight without what is heavy inside it, and those of all of it.
    """
    cdef _Search search = _Search()
    cdef int kind
    cdef Py_ssize_t rows = 0 if hosts is None else hosts.size
    for kind in range(HOSTS):
        rows += levels[kind].size
    search.items, search.threshold, search.found = <Listed*>PyMem_RawMalloc(rows * sizeof(Listed)), threshold, []
    if search.items == NULL:
        raise MemoryError
    cdef Listed* end = search.items
    search.ipv4_roots = ~0ULL << <int>(ipv4.bits - ipv4.lengths[SHORT])
    search.ipv6_roots = ~0ULL << <int>(ipv6.bits - ipv6.lengths[SHORT])
    for kind in (SHORT, MIDDLE, LONG):
        end = search.load(kind, levels[kind], end)
    search.everything.first[HOSTS] = search.everything.end[HOSTS] = end
    if hosts is not None:
        search.load(HOSTS, hosts, end)
    search.left_out = search.unlisted[SHORT]
    search.search_family(ipv4)
    search.search_family(ipv6)
    search.found.sort()
    left_out = max([clamped(search.left_out)] + [prefix[3] for prefix in search.found[count:]])
    return [(number, -length, -left, *rest) for left, number, length, *rest in search.found[:count]], left_out
