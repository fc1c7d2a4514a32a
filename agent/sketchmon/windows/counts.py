"""What is counted exactly: totals, and the packets that make a window's data doubtful."""

from typing import Annotated, Any, Self

import msgspec
import numpy as np

from sketchmon.decode.columns import COALESCED, LOSSES_SHIFT, MAX_LOSSES, SUSPECTED_SHIFT, Status, removed_copies
from sketchmon.flows.sampling import Sampling, inferred_packets
from sketchmon.flows.updates import FlowUpdates
from sketchmon.windows.ethertypes import Tally, added_tallies, tally_ethertypes

Total = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]

EXPORT_LOSSES = ("lost_exports", "exporter_drops", "socket_drops")  # fields of Quality


class Quality(msgspec.Struct, frozen=True):
    """Counts of the packets that were lost, late or not understood, and so make a window's figures incomplete."""

    dropped: Total = 0  # by the kernel or a capture card, so in no other figure
    late: Total = 0  # counted here, though their time is outside the window
    truncated: Total = 0  # cut short before the headers that we read
    malformed: Total = 0  # with impossible headers
    unsupported: Total = 0  # of a link type or protocol that is not decoded
    coalesced: Total = 0  # frames that offload made of several packets, each counted as one
    inferred: Total = 0  # packets that were not seen, but scaled up from a sample
    partial: bool = False  # some of the window's traffic is known to be missing
    # Losses of flow exports. Nothing says how many packets these stood for, so they are not part of `dropped`.
    lost_exports: Total = 0  # gaps in sequence numbers: datagrams of sFlow and NetFlow 9, records of the others
    exporter_drops: Total = 0  # samples that a router says it could not send
    socket_drops: Total = 0  # datagrams that did not fit in our socket's buffer
    duplicates_removed: Total = 0  # a mirror's copies, which are in no other figure
    duplicates_suspected: Total = 0  # an estimate of the copies that were counted, where they are common
    unknown_ethertypes: Tally = {}  # the commonest among the `unsupported`

    @classmethod
    def of_export_losses(cls, lost_exports: int = 0, exporter_drops: int = 0, socket_drops: int = 0) -> Self:
        """The quality of a window that lost flow exports. Any such loss makes it partial."""
        return cls(
            partial=bool(lost_exports or exporter_drops or socket_drops),
            lost_exports=lost_exports,
            exporter_drops=exporter_drops,
            socket_drops=socket_drops,
        )

    def __add__(self, other: Self) -> Self:
        if other == _FLAWLESS:
            return self
        ours, theirs = msgspec.structs.asdict(self), msgspec.structs.asdict(other)
        tally = added_tallies(ours.pop("unknown_ethertypes"), other.unknown_ethertypes)
        sums = {name: ours[name] + theirs[name] for name in ours}
        return type(self)(**sums | {"partial": self.partial or other.partial}, unknown_ethertypes=tally)

    def __hash__(self) -> int:
        return hash((self.dropped, self.late, self.unsupported, self.partial))  # the tally has no hash


_FLAWLESS = Quality()


class Counts(msgspec.Struct, frozen=True):
    """A window's exact totals. `+` adds those of two windows."""

    packets: Total = 0
    bytes: Total = 0
    ip_packets: Total = 0
    quality: Quality = Quality()
    sampling: Sampling | msgspec.UnsetType = msgspec.UNSET  # so that it is not stored where nothing was sampled

    @classmethod
    def of(cls, updates: FlowUpdates, late: int = 0, sampling_rate: int = 1) -> Self:
        """Counts a batch, of whose packets `late` are outside their window. `sampling_rate` is the capture's."""
        faults: dict[str, Any] = {}
        if updates.remarks is not None:
            faults["duplicates_suspected"] = int((updates.remarks >> SUSPECTED_SHIFT).astype(int) @ updates.packets)
            faults["coalesced"] = int(np.sum(updates.packets, where=updates.remarks & COALESCED != 0))
            faults["dropped"] = int((updates.remarks >> LOSSES_SHIFT & MAX_LOSSES).astype(int) @ updates.packets)
            faults["partial"] = faults["dropped"] > 0
            faults["unknown_ethertypes"] = tally_ethertypes(updates)
        if updates.statuses.any():
            for status in (Status.TRUNCATED, Status.MALFORMED, Status.UNSUPPORTED):
                faults[status.name.lower()] = int(np.sum(updates.packets, where=updates.statuses == status))
        sampling = Sampling.of(updates, sampling_rate)
        inferred = inferred_packets(updates, sampling_rate) if sampling else 0
        quality = Quality(late=late, inferred=inferred, **faults)
        totals = updates.packet_weights.total, updates.byte_weights.total, updates.ip_packets
        return cls(*totals, quality, sampling or msgspec.UNSET)

    @property
    def sampled(self) -> Sampling | None:
        """How the traffic was sampled, if any of it was."""
        if isinstance(self.sampling, Sampling):
            return self.sampling
        if 0 < self.quality.inferred < self.packets:  # an older snapshot, which says only how much was scaled up
            return Sampling.at_rate(self.packets / (self.packets - self.quality.inferred), self.packets, self.bytes)
        return None

    def __add__(self, other: Self) -> Self:
        ours, theirs = self.sampled, other.sampled
        return type(self)(
            self.packets + other.packets,
            self.bytes + other.bytes,
            self.ip_packets + other.ip_packets,
            self.quality + other.quality,
            ours + theirs if ours and theirs else ours or theirs or msgspec.UNSET,
        )


def without_copies(updates: FlowUpdates, sampling_rate: int) -> tuple[FlowUpdates, Counts | None]:
    """Takes out the rows that mark where duplicates were removed, and gives their count if there were any."""
    if (copies := removed_copies(updates.remarks)) is None:
        return updates, None
    return updates[~copies], Counts(quality=Quality(duplicates_removed=sampling_rate * int(copies.sum())))


PARTIAL = Counts(quality=Quality(partial=True))
