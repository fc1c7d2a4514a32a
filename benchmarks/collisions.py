"""How much traffic that is built against the default seed slows a replay, as Markdown.

    .venv/bin/python benchmarks/collisions.py [--packets N] [-c CONFIG]

Each capture is a flood of IPv6 SYNs that differs from the first, which is random, only in its addresses. They are
written to a temporary folder and only ever read. Times are CPU time without start-up, the least of three.
"""

import argparse
import struct
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sketchmon import Agent, Config

MOST_SLOWDOWN = 3
SOURCE_PORT, DESTINATION_PORT = 40000, 443
_GOLDEN, _FIRST, _SECOND, _WORD = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 2**64
_RECORD = np.dtype([("header", "<u4", 4), ("before", "V22"), ("src", "<u8", 2), ("dst", "<u8", 2), ("tcp", "V20")])


def _scramble(values):
    values = (values ^ values >> 30) * np.uint64(_FIRST)
    values = (values ^ values >> 27) * np.uint64(_SECOND)
    return values ^ values >> 31


def _unscramble(values):
    values = (values ^ values >> 31 ^ values >> 62) * np.uint64(pow(_SECOND, -1, _WORD))
    values = (values ^ values >> 27 ^ values >> 54) * np.uint64(pow(_FIRST, -1, _WORD))
    return values ^ values >> 30 ^ values >> 60


def _fold(first, second):
    return first * second % _WORD ^ first * second >> 64


def _salts(start, count=4):
    return _scramble(np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_GOLDEN) + np.uint64(start)).tolist()


_KEY_SALTS, _HANDSHAKE_SALTS = _salts(0), [salt | 1 for salt in _salts(_WORD - 1, 3)]
_TURNSTILE_SALT = _salts(_salts(0, 35)[-1])[0]


def _addresses(first_word, second_words):
    return np.column_stack([np.full(len(second_words), first_word, np.uint64), second_words])


def _random(rng, count):
    return rng.integers(0, _WORD, count, np.uint64)


def with_hashes(hashes):
    """Addresses with any hashes that are wanted: the first word makes one factor of the hash's product 1."""
    products = _unscramble(hashes) + np.uint64(_fold(*_KEY_SALTS[:2]))
    return _addresses(_KEY_SALTS[0] ^ 1, products ^ np.uint64(_KEY_SALTS[1]))


def with_pair_hashes(source_hashes, pair_hashes):
    products = _unscramble(pair_hashes) - _unscramble(source_hashes) + np.uint64(_fold(*_KEY_SALTS[2:]))
    return with_hashes(source_hashes), _addresses(_KEY_SALTS[2] ^ 1, products ^ np.uint64(_KEY_SALTS[3]))


def _with_turnstile_pair_hashes(source_hashes, pair_hashes):
    destination_hashes = (_unscramble(pair_hashes) - source_hashes) * np.uint64(pow(_GOLDEN, -1, _WORD))
    return with_hashes(source_hashes), with_hashes(destination_hashes)


def _falling(rng, count, halvings):
    """Each hash is below all before it, so it enters every sample and pushes another out."""
    tops = np.exp2(np.linspace(63.9, 64 - halvings, count)).astype(np.uint64)
    return tops ^ _random(rng, count) >> 52


def random_addresses(rng, count):
    return with_hashes(_random(rng, count)), with_hashes(_random(rng, count))


def equal_hashes(rng, count):
    """A first word that equals its salt makes the product zero, whatever the second."""
    return _addresses(_KEY_SALTS[0], _random(rng, count)), _addresses(_KEY_SALTS[0], _random(rng, count))


def equal_flow_hashes(rng, count):
    return _addresses(_KEY_SALTS[0], _random(rng, count)), _addresses(_KEY_SALTS[2], _random(rng, count))


def equal_turnstile_hashes(rng, count):
    return _addresses(_TURNSTILE_SALT, _random(rng, count)), _addresses(_TURNSTILE_SALT, _random(rng, count))


def equal_cells(rng, count):
    """The low bits choose the filter cell, the register and the bucket."""
    return with_hashes(_random(rng, count) << 32), with_hashes(_random(rng, count) << 32)


def always_sampled(rng, count):
    """Few enough for the samples to keep them all, so that every packet visits their tables."""
    hashes = (_random(rng, 8000) >> 30)[rng.integers(8000, size=(2, count))]
    return with_hashes(hashes[0]), with_hashes(hashes[1])


def always_sampled_pairs(rng, count):
    rows = rng.integers(200_000, size=count)
    return with_pair_hashes(_random(rng, 200_000)[rows], (_random(rng, 200_000) >> 40)[rows])


def falling_hashes(rng, count):
    return with_hashes(_falling(rng, count, 46)), with_hashes(_falling(rng, count, 46))


def falling_pair_hashes(rng, count):
    return with_pair_hashes(_falling(rng, count, 46), _falling(rng, count, 40))


def falling_turnstile_pair_hashes(rng, count):
    return _with_turnstile_pair_hashes(_falling(rng, count, 46), _falling(rng, count, 40))


def _with_connection_hashes(rng, hashes):
    """As in `with_hashes`, for each end. The two ends' hashes are added."""
    near = _random(rng, len(hashes))
    first, second, third = _HANDSHAKE_SALTS
    ports = (int.from_bytes(port.to_bytes(2), "little") for port in (SOURCE_PORT, DESTINATION_PORT))
    return tuple(
        _addresses((1 - port * third) % _WORD ^ first, wanted ^ np.uint64(second))
        for port, wanted in zip(ports, (near, hashes - near), strict=True)
    )


def equal_connections(rng, count):
    return _with_connection_hashes(rng, np.zeros(count, np.uint64))


def falling_connections(rng, count):
    return _with_connection_hashes(rng, _falling(rng, count, 20))


ATTACKS = [
    equal_hashes,
    equal_flow_hashes,
    equal_turnstile_hashes,
    equal_cells,
    always_sampled,
    always_sampled_pairs,
    falling_hashes,
    falling_pair_hashes,
    falling_turnstile_pair_hashes,
    equal_connections,
    falling_connections,
]


def capture(sources, destinations, lengths):
    """A pcap file of SYNs in one minute. An address is two little-endian words."""
    records = np.zeros(len(sources), _RECORD)
    seconds, microseconds = np.divmod(np.arange(len(records)) * 59_000_000 // len(records), 10**6)
    captured = np.full(len(records), _RECORD.itemsize - 16)
    records["header"] = np.column_stack([1_767_225_600 + seconds, microseconds, captured, lengths])
    records["before"] = bytes(12) + struct.pack(">HIHBB", 0x86DD, 6 << 28, 20, 6, 64)
    records["src"], records["dst"] = sources, destinations
    records["tcp"] = struct.pack(">HH8xBB6x", SOURCE_PORT, DESTINATION_PORT, 5 << 4, 2)
    return struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1) + records.tobytes()


def _seconds(path, config):
    started = time.process_time()
    with Agent(config) as agent:
        for window in agent.replay(path):
            window.report()
    return time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--packets", type=int, default=2_000_000)
    parser.add_argument("-c", "--config")
    arguments = parser.parse_args()
    config, times = Config.load(arguments.config) if arguments.config else Config(), []
    print("| Addresses | ns a packet | Slowdown |\n| --- | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        for attack in (random_addresses, *ATTACKS):
            rng, path = np.random.default_rng(0), Path(folder, "flood.pcap")
            path.write_bytes(capture(*attack(rng, arguments.packets), rng.integers(74, 1500, arguments.packets)))
            times.append(min(_seconds(path, config) for _ in range(3)))
            name, each = attack.__name__.replace("_", " "), times[-1] / arguments.packets * 1e9
            print(f"| {name} | {each:.0f} | {times[-1] / times[0]:.2f} |", flush=True)
    return max(times) > MOST_SLOWDOWN * times[0]


if __name__ == "__main__":
    sys.exit(main())
