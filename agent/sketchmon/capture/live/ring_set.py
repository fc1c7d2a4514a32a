"""The rings of all interfaces and workers, kept in step with the devices as they come and go."""

import errno
import logging
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

from sketchmon.capture.libpcap import InapplicableFilterError, Program, compile_filter
from sketchmon.capture.live.devices import Devices, link_types_by_hardware
from sketchmon.capture.live.kernel_filter import UnsuitableFilterError, attach, socket_program
from sketchmon.capture.live.ring import Ring
from sketchmon.capture.live.source import CHECK_INTERVAL_S, InterfaceLog, InterfaceStatus
from sketchmon.config.capture import ANY_INTERFACE, CaptureSettings
from sketchmon.errors import CaptureError

_RETRY_S = 5.0  # after a failure to make rings, which is slow

_log = logging.getLogger(__name__)


@dataclass
class _Interface:
    name: str
    log: InterfaceLog
    rings: list[Ring] = field(default_factory=list)  # one for each worker, or none
    identity: tuple[int, str] = (0, "")  # the index and name of the device that they are bound to
    retry_at: float = 0.0


class RingSet:
    """Whichever worker is reading looks after the interfaces for all. Each worker reads and closes its own rings."""

    def __init__(self, settings: CaptureSettings) -> None:
        self._settings = settings
        self._link_types = link_types_by_hardware()
        self._interfaces = [_Interface(name, InterfaceLog(name)) for name in settings.interfaces]
        self._upkeep = threading.Lock()  # held while rings are made, stopped or closed, which is slow
        self._counting = threading.Lock()
        self._rings: list[tuple[Ring, ...]] = [() for _ in range(settings.workers)]
        self._drops = [0] * settings.workers
        self._workers_left = settings.workers
        self._next_check = 0.0
        self.devices = Devices()
        try:
            self._program, self.filters_in_kernel = self._choose_program()
            for interface in self._interfaces:
                self._check(interface)
        except BaseException:
            for worker in range(settings.workers):
                self.leave(worker)
            raise

    def rings(self, worker: int) -> tuple[Ring, ...]:
        return self._rings[worker]

    def statuses(self) -> dict[str, InterfaceStatus]:
        return {interface.name: interface.log.status for interface in self._interfaces}

    def drops(self, worker: int) -> int:
        with self._counting:
            self._drops[worker] += sum(ring.take_drops() for ring in self._rings[worker])
            return self._drops[worker]

    def check_interfaces(self, urgent: bool) -> None:
        """Does nothing if they were checked just now, unless a socket has reported an error."""
        if not (urgent or time.monotonic() >= self._next_check) or not self._upkeep.acquire(blocking=urgent):
            return
        try:
            for worker in range(len(self._rings)):
                self.drops(worker)  # the kernel's counters have 32 bits
            for interface in self._interfaces if self._workers_left == len(self._rings) else ():
                try:
                    self._check(interface)
                except CaptureError as error:
                    interface.log.stopped(str(error).removeprefix(f"{interface.name}: "))
                    interface.retry_at = time.monotonic() + _RETRY_S
            self._next_check = time.monotonic() + CHECK_INTERVAL_S
        finally:
            self._upkeep.release()

    def discard(self, worker: int, ring: Ring) -> None:
        with self._counting:
            self._drops[worker] += ring.take_drops()
            self._rings[worker] = tuple(other for other in self._rings[worker] if other is not ring)
        ring.close()

    def leave(self, worker: int) -> None:
        """Closes a worker's rings. The others' stop too, since each sees only its share of the traffic."""
        with self._upkeep:
            for interface in self._interfaces:
                self._stop(interface)
                interface.log.closed()
            for ring in self._rings[worker]:
                self.discard(worker, ring)
            self._workers_left -= 1
            if not self._workers_left:
                self.devices.close()

    def _choose_program(self) -> tuple[Program, bool]:
        try:
            program = socket_program(self._settings.filter, self._settings.snaplen)
            if self._settings.filter:
                attach(self.devices.socket, program)  # the kernel has limits of its own
            return program, True
        except (UnsuitableFilterError, OSError) as error:
            _log.warning("the kernel cannot run the filter (%s), so it runs on the captured bytes instead", error)
            return socket_program(None, self._settings.snaplen), False

    def _check(self, interface: _Interface) -> None:
        name = interface.name
        if name == ANY_INTERFACE:
            if not interface.rings:
                self._open(interface, 0)
            interface.log.capturing()
            return
        went_down = sum(ring.take_error() for ring in interface.rings)
        index = self.devices.index(name)
        if interface.rings and (index, interface.rings[0].device()[0]) != interface.identity:
            self._stop(interface)
            interface.log.stopped("the interface is gone")
        elif went_down:
            interface.log.stopped("the interface is down")
        if index is None:
            interface.log.stopped("there is no such interface")
        elif not self.devices.is_up(name):
            interface.log.stopped("the interface is down")
        elif interface.rings or (time.monotonic() >= interface.retry_at and self._open(interface, index)):
            interface.log.capturing()

    def _open(self, interface: _Interface, index: int) -> bool:
        """False if the device changed meanwhile."""
        try:
            interface.rings = self._make_rings(interface.name if index else None, index)
        except OSError as error:
            if index and (self.devices.index(interface.name) != index or not self.devices.is_up(interface.name)):
                return False
            cure = " (lower capture.buffer_size)" if error.errno == errno.ENOMEM else ""
            raise CaptureError(f"{interface.name}: cannot capture: {error.strerror}{cure}") from None
        bound_name, hardware = interface.rings[0].device()
        interface.identity = index, bound_name
        with self._counting:
            self._rings = [(*rings, ring) for rings, ring in zip(self._rings, interface.rings, strict=True)]
        if not index and self._settings.promiscuous:
            _log.warning('capture.promiscuous has no effect on "%s": name the interfaces', ANY_INTERFACE)
        if index and self._settings.filter:
            try:
                compile_filter(self._settings.filter, int(self._link_types[hardware]), for_kernel=True)
            except InapplicableFilterError as error:
                _log.warning("%s: the filter leaves out every frame: %s", interface.name, error)
        return True

    def _make_rings(self, name: str | None, index: int) -> list[Ring]:
        workers, rings, group = self._settings.workers, [], None
        with ExitStack() as on_failure:
            for _ in range(workers):
                ring = Ring(name, self._settings.buffer_size // workers, self._settings.snaplen, self._link_types)
                rings.append(ring)
                on_failure.callback(ring.close)
                if workers > 1:
                    group = ring.join_fanout(group)
            if name and self._settings.promiscuous:
                rings[0].make_promiscuous(index)
            for ring in rings:  # only now, or a ring would see the others' share before it joined
                ring.start(self._program)
            on_failure.pop_all()
        return rings

    def _stop(self, interface: _Interface) -> None:
        for ring in interface.rings:
            ring.stop()
        interface.rings = []
