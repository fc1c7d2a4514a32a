"""Snapshots of every released format open whole, and merge with today's."""

import json

import pytest
from msgspec.structs import replace

from sketchmon import SnapshotError, read_snapshot
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.snapshots import snapshot
from streamsketch.frequency.misra_gries import HeavyKeys
from tests.fixtures.make import COARSE, FORMATS, window_of
from tests.stored import NEW_FIELDS, rewritten
from tests.traffic import ROOT

FILES = [
    ROOT / f"tests/fixtures/format-{version}/{case}.snapshot"
    for version in range(1, snapshot.VERSION + 1)
    for case in FORMATS[version]
]
NEW_TURNSTILE_FIELDS = NEW_FIELDS - {"flows"}  # a sample cannot be subtracted, so that model has none
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


def without_new_sketches(window):
    def reduced(monitors):
        sketches = {name: sketch for name, sketch in monitors.sketches.items() if name != "traffic/fragments"}
        off = replace(monitors.settings.monitors.unanswered_conversations, enabled=False)
        chosen = replace(monitors.settings.monitors, unanswered_conversations=off)
        chosen = replace(chosen, volumes=replace(chosen.volumes, enabled=False))
        chosen = replace(chosen, flows=replace(chosen.flows, enabled=False))
        return MonitorSet(replace(monitors.settings, monitors=chosen), sketches.get)

    window.monitors = reduced(window.monitors)
    window.subsets = tuple(subset._replace(monitors=reduced(subset.monitors)) for subset in window.subsets)
    return window


def assert_holds(report, released, place="report"):
    """A later release may add fields."""
    if isinstance(released, dict | list):
        assert isinstance(released, dict) or len(report) == len(released), place
        for key in released if isinstance(released, dict) else range(len(released)):
            assert_holds(report[key], released[key], f"{place}.{key}")
    else:
        assert report == (pytest.approx(released) if isinstance(released, float) else released), place


@each_file
def test_it_gives_the_figures_that_it_gave_when_it_was_written(path, monkeypatch):
    # Release 0.1.0 took a heavy key's lower bound for its value, and ranked the keys by that.
    monkeypatch.setattr(HeavyKeys, "estimates", lambda heavy: heavy.lower)
    # Nor did its upper bound on entropy allow for light keys that share a bucket with a heavy one.
    monkeypatch.setattr("streamsketch.information.estimator.expected_squares", lambda *_: 0.0)
    assert_holds(read_snapshot(path).report(3), json.loads(path.with_suffix(".json").read_text()))


@each_file
def test_its_heavy_keys_keep_their_bounds_and_are_estimated_within_them(path):
    top = read_snapshot(path).report(10_000)["top"]
    for name, lists in json.loads(path.with_suffix(".json").read_text())["top"].items():
        for weight, released in lists.items():
            rows = {row["key"]: row for row in top[name][weight]}
            for old in released:
                assert (rows[old["key"]]["lower"], rows[old["key"]]["upper"]) == (old["lower"], old["upper"])
                assert old["lower"] <= rows[old["key"]]["value"] <= old["upper"]


@each_file
def test_it_is_written_again_in_the_earliest_version_that_holds_it(path):
    assert snapshot.encode(read_snapshot(path))[:10] == path.read_bytes()[:10]


@each_file
def test_the_same_traffic_today_hashes_alike_and_merges_with_it(path):
    released = json.loads(path.with_suffix(".json").read_text())
    merged = read_snapshot(path).merge(window_of(path.stem, sensor="today")).report(3)
    assert merged["packets"] == 2 * released["packets"]
    for section in ("distinct", "spreaders"):
        assert_holds(merged[section], released[section])
    # Only today's part has counts of fragments and conversations, which sets it apart. Nothing else may.
    new_fields = NEW_TURNSTILE_FIELDS if path.stem == "turnstile" else NEW_FIELDS
    assert merged["unanswered"].keys() == {*released.get("unanswered", ()), *new_fields}
    assert sum(each["packets"] for each in merged["subsets"]) == merged["packets"]
    alike = read_snapshot(path).merge(without_new_sketches(window_of(path.stem, sensor="today"))).report(3)
    assert [each["packets"] for each in alike.get("subsets", ())] == [
        2 * each["packets"] for each in released.get("subsets", ())
    ]


def test_a_monitor_that_the_writer_did_not_know_is_off():
    header = snapshot.read_header(FILES[1].read_bytes())
    del header.settings["monitors"]["prefixes"]
    monitors = header.sketch_settings().monitors
    assert (monitors.prefixes.enabled, monitors.top.enabled) == (False, True)


def released_turnstile():
    return read_snapshot(ROOT / "tests/fixtures/format-1/turnstile.snapshot")


def turnstile_without_a_monitor():
    """As an earlier release would have written it, if it had not known of `entropy`."""

    def forget(header, sketches):
        del header["settings"]["monitors"]["entropy"]
        for name in [name for name in sketches if name.startswith("entropy/")]:
            del sketches[name]

    return snapshot.decode(rewritten(snapshot.encode(released_turnstile()), forget))


each_earlier = pytest.mark.parametrize(
    ("earlier", "lacking"),
    [(released_turnstile, NEW_TURNSTILE_FIELDS), (turnstile_without_a_monitor, {*NEW_TURNSTILE_FIELDS, "entropy"})],
)


@each_earlier
@pytest.mark.parametrize("order", [1, -1])
def test_the_same_traffic_today_cancels_it(earlier, lacking, order):
    first, second = [earlier(), window_of("turnstile", sensor="today")][::order]
    untouched = snapshot.encode(second)
    report = snapshot.decode(snapshot.encode(first.subtract(second))).report()
    assert (report["packets"], report["top"]["src_ip"]["bytes"], report["protocols"]) == (0, [], {})
    assert report["unanswered"].keys() >= lacking
    assert not any(report[field] for field in lacking)
    assert snapshot.encode(second) == untouched


@each_earlier
@pytest.mark.parametrize("order", [1, -1])
def test_a_merge_of_two_releases_gives_either_part_back(earlier, lacking, order):
    kept, taken = [earlier(), window_of("turnstile", sensor="today")][::order]
    rest = snapshot.decode(snapshot.encode(kept.copy().merge(taken))).subtract(taken)
    parts, sketches = rest.serialised()
    assert (parts, rest.counts, rest.subsets) == (kept.parts, kept.counts, ())
    assert sketches == {name: kept.serialised()[1][name] for name in earlier().monitors.sketches}
    assert rest.report()["unanswered"].keys() >= lacking


def test_other_settings_still_keep_it_from_subtracting():
    window = released_turnstile()
    before = snapshot.encode(window)
    with pytest.raises(SnapshotError, match="the setting seed differs"):
        window.subtract(window_of("turnstile", config=f"seed: 5\nmodel: turnstile\nmonitors:{COARSE}"))
    assert snapshot.encode(window) == before
