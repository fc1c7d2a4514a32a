"""`sketchmon.query`: puts a question about flows to snapshots, a store, captures, windows or a server."""

import functools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import msgspec

from sketchmon.config import Config
from sketchmon.config.alerts import AlertSettings
from sketchmon.config.security import ClientSecurity
from sketchmon.config.settings import ConfigSource, config_of
from sketchmon.config.zones import zone_of
from sketchmon.errors import QueryError, SketchmonError, SnapshotError
from sketchmon.history.covering import files_covering
from sketchmon.net.api_client import ApiClient, is_url
from sketchmon.queries.flow_answer import FlowAnswer
from sketchmon.queries.flow_question import FlowQuestion, Where
from sketchmon.queries.result import QueryResult
from sketchmon.queries.time_range import Moment, TimeRange
from sketchmon.replay import Replay
from sketchmon.reports.names import Names
from sketchmon.snapshots.distinct import SnapshotFile, distinct_snapshots, without_repeats
from sketchmon.snapshots.files import PathLike, holds_snapshots, read_snapshot
from sketchmon.windows.parts import Holdings, Part, precedence
from sketchmon.windows.rotation import Rotation
from sketchmon.windows.times import time_text
from sketchmon.windows.window import Window

SERVER_TIMEOUT_S = 60
_ATTEMPTS = 3

QuerySource = PathLike | Window


def query(
    sources: QuerySource | Iterable[QuerySource],
    where: Where = (),
    by: str | Iterable[str] = (),
    *,
    weight: str = "bytes",
    top: int = 10,
    start: Moment = None,
    end: Moment = None,
    config: ConfigSource | None = None,
    flow_exports: bool = False,
    token_file: PathLike | None = None,
    ca_file: PathLike | None = None,
    cert_file: PathLike | None = None,
    key_file: PathLike | None = None,
) -> QueryResult:
    """Says how much traffic meets some conditions, and which groups of it are heaviest. See docs/queries.md.

    It is `sketchmon query` as a function. Traffic that is in several of the snapshots or windows counts once.

    Args:
        sources: One or several of these: a snapshot, a folder of them, a collector's store, a capture, or a `Window`.
            Or else the URL of one agent or collector.
        where: Conditions that must all hold, such as "host=192.0.2.9" or ["protocol=udp", "dst_port!=53"].
        by: The fields to group by, such as "src_ip,dst_port". Without any, the result has only a total.
        weight: "bytes" or "packets".
        top: The most groups to list.
        start: Only windows after this time: a `datetime`, or text such as "2026-03-01 14:00" or "-1h".
        end: Only windows before this time.
        config: A `Config`, a mapping or a file's path. It gives `networks`, `names` and the `timezone` of times without
            a zone, and says how to read captures.
        flow_exports: The captures hold routers' sFlow, NetFlow or IPFIX datagrams; count what those report.
        token_file: For a URL, a file that holds the server's token.
        ca_file: For a URL, the certificate authorities to trust in place of the system's.
        cert_file: For a URL, a client certificate.
        key_file: That certificate's key, unless `cert_file` holds it too.

    Returns:
        A `QueryResult`, whose `total` and `rows` each have a `value` and its `lower` and `upper` bounds.

    Raises:
        QueryError: A field, a value or a time is wrong.
        SnapshotError: A snapshot is damaged or lacks the flow sample, or two sources share only some of their traffic,
            as sliding windows do.
        CaptureError: A capture is missing or cannot be read.
        SketchmonError: The server cannot be reached, or refuses.

    Example:
        >>> result = query("snapshots", where="host=192.0.2.9", by="peer,service", start="-1h")  # doctest: +SKIP
        >>> for row in result.rows:  # doctest: +SKIP
        ...     print(row.key, row.value, row.lower, row.upper)
    """
    config = config_of(config)
    question = FlowQuestion.parse(where, by, weight, top)
    times = TimeRange.parse(start, end, time.time_ns(), zone_of(config.timezone or "local"))
    listed = [sources] if isinstance(sources, str | os.PathLike | Window) else list(sources)
    credentials = {"token_file": token_file, "ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
    security = ClientSecurity(**{name: _in_home(path) for name, path in credentials.items() if path is not None})
    if any(map(is_url, listed)):
        if len(listed) > 1:
            raise QueryError("a URL must be the only source; a collector answers for many sensors")
        return ask_server(ApiClient(str(listed[0]), security, SERVER_TIMEOUT_S), question, times)

    make_answer = functools.partial(FlowAnswer, question, config.networks, Names(config.names))
    windows: list[Window] = []
    stored: list[PathLike] = []
    captures: list[PathLike] = []
    for source in listed:
        if isinstance(source, Window):
            if times.overlaps(source.start_ns, source.end_ns):
                windows.append(source)
        elif holds_snapshots(path := _in_home(source)):
            stored.append(path)
        else:
            captures.append(path)
    answer, files, warnings = _ask_snapshots(stored, make_answer, question, times)
    for window in _distinct_windows(windows, files):
        answer.add(window)
    if captures:
        replay = Replay(captures, flow_exports=flow_exports)
        for window in _captured_windows(replay, config, question, times):
            answer.add(window)
        warnings += [*replay.warnings, *map(str, replay.faults), *replay.export_warnings]
    answer.check()
    report = answer.report()
    return QueryResult(report, warnings=[*warnings, *report["warnings"]])


def _in_home(path: PathLike) -> str:
    return os.path.expanduser(path)  # noqa: PTH111 (it leaves the rest of the path as it was written)


def ask_server(server: ApiClient, question: FlowQuestion, times: TimeRange) -> QueryResult:
    """Puts a question to the `query` route of an agent's or a collector's API."""
    parameters: list[tuple[str, object]] = [("where", condition.text) for condition in question.conditions]
    if question.by:
        parameters.append(("by", ",".join(map(str, question.by))))
    parameters += [("weight", question.weight), ("top", question.top)]
    parameters += [(name, time_text(ns)) for name, ns in zip(("start", "end"), times, strict=True) if ns is not None]
    body = server.get("query", parameters)
    try:
        return QueryResult.of_json(body)
    except msgspec.DecodeError as error:
        raise SketchmonError(f"{server.place}: its answer is not that of a query: {error}") from None


def _ask_snapshots(
    paths: list[PathLike], make_answer: Callable[[], FlowAnswer], question: FlowQuestion, times: TimeRange
) -> tuple[FlowAnswer, list[SnapshotFile], list[str]]:
    """The answer from stored snapshots, the files that it came from, and warnings.

    A running daemon may roll a file up between its listing and its reading, and then we begin again.
    """
    attempts_left = _ATTEMPTS
    while True:
        answer, warnings = make_answer(), list[str]()
        try:
            files = _stored_files(paths, times, warnings.append)
            for file in files:
                answer.add(read_snapshot(file.path, only=question.monitors))
            return answer, files, warnings
        except SnapshotError as error:
            attempts_left -= 1
            if not (attempts_left and isinstance(error.__context__, FileNotFoundError)):
                raise


def _stored_files(paths: list[PathLike], times: TimeRange, warn: Callable[[str], None]) -> list[SnapshotFile]:
    """The snapshots in the time range, with each sensor's window in only one of them.

    A file that cannot be read raises, since leaving it out would falsify the answer.
    """
    files: list[PathLike] = []
    read = functools.cache(SnapshotFile.read)
    for path in paths:
        covering = files_covering(path, *times, on_warning=warn, read=read) if Path(path).is_dir() else None
        files += [path] if covering is None else covering
    distinct, _ = distinct_snapshots(files, on_warning=warn, read=read)
    chosen = sorted((file for file in distinct if times.overlaps(*file.span)), key=lambda file: file.span)
    if distinct and not chosen:
        first, last = min(file.span[0] for file in distinct), max(file.span[1] for file in distinct)
        warn(f"the snapshots are from {time_text(first)} to {time_text(last)}")
    return chosen


def _distinct_windows(windows: list[Window], files: list[SnapshotFile]) -> list[Window]:
    """The windows whose traffic is in none of the files and no other window. One that shares only some raises."""
    if not windows:
        return []
    spans = sorted([(window.start_ns, window.end_ns) for window in windows] + [file.span for file in files])
    if all(end_ns <= next_start_ns for (_, end_ns), (next_start_ns, _) in pairwise(spans)):
        return windows  # the usual case, in which no window need be serialised to learn its parts
    held = Holdings()
    for file in files:
        held.add(file.parts, str(file.path))

    def name_of(window: Window) -> str:
        return f"the window from {time_text(window.start_ns)}"

    def refuse(window: Window, shared: Part) -> None:
        raise SnapshotError(
            f"{name_of(window)} shares traffic with {held.sharer(shared)}, which would count twice; "
            "of sliding windows, give only those that do not overlap, or their snapshots"
        )

    return list(without_repeats(sorted(windows, key=lambda window: precedence(window.parts)), name_of, held, refuse))


def _captured_windows(replay: Replay, config: Config, question: FlowQuestion, times: TimeRange) -> Iterator[Window]:
    """The windows of captures in the time range, counted with only the monitors that the question reads."""
    monitors: dict[str, object] = {name: name in question.monitors for name in config.monitors.sections()}
    monitors["flows"] = config.monitors.flows if config.monitors.flows.enabled else True
    config = config.replace(model="insertion", alerts=AlertSettings(enabled=False), monitors=monitors)
    for closed in replay.closed(config, Rotation(config)):
        if isinstance(closed, Window) and times.overlaps(closed.start_ns, closed.end_ns):
            yield closed
