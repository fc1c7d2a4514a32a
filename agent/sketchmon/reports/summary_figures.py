"""Works out only those figures of a window that its summary prints."""

from typing import TYPE_CHECKING

import msgspec

from sketchmon.config.fields import ADDRESS_FIELDS
from sketchmon.monitors.monitor import Json, ReportScope, figures_json
from sketchmon.windows.times import time_text
from streamsketch import SketchError

if TYPE_CHECKING:
    from sketchmon.windows.window import Window


def summary_report(window: "Window", top: int) -> Json:
    """The part of `window.report(top)` that `summary.window_summary` reads, or all of it for an unusual window.

    A summary also says what a window cannot answer, and only asking every monitor tells that in full.
    """
    if _answers_everything(window):
        try:
            return _outline(window) | _figures(window, min(top, 1))
        except SketchError:
            pass
    return window.report(top)


def _answers_everything(window: "Window") -> bool:
    """Deletions, merges, sampling, flow records and the optional monitors can each leave a question unanswered."""
    monitors = window.monitors
    has_optional = monitors.distance or monitors.loss or monitors.certified or monitors.heavy_keys
    is_sampled = window.counts.sampled or (window.counts_before and window.counts_before.sampled)
    is_doubtful = monitors.unanswered or monitors.half_open.has_unseen or monitors.settings.model == "turnstile"
    return not (has_optional or is_sampled or is_doubtful or monitors.settings.monitors.changes.method != "bounds")


def _outline(window: "Window") -> Json:
    return {
        "start": time_text(window.start_ns),
        "end": time_text(window.end_ns),
        "seconds_seen": window.seconds_seen,
        **msgspec.to_builtins(window.counts),
        "alerts": [alert.report() for alert in window.alerts],
        "active_alerts": [alert.report() for alert in window.active_alerts],
    }


def _figures(window: "Window", count: int) -> Json:
    monitors = window.monitors
    report: Json = {"distinct": {}, "entropy": {}, "top": {}, "spreaders": {}}
    for name in ADDRESS_FIELDS:
        if name in monitors.distinct.dimensions:
            report["distinct"][name] = window.distinct(name)._asdict()
        if name in monitors.entropy.dimensions:
            report["entropy"][name] = {part: round(bits, 9) for part, bits in window.entropy(name)._asdict().items()}
    if "src_ip" in monitors.top.dimensions:
        report["top"]["src_ip"] = {"bytes": figures_json(window.top("src_ip", "bytes", count))}
    if "fanin" in monitors.spreaders.kinds:
        report["spreaders"]["fanin"] = figures_json(window.spreaders("fanin", count))
    report["directions"] = monitors.unanswered_conversations.directions()
    return report | monitors.volumes.report(ReportScope(count, window.spans_edges, seconds=window.seconds_seen))
