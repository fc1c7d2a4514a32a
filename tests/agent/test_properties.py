"""Split anywhere, cut anywhere, merge in any order: for the whole path, on windows too busy to be exact."""

import functools
import gzip
import io
from collections import Counter
from ipaddress import ip_address

import numpy as np
import pytest

from sketchmon import Agent, Config
from sketchmon.snapshots import snapshot
from tests.agent.capture_files import read
from tests.traffic import BRANCH, DEMO, spread, tcp, windows_of

ROWS = 12_000
SMALL = "monitors: {top: {error: 0.01}, entropy: {error: 0.1}, spreaders: {share: 0.1}, probes: no, prefixes: no}\n"
# Sketches of heavy keys and peers depend on the order within their bounds. These do not depend on it at all.
LOSSLESS = ("packets", "bytes", "quality", "distinct", "protocols", "tcp_flags", "quantiles")


@functools.cache
def traffic():
    rng = np.random.default_rng(0)
    return tcp(*rng.zipf(1.15, (2, ROWS)) % 2**32, spread(0, 60, ROWS), size=rng.integers(60, 1500, ROWS))


def rows(chosen):
    return {name: column[chosen] if np.ndim(column) else column for name, column in traffic().items()}


@functools.cache
def whole(model):
    return windows_of(traffic(), config=f"{SMALL}model: {model}")[0].report()


def check(window, model):
    report, truth = window.report(), Counter()
    for field in (*LOSSLESS, *(("top", "entropy", "spreaders") if model == "turnstile" else ())):
        assert report[field] == whole(model)[field], field
    for source, size in zip(traffic()["src_ip"].tolist(), traffic()["bytes"].tolist(), strict=True):
        truth[source] += size
    top = window.top("src_ip", count=500)
    assert all(figure.lower <= truth[int(ip_address(figure.key))] <= figure.upper for figure in top)
    assert int(ip_address(top[0].key)) == truth.most_common(1)[0][0]


CASES = pytest.mark.parametrize(("model", "seed"), [*(("insertion", seed) for seed in range(4)), ("turnstile", 0)])


@CASES
def test_a_stream_may_be_split_anywhere(model, seed):
    batches = np.split(np.arange(ROWS), np.sort(np.random.default_rng(seed).integers(ROWS, size=6)))
    check(*windows_of(*map(rows, batches), config=f"{SMALL}model: {model}"), model)


@CASES
def test_sensors_merge_in_any_order_and_grouping(model, seed):
    rng = np.random.default_rng(seed)
    owners = rng.choice(4, ROWS, p=rng.dirichlet([1] * 4) * 0.96 + 0.01)
    windows = [windows_of(rows(owners == n), config=f"{SMALL}model: {model}\nsensor: s{n}")[0] for n in range(4)]
    while len(windows) > 1:
        first, second = (windows.pop(rng.integers(len(windows))) for _ in range(2))
        windows.append(first.merge(snapshot.decode(snapshot.encode(second))))
    check(windows[0], model)


@pytest.mark.parametrize("sample", [DEMO, BRANCH])
def test_a_capture_that_is_cut_anywhere_counts_every_packet_before_the_cut(sample):
    content = gzip.decompress(sample.read_bytes())[:60_000]
    records, _ = read(content)
    for cut in np.random.default_rng(0).integers(200, len(content), 5):
        kept, faults = read(content[:cut])
        assert kept == records[: len(kept)]
        with Agent(Config.from_yaml(f"{SMALL}window: {{length: all}}")) as agent:
            (window,) = agent.replay(io.BytesIO(content[:cut]))
        assert (window.packets, window.bytes) == (len(kept), sum(record.length for record in kept))
        assert window.quality.partial == bool(faults)
