"""The memory that `sketchmon check` promises includes the tables that only a listener has."""

from sketchmon import Config
from sketchmon.cli.commands.check import _history_bytes, _memory_needed
from sketchmon.flows.record_tracker import PAIR
from sketchmon.history import recent
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings


def growth_when_live(source, rows):
    """By how much the live figure rises when the table of conversations goes from 2,048 rows to so many."""
    figures = []
    for conversations in (2048, rows):
        config = Config.from_dict(
            {**source, "monitors": {"unanswered_conversations": {"conversations": conversations}}}
        )
        figures.append(_memory_needed(config, MonitorSet(SketchSettings.of(config)))[1])
    return figures[1] - figures[0]


def test_a_listener_is_charged_for_its_table_of_flow_records():
    listening = growth_when_live({"flow_exports": {"listen": ["127.0.0.1:2055"]}}, 65536)
    capturing = growth_when_live({"capture": {"interfaces": ["lo"]}}, 65536)
    assert listening - capturing >= (65536 - 2048) * PAIR.itemsize


def test_a_daemon_without_a_store_is_charged_for_the_snapshots_that_it_keeps_in_memory():
    stored, unstored, without_history = (
        _history_bytes(Config.from_dict({"snapshots": snapshots}))
        for snapshots in ({"directory": "saved"}, {}, {"directory": "saved", "history": False})
    )
    assert stored < recent.MAX_BYTES < unstored == without_history
