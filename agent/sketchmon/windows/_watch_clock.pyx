"""The clock of a ConversationWatch. It ends the ordinary seconds by itself, and stops at the others.

Two cheap signals from the table decide when the costly work is done. "Pressure" is the unanswered packets that one
network gets in a second, with each SYN counted five times; when it is high, the conversations may be searched for a
flood. "Probing" is one source beginning several conversations that go unanswered; they are then judged sooner.
"""

cimport cython
from libc.math cimport fabsf
from libc.stdint cimport int64_t
from libc.string cimport memset

from sketchmon.flows._conversation_rows cimport LAST_SECOND, RECENT_SECONDS, SECOND_NS, Conversation
from sketchmon.flows._conversation_table cimport CLUE_CELLS, PROBES, SILENT_PROBES
from sketchmon.flows._conversations cimport ConversationTable, PacketRows
from sketchmon.flows._directions cimport BOTH, UNKNOWN, DirectionVote
from sketchmon.monitors._scan_counts cimport ProbeCounter

from sketchmon.flows import conversation_tracker
from sketchmon.monitors import suspects

cdef enum:
    PROBING = 8  # unanswered conversations from one source that are worth a look
    LARGEST_BATCH = 8192  # conversations; with so many waiting, they are judged at once
    SHORT_WAIT = 3  # seconds between two judgements, while one is wanted
    LONG_WAIT = 30
    STEP = 6  # seconds; a clock that moves by more has jumped
    LEAST_BELIEVED = 3  # packets in a row, for such a jump
    MOST_UNTOLD = 64  # seconds

STEP_SECONDS = STEP

cdef int64_t PATIENCE_NS = conversation_tracker.PATIENCE_NS, PAUSE_SECONDS = suspects.PAUSE_SECONDS
cdef float GROWTH = suspects.GROWTH, LEAST_CLUES = suspects.LEAST_CLUES


cdef struct Untold:  # a second that has ended, and the rows of its probes in the ProbeCounter's log
    int64_t second
    Py_ssize_t first
    Py_ssize_t end


@cython.final
cdef class RunsOfSeconds:
    """A batch as runs of packets that have the same second, and how far the clock has got in it."""

    cdef readonly PacketRows packets
    cdef const Py_ssize_t[::1] starts
    cdef const int64_t[::1] seconds
    cdef Py_ssize_t run  # the first that may still move the clock
    cdef Py_ssize_t row  # the first that has not been followed

    def __cinit__(self, PacketRows packets not None, const Py_ssize_t[::1] starts not None,
                  const int64_t[::1] seconds not None):
        self.packets, self.starts, self.seconds = packets, starts, seconds
        if starts.shape[0] != seconds.shape[0]:
            raise ValueError("the columns do not match")
        cdef Py_ssize_t run
        for run in range(starts.shape[0]):
            if not 0 <= starts[run] <= self.start_of(run + 1):
                raise ValueError("the runs are not in order")
            if not -LAST_SECOND - 2 <= seconds[run] <= LAST_SECOND + 1:
                raise ValueError("there is no such second")

    cdef inline Py_ssize_t start_of(self, Py_ssize_t run) noexcept nogil:
        return self.starts[run] if run < self.starts.shape[0] else self.packets.count

    cdef bint find_move(self, bint is_running, int64_t open_second) noexcept nogil:
        """Goes on to the next run that moves the clock, if there is one. Packets that lag a little do not."""
        cdef int64_t second, ahead
        cdef bint is_stray
        while self.run < self.starts.shape[0]:
            second = self.seconds[self.run]
            ahead = second - open_second if is_running else 1
            is_stray = self.start_of(self.run + 1) - self.starts[self.run] < LEAST_BELIEVED and (
                ahead < 0 or (self.run + 1 < self.starts.shape[0] and self.seconds[self.run + 1] < second - STEP)
            )
            if (ahead > 0 or ahead < -STEP) and not is_stray:
                return True
            self.run += 1
        return False


@cython.final
cdef class WatchClock:
    """Knows which second is open, and says of each that ends whether to judge conversations, and to search them.

    The search is for a rise in the unanswered conversations to one network, with which a flood begins. Their mere
    number says nothing, since on a busy link some are always unanswered.
    """

    cdef ConversationTable table
    cdef DirectionVote vote
    cdef ProbeCounter probes
    cdef Untold untold[MOST_UNTOLD]
    cdef Py_ssize_t untold_count
    cdef bint is_running
    cdef int64_t open_second
    cdef double pressures[RECENT_SECONDS]  # the latest first
    cdef public int64_t judged_ns  # the conversations that began before this have been judged
    cdef int64_t probed_ns
    # What `expect` was told.
    cdef double least_pressure
    cdef bint is_sampled, wants_all, awaits_records
    # The next second to end, and once it `is_weighed`, what is to be done then.
    cdef int64_t ending
    cdef bint is_weighed, is_due, wants_search
    cdef int64_t until_ns
    cdef float usual_clues[CLUE_CELLS]  # for RECENT_SECONDS
    cdef int64_t looked, searched, search_until

    def __cinit__(self, ConversationTable table not None, DirectionVote vote not None, ProbeCounter probes not None):
        self.table, self.vote, self.probes = table, vote, probes
        self.judged_ns = self.probed_ns = self.looked = self.searched = self.search_until = -1

    @property
    def second(self):
        """The one that is open. It is None before `open`, and after `stop`."""
        return self.open_second if self.is_running else None

    def open(self, int64_t second):
        if not 0 <= second <= LAST_SECOND + 1:
            raise ValueError("there is no such second")
        self.is_running, self.open_second, self.ending, self.is_weighed = True, second, second, False

    def stop(self):
        self.is_running = False
        memset(self.pressures, 0, sizeof(self.pressures))

    def expect(self, double least_pressure, bint is_sampled, bint wants_all, bint awaits_records):
        """Says what matters in the coming seconds.

        From `least_pressure` on there may be a flood. Until it is known which directions are seen, conversations are
        judged sooner, unless the traffic `is_sampled` and cannot tell. With `wants_all` the clock stops at each second,
        and with `awaits_records` even in a long silence.
        """
        self.least_pressure, self.is_sampled = least_pressure, is_sampled
        self.wants_all, self.awaits_records = wants_all or awaits_records, awaits_records

    def follow_quietly(self, RunsOfSeconds runs not None, int64_t sweep_second):
        """Follows packets and ends seconds, until it gets to anything else: `next_step` then tells of that.

        That is a second to stop at, a step back in time, a full table, or the second in which to sweep it.
        `take_probes` must follow.
        """
        cdef bint moves
        cdef int64_t second
        cdef Py_ssize_t end
        with nogil:
            while self.is_running:
                moves = runs.find_move(True, self.open_second)
                end = runs.start_of(runs.run)
                runs.row = self.table.follow_rows(runs.packets, runs.row, end, self.open_second)
                if runs.row < end or not moves:
                    break
                second = runs.seconds[runs.run]
                if not self.open_second < second < sweep_second or self.must_stop_before(second):
                    break
                self.open_second = self.ending = second
                runs.run += 1

    def next_step(self, RunsOfSeconds runs not None):
        """Returns the first and the end of the next rows to follow, and the second to move to then, or None at last."""
        moves = runs.find_move(self.is_running, self.open_second)
        first, runs.row = runs.row, runs.start_of(runs.run)
        second = runs.seconds[runs.run] if moves else None
        runs.run += moves
        return first, runs.row, second

    def stops_before(self, int64_t second):
        """Ends the seconds before this one, unless it gets to one for which `end_second` must be called.

        `take_probes` must follow.
        """
        return self.must_stop_before(min(second, LAST_SECOND + 1))

    def take_probes(self):
        """Returns each second that the clock has ended by itself and that has new probes, with their ScanCounts."""
        cdef Untold each
        told = [(each.second, self.probes.logged(each.first, each.end)) for each in self.untold[:self.untold_count]]
        self.untold_count = 0
        return told

    def judge(self, int64_t until_ns):
        """Judges the conversations that began before a time, and lets them vote. Returns their first and end row."""
        return self.judge_rows(until_ns), self.table.table.judged

    def end_second(self, bint is_last=False):
        """Ends the next second. Returns it, the time up to which to judge or else None, and whether to search."""
        if not self.is_weighed:
            self.weigh(is_last)
        self.ending, self.is_weighed = self.ending + 1, False
        return self.ending - 1, self.until_ns if self.is_due else None, self.wants_search

    def keep_searching(self, int64_t second):
        """Has the next seconds searched too, until this one's conversations have had their time to be answered."""
        self.search_until = second + RECENT_SECONDS - 1

    cdef int must_stop_before(self, int64_t second) except -1 nogil:
        while self.ending < second:
            if not self.is_weighed:
                if self.ending > self.open_second + RECENT_SECONDS and not self.awaits_records:
                    break  # after so many silent seconds, nothing is left to tell
                self.weigh(False)
            if self.wants_search or self.wants_all:
                return True
            if self.is_due:
                if self.untold_count == MOST_UNTOLD or not self.probes.has_room():
                    return True
                self.count_probes(self.judge_rows(self.until_ns))
            self.ending, self.is_weighed = self.ending + 1, False
        return False

    cdef Py_ssize_t judge_rows(self, int64_t until_ns) except -1 nogil:
        cdef Py_ssize_t first = self.table.judge(until_ns), count = self.table.table.judged - first
        self.judged_ns = until_ns
        if count:
            self.vote.add_rows(self.table.table.index.rows + first, count)
            self.table.table.probe_kinds = PROBES | SILENT_PROBES * (self.vote.decide() == BOTH)
        return first

    cdef int count_probes(self, Py_ssize_t first) except -1 nogil:
        """Counts those among the judged rows from this one on, for the second that is ending."""
        cdef const Conversation* rows = self.table.table.index.rows + first
        cdef Py_ssize_t logged = self.probes.log.size
        self.probes.add_rows(rows, self.table.table.judged - first, NULL, 0, self.vote.decide() == BOTH)
        if logged < self.probes.log.size:
            self.untold[self.untold_count] = Untold(self.ending, logged, self.probes.log.size)
            self.untold_count += 1
        return 0

    cdef void weigh(self, bint is_last) noexcept nogil:
        """Reads the table's signals at the end of a second. After the last, no answer is waited for."""
        cdef int64_t end_ns = (min(self.ending, LAST_SECOND) + 1) * SECOND_NS
        self.pressures[2], self.pressures[1] = self.pressures[1], self.pressures[0]
        self.pressures[0] = self.table.take_pressure()
        cdef bint is_pressed = max(self.pressures[0], self.pressures[1], self.pressures[2]) >= self.least_pressure
        if self.table.take_probing(PROBING):
            self.probed_ns = end_ns
        cdef bint is_unsure = self.vote.decide() == UNKNOWN and not self.is_sampled
        cdef bint is_wanted = is_unsure or self.probed_ns > self.judged_ns
        self.until_ns = end_ns if is_last else end_ns - PATIENCE_NS
        # Conversations are judged in batches, since the scan rules are checked after each.
        self.is_due = (
            is_last
            or (is_unsure and is_pressed)
            or self.until_ns - <int64_t>SECOND_NS * (SHORT_WAIT if is_wanted else LONG_WAIT) >= self.judged_ns
            or (is_wanted and self.until_ns > self.table.table.clock_ns)  # no later second may come to judge them in
            or self.table.has_waiting(LARGEST_BATCH, self.until_ns)
        )
        self.wants_search = is_pressed and self.should_search(self.ending)
        self.is_weighed = True

    cdef bint should_search(self, int64_t second) noexcept nogil:
        """Whether to search a second that has the pressure for a flood: after a rise, and now and then without one."""
        cdef const float* first = self.table.clues_of(second - 2)
        cdef const float* middle = self.table.clues_of(second - 1)
        cdef const float* last = self.table.clues_of(second)
        cdef float* usual = self.usual_clues
        cdef float growth = GROWTH, least = LEAST_CLUES, seconds = RECENT_SECONDS, smoothing = 3, half = 0.5
        cdef float gained
        cdef int i, risen = 0
        if second != self.looked + 1:
            memset(usual, 0, sizeof(self.usual_clues))
            self.searched = -1
        for i in range(CLUE_CELLS):
            risen += first[i] + middle[i] + last[i] >= growth * usual[i] + least
            gained = half * (first[i] + fabsf(first[i]))  # at least zero, in a form that the compiler vectorises
            usual[i] += (seconds * gained - usual[i]) / smoothing
        if risen:
            self.search_until = second + RECENT_SECONDS - 1
        self.looked = second
        if second <= self.search_until or second >= self.searched + PAUSE_SECONDS:
            self.searched = second
        return self.searched == second
