"""`sketchmon check`: validates a configuration, and estimates its memory."""

from collections import Counter

import click

from sketchmon.capture.live.selection import interface_warnings
from sketchmon.cli import options
from sketchmon.cli.checking import check_surroundings
from sketchmon.cli.messages import warn
from sketchmon.cli.output import echo
from sketchmon.config import Config
from sketchmon.errors import ConfigError
from sketchmon.flow_exports.sockets import exposure_warning
from sketchmon.flows.handshakes import HandshakeTracker
from sketchmon.flows.record_tracker import RecordTracker
from sketchmon.history import recent
from sketchmon.live.closer import MAX_QUEUED
from sketchmon.monitors.feed import Feed
from sketchmon.monitors.monitor_set import OPTIONAL_MONITORS, MonitorSet, SketchSettings
from sketchmon.reports.names import Names
from sketchmon.reports.units import printable
from sketchmon.web.history import MAX_WINDOWS
from sketchmon.windows.conversation_watch import ConversationWatch
from sketchmon.windows.window import Window
from streamsketch.core.parameters import format_size

# Measured allowances for what the monitors do not count themselves.
_BASE_BYTES = 60 << 20  # the interpreter, libraries, batches or the HTTP server, and what the allocator keeps
_LISTENER_BYTES = 72 << 20  # the caps on templates, interfaces, waiting data and datagrams
_REPORT_BYTES = 8 << 10  # of a busy window, compressed
_SHRINKAGE = 8  # a closed window is about this many times smaller than an open one


@click.command()
@click.argument("config_path", metavar="CONFIG", type=options.FILE)
def command(config_path: str) -> None:
    """Validate a configuration and say how much memory it needs.

    CONFIG is a YAML file. The tokens, certificates and folders that it names are tried too, and nothing is created.
    Run it as the daemon's user, and in the daemon's working folder if paths are relative. The exit status is 2 if the
    configuration cannot be used.

    \b
    Example:
      sketchmon check config/sketchmon.yaml
    """
    config = Config.load(config_path)
    try:
        monitors = MonitorSet(SketchSettings.of(config))
        check_surroundings(config)
        Names(config.names)  # warns of a file that gives no names
    except ConfigError as error:
        raise ConfigError(f"{config_path}: {error}") from None
    # Not errors, since the file may be meant for another host.
    warnings = list(interface_warnings(config.capture)) if config.captured_interfaces else []
    for warning in filter(None, [*warnings, exposure_warning(config.flow_exports)]):
        warn(warning)
    sizes, more_when_live = _memory_needed(config, monitors)
    history = _history_bytes(config)
    lines = {**sizes, "total": sizes.total(), "more for live traffic": more_when_live}
    lines |= {"history, once full": history, "in live capture": sizes.total() + more_when_live + history}
    rows = [f"  {name:<26}{format_size(size):>12}" for name, size in lines.items()]
    echo("\n".join([f"{printable(config_path)} is valid. The memory that it needs, whatever the traffic:", *rows]))


def _history_bytes(config: Config) -> int:
    """A daemon keeps its windows' reports, and beside them a view of its store or else the latest snapshots."""
    reports = MAX_WINDOWS * _REPORT_BYTES
    has_store = config.snapshots.directory and config.snapshots.history.enabled
    return reports + (reports if has_store else recent.MAX_BYTES)


def _memory_needed(config: Config, monitors: MonitorSet) -> tuple[Counter[str], int]:
    """Returns the bytes that each part of a replay needs, and the further bytes that live capture needs."""
    sizes = monitors.memory_by_monitor()
    if (half_open := config.monitors_in_effect.half_open).enabled:
        sizes["half_open"] += HandshakeTracker(half_open.connections, config.seed).memory_bytes
    if config.monitors.unanswered_conversations.enabled:
        sizes["unanswered_conversations"] += ConversationWatch(config, lambda: None).memory_bytes
    open_window = sizes.total()
    # Closed windows are kept to compare with, and to slide over. Linear sketches do not shrink when they close.
    linear = open_window if config.model == "turnstile" else sum(sizes[name] for name in OPTIONAL_MONITORS)
    steps = (config.window.length_ns or 1) // (config.window.step_ns or 1)
    closed_window = linear + (open_window - linear) // _SHRINKAGE
    sizes["closed windows"] = closed_window * (2 * steps + 1 if steps > 1 else 1)
    sizes["summing"] = Feed(monitors).memory_bytes
    sizes["program"] = _BASE_BYTES
    capture = config.capture
    listeners = 1 if config.flow_exports.listen else 0
    workers = listeners + (capture.workers if config.captured_interfaces else 0)
    live = (workers - 1) * (open_window + sizes["summing"]) + listeners * _LISTENER_BYTES  # one worker is counted above
    # The next window's tables grow while the last is being closed. Linear ones are slow to close, so they queue up.
    live += (open_window - linear) // 2 + workers * MAX_QUEUED[Window] * linear
    if listeners and (unanswered := config.monitors.unanswered_conversations).enabled:
        live += RecordTracker(unanswered.conversations, config.seed).memory_bytes
    live += capture.buffer_size * len(config.captured_interfaces)
    return sizes, live
