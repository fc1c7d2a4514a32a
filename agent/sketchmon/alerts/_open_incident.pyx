"""An incident that has not ended yet. Its alert's summary is written only when somebody reads the alert."""

cimport cython

from functools import partial


@cython.final
cdef class OpenIncident:
    """A key for which a rule is true, or was a short while ago.

    An attack is found again every few seconds, and its alert is mostly read once a window. So the latest Renewal waits
    here, and `alert` applies it. Reading changes nothing, so any thread may read while one checks the rules.
    """

    cdef public object first_true_ns, last_true_ns
    cdef readonly object stated  # its alert without the waiting renewal; None until it has been true for long enough
    cdef object renewal, renewed_span_ns

    def __init__(self, first_true_ns, last_true_ns, alert=None):
        self.first_true_ns, self.last_true_ns, self.stated = first_true_ns, last_true_ns, alert

    @property
    def alert(self):
        """With the figures of the last check that found the rule true."""
        return self.stated if self.renewal is None else self.renewal(self.stated, self.renewed_span_ns)

    @alert.setter
    def alert(self, alert):
        self.stated, self.renewal, self.renewed_span_ns = alert, None, None

    def renew_later(self, renewal, tuple span_ns not None):
        """Notes that the rule was true again. The incident must have its alert."""
        _, self.last_true_ns = span_ns
        self.renewal, self.renewed_span_ns = renewal, span_ns

    cpdef lasting_until_ns(self, keep_ns):
        """The earliest time at which it can end, unless its rule is true again. `keep_ns` is `keep_firing_for`."""
        return self.last_true_ns + (keep_ns if keep_ns and self.stated is not None else 1)


def find_over(dict incidents not None, keep_ns, now_ns, still_true):
    """The earliest time at which one of the incidents that go on can end, and the keys of those that are over."""
    cdef OpenIncident incident
    cdef object earliest_ns = float("inf")
    cdef list over = []
    for key, incident in incidents.items():
        until_ns = incident.lasting_until_ns(keep_ns)
        if now_ns >= until_ns and key not in still_true:
            over.append(key)
        elif until_ns < earliest_ns:
            earliest_ns = until_ns
    return earliest_ns, over


def alerts_of(tuple incidents not None):
    """The alerts of those that have one."""
    cdef OpenIncident incident
    return tuple([incident.alert for incident in incidents if incident.stated is not None])


def settle(tuple incidents not None):
    """Applies the waiting renewals for good. Only the thread that checks the rules may call it."""
    cdef OpenIncident incident
    for incident in incidents:
        if incident.renewal is not None:
            incident.alert = incident.alert


def renew_known(list scans not None, standing_of, tuple span_ns not None):
    """Renews the incidents of one second's scans. Returns whether that is all that there is to do about them.

    `standing_of` gives the Standing of a scan's `probing`. After False, all of the scans must be judged in full.
    """
    cdef OpenIncident incident
    _, end_ns = span_ns
    for scan in scans:
        lowest, highest, incident, renewed = standing_of(scan.probing)
        if not scan.is_outside(lowest, highest):
            continue
        if incident is None or incident.stated is None:
            return False
        if incident.renewed_span_ns is span_ns:  # a source's first scan counts
            continue
        if renewed is None or end_ns < incident.last_true_ns or end_ns < incident.first_true_ns:
            return False
        incident.last_true_ns, incident.renewal, incident.renewed_span_ns = end_ns, partial(renewed, scan), span_ns
    return True
