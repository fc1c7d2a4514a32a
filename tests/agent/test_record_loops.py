"""The compiled loops over flow records, beside plain NumPy."""

import numpy as np
import pytest

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.records import RECORD, RecordKind, is_plain_packet, is_timed
from sketchmon.flows.sampling import Sampling, inferred_packets
from sketchmon.flows.updates import FlowUpdates


def random_updates(count):
    random, records = np.random.default_rng(count), np.zeros(count, RECORD)
    for name in ("duration_ns", "age_ns", "kind"):
        records[name] = random.integers(0, 2, count)
    records["sampling_rate"] = random.choice([1, 2, 1000, 2**32 - 1], count)
    packets = random.choice([-3, 0, 1, 1, 40], count) * records["sampling_rate"]
    columns = packets, packets * random.integers(40, 9000, count), np.zeros(count, np.int64), np.zeros(count, np.uint8)
    return FlowUpdates(np.zeros(count, FLOW_KEY), *columns, records=records)


@pytest.mark.parametrize("count", [0, 1, 500])
def test_timed_records_and_plain_packets_are_found(count):
    records = random_updates(count).records
    assert np.array_equal(is_timed(records), (records["duration_ns"] > 0) | (records["age_ns"] > 0))
    is_plain = (records["kind"] == RecordKind.PACKET) & (records["sampling_rate"] == 1)
    assert np.array_equal(is_plain_packet(records), is_plain)


@pytest.mark.parametrize("count", [7, 500])
def test_the_sampling_of_a_batch(count):
    updates = random_updates(count)
    rates, packets, octets = updates.records["sampling_rate"], abs(updates.packets * 1.0), abs(updates.bytes * 1.0)
    sizes = octets / np.maximum(packets, 1)
    sizes = np.where(packets == rates, sizes, np.maximum(sizes, 1518))
    found = Sampling.of(updates)
    assert (found.rate, found.largest_packet) == (rates.max(), sizes[rates > 1].max(initial=1518))
    assert found.packet_variance == pytest.approx(((rates - 1) * packets).sum())
    assert found.byte_variance == pytest.approx(((rates - 1) * octets * sizes).sum())
    assert inferred_packets(updates, 1) == (updates.packets - updates.packets // rates).sum()
    assert Sampling.of(updates[rates == 1]) is Sampling.of(updates[:0]) is None
