"""Measures floods: from the conversations of the last few seconds, or from the sums that a window has kept."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts._tallies import bounded
from sketchmon.alerts.vectors import PacketSum
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.conversations import RECENT_SECONDS, Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.flood_counts import RIPE, FloodCount, FloodPart, sampled_sum
from sketchmon.monitors.flood_signs import HANDSHAKE_NS, PROBE_BYTES, SensorView
from sketchmon.monitors.suspects import MAX_VICTIMS, Suspect
from streamsketch import Figure

SWEEP_PACKETS = 3  # for each address of a prefix, in a window; sweeps and the Internet's noise send fewer
_HEAVY_RATE = 5000  # packets a second that are a flood over a prefix of any size
_RETRY_NS = 6 * SECOND_NS // 5  # a client whose SYN was lost has sent it again by then, and had its answer
_OBVIOUS_SYNS = 1000  # a second; so many need not be given time to be sent again
_MOST_RETRIES = 8
_NOTHING = Figure.exact(0)


@dataclass
class Flood:
    """Traffic that looks like a flood, whether or not it is enough for a rule."""

    victim: Prefix
    packets: Figure  # in a second
    handshakes: Figure  # left half-open in a second
    spread: Figure  # packets over a prefix, in a few seconds or in a window; zero if they are too thin for its size
    peak_packets: float
    peak_bytes: float
    suspect: Suspect | None = None  # a sensor has the conversations themselves
    sums: list[PacketSum] = field(default_factory=list)  # a window has these
    sensors: tuple[str, ...] = ()
    sampling_rate: int = 1
    syn_share: float = 0  # of `packets`


def recent_flood(suspect: Suspect) -> Flood:
    """Measures a flood from a suspect's conversations of the last few seconds."""
    hostile, victim, rate = suspect.hostile, suspect.victim, int(suspect.hostile.sampling_rates.max())
    by_second = hostile.recent.astype(np.float64)
    rates, octets = hostile.weights @ by_second, (hostile.weights * hostile.sizes) @ by_second
    # The latest second counts only as far as the one before bears it out, since its answers may still come.
    total = by_second[:, 0] + by_second[:, 1] + by_second[:, -1] * min(rates[RIPE] / max(rates[-1], 1), 1)
    spread = _estimate(hostile, total)
    is_dense = _is_dense(victim, spread.value, octets.sum() / max(rates.sum(), 1), rates.max())
    packets, handshakes = _estimate(hostile, by_second[:, RIPE]), _handshakes(hostile, suspect.view)
    peak = rates.max(), octets.max()
    spread = spread if is_dense else _NOTHING
    syn_share = (hostile.weights * (hostile.kinds == Kind.SYN.value)) @ by_second[:, RIPE] / max(rates[RIPE], 1)
    return Flood(victim, packets, handshakes, spread, *peak, suspect, sampling_rate=rate, syn_share=float(syn_share))


def _handshakes(hostile: Conversations, view: SensorView) -> Figure:
    """The half-open handshakes that began in the latest second which has had time to complete them."""
    is_syn, end_ns = hostile.kinds == Kind.SYN.value, view.ripe_ns + SECOND_NS
    # Forged SYNs that all have the same ports are one conversation.
    is_repeating = is_syn & (hostile.packets > _MOST_RETRIES * hostile.sampling_rates)

    def older_than(age_ns: int) -> Figure:
        is_of_second = (hostile.opened_ns < end_ns - age_ns) & (hostile.opened_ns >= end_ns - age_ns - SECOND_NS)
        counts = np.where(is_repeating, hostile.recent[:, RIPE], (is_syn & is_of_second) * hostile.sampling_rates)
        return _estimate(hostile, counts.astype(np.float64))

    if view.of_records:  # they have had all the time that they need, so this is the second of the other figures
        return older_than(SECOND_NS)
    old = older_than(_RETRY_NS)
    is_obvious = (hostile.weights * is_syn) @ hostile.recent[:, -1] > _OBVIOUS_SYNS
    return max(older_than(HANDSHAKE_NS), old) if is_obvious else old


def _estimate(sample: Conversations, packets: NDArray[np.float64]) -> Figure:
    return bounded(*sampled_sum(sample, packets))


def _is_dense(victim: Prefix, packets: float, size: float, rate: float) -> bool:
    """Whether it is more than the noise that a prefix of this size draws. That has small packets, and spares IPv6."""
    if victim.bits == 128:
        return False
    is_noise_like = victim.is_ipv4 and size < PROBE_BYTES and rate < _HEAVY_RATE
    return not is_noise_like or packets >= 1 << 128 - victim.bits


def window_floods(counts: Iterable[FloodCount], sensors: Mapping[int, str]) -> Iterator[Flood]:
    """Measures the floods in a window's sums. `sensors` are the names of its sensors, by their tags.

    Sensors may draw a victim's prefix differently, so prefixes that overlap are one flood.
    """
    by_victim: dict[Prefix, list[FloodCount]] = defaultdict(list)
    for count in counts:
        by_victim[count[0].victim].append(count)
    weights = {
        victim: sum(n for key, _, n in rows if key.part <= FloodPart.SYN_SECOND) for victim, rows in by_victim.items()
    }
    floods: dict[Prefix, list[FloodCount]] = {}
    for victim in sorted(weights, key=lambda victim: (-weights[victim], victim))[: 8 * MAX_VICTIMS]:
        wider = (name for name in floods if name.overlaps(victim) and name.bits < 128)
        floods.setdefault(next(wider, victim), []).extend(by_victim[victim])
    for victim in list(floods)[:MAX_VICTIMS]:
        if weights[victim]:
            yield _summed_flood(victim, floods[victim], sensors)


def _summed_flood(victim: Prefix, counts: list[FloodCount], sensors: Mapping[int, str]) -> Flood:
    # For each second: packets, their variance and bytes; then the same of the SYNs among them.
    seconds: dict[int, NDArray[np.float64]] = defaultdict(lambda: np.zeros((2, 3)))
    sums: list[PacketSum] = []
    seen_by = set()
    for key, octets, packets in counts:
        if key.part <= FloodPart.SYN_SECOND:
            seconds[key.number][: key.part + 1] += packets, packets * (2.0**key.level - 1), octets
        elif key.part == FloodPart.SENSOR:
            seen_by.add(sensors.get(key.number, ""))
        elif key.part <= FloodPart.DST_PORT:
            src_port, dst_port = (
                key.number & 0xFFFF if key.part == part else None for part in (FloodPart.SRC_PORT, FloodPart.DST_PORT)
            )
            sums.append((*key.headers, src_port, dst_port, packets))
    rates, handshakes = (max(bounded(*rows[kind, :2].tolist()) for rows in seconds.values()) for kind in (0, 1))
    total = np.sum([rows[0] for rows in seconds.values()], axis=0)
    nothing = np.zeros((2, 3))
    burst = max(sum(seconds.get(second - back, nothing)[0, 0] for back in range(RECENT_SECONDS)) for second in seconds)
    size = total[2] / total[0]
    is_dense = _is_dense(victim, max(total[0] / SWEEP_PACKETS, burst), size, rates.value)
    spread = bounded(*total[:2].tolist()) if is_dense else _NOTHING
    peak_bytes = max(rows[0, 2] for rows in seconds.values())
    names, peak = tuple(sorted(seen_by - {""})), max(seconds.values(), key=lambda rows: rows[0, 0])
    syn_share = float(peak[1, 0] / max(peak[0, 0], 1))
    return Flood(victim, rates, handshakes, spread, rates.value, peak_bytes, None, sums, names, syn_share=syn_share)
