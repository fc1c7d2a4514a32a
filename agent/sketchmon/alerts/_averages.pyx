"""The moving means and variances of baseline.py. Each check of a rule with a baseline updates them for all its keys."""

cimport cython
from libc.math cimport INFINITY, fabs, pow, sqrt

from collections import OrderedDict

from sketchmon.alerts.memory import SavedAverages

MAX_KEYS = 2000  # the key that was seen longest ago makes room
# The key of a figure that no unlisted key exceeds. Where there is one, every key is usually at least that high, and a
# new key begins from it. Otherwise a host that rose from 201st place to 200th would seem to come from nothing.
OTHER_KEYS = "other keys"
cdef double FORGOTTEN = 1e-6  # a sensor with less presence than this counts as never seen


@cython.final
cdef class Usual:
    """The mean and variance of one key's figure."""

    cdef double mean, variance
    cdef readonly object checks

    def __init__(self, double mean=0, double variance=0, checks=0):
        self.mean, self.variance, self.checks = mean, variance, checks

    cpdef learn(self, double value, double forgetting):
        """Adds a check's figure, with the weight `forgetting` or, while there have been few, an equal share."""
        self.checks += 1
        cdef double weight = max(<double>(1 / self.checks), forgetting), difference = value - self.mean
        self.mean += weight * difference
        self.variance = (1 - weight) * (self.variance + weight * (difference * difference))

    cdef double margin(self, settings) except? -1:
        cdef double spread = <double>settings.deviations * sqrt(max(self.variance, 0.0))
        return max(spread, <double>settings.min_change, <double>settings.tolerance * fabs(self.mean))

    cdef Usual copy(self):
        return Usual(self.mean, self.variance, self.checks)

    def saved(self):
        """The arguments that make an equal one."""
        return self.mean, self.variance, self.checks


cdef Usual ABSENT = Usual()


@cython.final
cdef class Averages:
    """A mean and variance for each key, weighted towards the recent. An unknown key is usually absent."""

    cdef object checks, watched_ns
    cdef public object skipped_checks, skipped_ns  # that went to other averages since these last learnt
    cdef object usual  # by key, the one that was seen longest ago first
    cdef dict presence  # the mean share of each sensor's traffic that went into the figures

    def __init__(self, saved=None):
        """Empty, or as `saved` gave them."""
        self.checks = self.watched_ns = self.skipped_checks = self.skipped_ns = 0
        self.usual, self.presence = OrderedDict(), {}
        if saved is not None:
            self.checks, self.watched_ns = saved.checks, saved.watched_ns
            self.skipped_checks, self.skipped_ns = saved.skipped_checks, saved.skipped_ns
            self.usual.update([(key, Usual(*usual)) for key, usual in saved.usual.items()])
            self.presence = dict(saved.presence)

    def saved(self):
        """A copy as plain values."""
        usual = {key: each.saved() for key, each in self.usual.items()}
        counts = self.checks, self.watched_ns, self.skipped_checks, self.skipped_ns
        return SavedAverages(*counts, usual, dict(self.presence))

    def is_warm(self, settings):
        """Whether they have learnt for `min_checks` and `warm_up`."""
        return self.checks >= settings.min_checks and self.watched_ns >= settings.warm_up * 1_000_000_000

    def checks_of(self, key):
        """How many figures of a key they have learnt."""
        return self.usual.get(key, ABSENT).checks

    cdef double headroom(self, shares) except? -1:
        """By what factor a figure may exceed the usual only because more of the traffic is now seen.

        If a sensor was in a quarter of the checks, the means hold a quarter of its traffic. It might carry all the
        traffic there is, so the factor is four. For a sensor that was never seen, it is infinite.
        """
        cdef double factor = 1
        for name, share in shares.items():
            factor = max(factor, <double>(share / self.presence[name]) if name in self.presence else INFINITY)
        return factor

    def limits(self, key, settings, shares):
        """The lowest and highest figures that are still usual for a key, with these shares of the sensors' traffic."""
        cdef Usual usual = self.usual.get(key, ABSENT), others = self.usual.get(OTHER_KEYS)
        cdef double margin = usual.margin(settings), highest = usual.mean + margin, headroom = self.headroom(shares)
        if others is not None:
            highest = max(highest, others.mean + others.margin(settings))
        return usual.mean - margin, INFINITY if headroom == INFINITY else max(highest, highest * headroom)

    def learn(self, dict values not None, shares, elapsed_ns, double half_life, bint may_grow):
        """Adds a check's figure for each key, and the sensors' `shares`, whose presence rises only if `may_grow`."""
        self.checks += 1
        self.watched_ns += elapsed_ns
        # What was learnt before a break is out of date, but one check must not replace all of it.
        cdef double passed = elapsed_ns / 1_000_000_000 + min(self.skipped_ns / 1_000_000_000, half_life)
        self.skipped_checks = self.skipped_ns = 0
        cdef double forgetting = 1 - pow(0.5, passed / half_life)
        cdef Usual usual, newcomer = (<Usual>self.usual.get(OTHER_KEYS, ABSENT)).copy()
        for key, value in values.items():
            usual = self.usual.get(key)
            if usual is None:
                usual = self.usual[key] = newcomer.copy()
            usual.learn(value, forgetting)
            self.usual.move_to_end(key)
        self.trim()
        if self.presence != shares:  # they are equal for a single sensor that loses nothing
            self.note_presence(shares, max(<double>(1 / self.checks), forgetting), may_grow)

    def replace(self, key, Usual usual):
        """Forgets what was learnt of a key, and takes this in its place unless it is None."""
        self.usual.pop(key, None)
        if usual is not None:
            self.usual[key] = usual.copy()
            self.trim()

    cdef trim(self):
        while len(self.usual) > MAX_KEYS:
            self.usual.popitem(last=False)

    cdef note_presence(self, shares, double weight, bint may_grow):
        cdef double before, after
        cdef dict presence = {}
        for name in self.presence.keys() | shares.keys():
            before = self.presence.get(name, 0.0)
            after = before + weight * (<double>shares.get(name, 0.0) - before)
            if not may_grow:
                after = min(before, after)
            if after > FORGOTTEN:
                presence[name] = after
        self.presence = presence
