"""`sketchmon replay`: runs captures through an agent, and prints its windows."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import click

from sketchmon.agent import Agent
from sketchmon.cli import options
from sketchmon.cli.allocator import keep_freed_memory, release_freed_memory
from sketchmon.cli.capture_options import mirror_options
from sketchmon.cli.main import FAILED
from sketchmon.cli.messages import say, warn
from sketchmon.cli.output import WindowPrinter, output_options
from sketchmon.cli.problems import report_problems
from sketchmon.cli.progress import ProgressBar
from sketchmon.config import Config
from sketchmon.config.capture import parse_filter
from sketchmon.errors import SnapshotError
from sketchmon.replay import Replay
from sketchmon.reports.capture_advice import CaptureAdvice
from sketchmon.threads import default_threads

_COPY_BYTES = 5 << 20  # a table of summed flows, which is copied for the threads that update the sketches
# Closing a window of this many frees more memory than the next needs at once. After a smaller one, giving it back
# to the system would only have it faulted in again.
_BUSY_PACKETS = 400_000


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.FILE)
@options.config_option
@options.window_option
@output_options
@options.sensor_option
@options.snapshots_option
@options.listen_option
@options.speed_option
@click.option(
    "--filter",
    "expression",
    type=options.Parsed("EXPRESSION", parse_filter),
    help="Count only the packets that match this tcpdump expression.",
)
@mirror_options
@click.option(
    "--flow-exports",
    is_flag=True,
    help="The captures hold sFlow, NetFlow or IPFIX datagrams; count the traffic that those report.",
)
@click.option(
    "--send-alerts",
    is_flag=True,
    help="Send alerts to the configured Alertmanagers and webhooks. Otherwise they are only printed.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 256),
    metavar="N",
    help="Read the captures with this many processes at once.  [default: 1]",
)
@click.option(
    "--threads",
    type=click.IntRange(1, 256),
    metavar="N",
    help="Use at most this many threads. The figures are the same with any.  [default: by the cores, up to 4]",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Read on a Dask cluster, such as tcp://scheduler:8786. Its workers need the files at the same paths.",
)
@click.pass_context
def command(
    ctx: click.Context,
    /,
    files: tuple[str, ...],
    config_path: str | None,
    window: float | str | None,
    printer: WindowPrinter,
    sensor: str | None,
    snapshots: str | None,
    listen: str | None,
    speed: float | None,
    expression: str | None,
    flow_exports: bool,
    send_alerts: bool,
    jobs: int | None,
    threads: int | None,
    scheduler: str | None,
    **flags: object,
) -> None:
    """Read capture files, and report their traffic and alerts.

    A FILE is pcap, pcapng, ERF or snoop, plain or compressed; a folder of such files; or - for standard input. Several
    are read as one stream, in time order. With --listen, the command goes on serving after the input ends.

    \b
    Examples:
      sketchmon replay capture.pcap
      sketchmon replay monday/*.pcap.zst --window all --top 20 --format json
      sketchmon replay capture.pcap --speed 10 --listen 127.0.0.1:9477
      sketchmon replay archive/*.pcap --jobs 8 --filter 'udp port 53'
      sketchmon replay netflow.pcap --flow-exports
    """
    if jobs and scheduler is not None:
        raise click.UsageError("--jobs is for this machine and --scheduler for a cluster; give one of them")
    config = options.load_config(
        config_path,
        window__length=window,
        sensor=sensor,
        snapshots__directory=snapshots,
        prometheus__listen=listen,
        capture__filter=expression,
        alerts__send_in_replay=send_alerts or None,
        **flags,
    )
    threads = threads or default_threads()
    if threads > 2:
        keep_freed_memory(_COPY_BYTES)
    opening = _open_replay(files, config, speed, flow_exports, jobs or 1, threads, scheduler)
    with opening as replay, Agent(config) as agent:
        if agent.url:
            say(f"serving {agent.url}/metrics")
        progress = ProgressBar(replay.stream.total_bytes, lambda: replay.bytes_read)
        unwritten, advice = None, CaptureAdvice()
        with printer.open(config, files), _on_stop_signal(replay.interrupt) as signals, progress:
            try:
                for closed in agent.replay(replay):
                    with progress.hidden():
                        printer.print(closed)
                        if not flow_exports:  # the advice is about mirror ports
                            for warning in advice.take(closed, config.capture):
                                warn(warning)
                    if closed.packets >= _BUSY_PACKETS:
                        release_freed_memory()
                    del closed  # or it would keep the window before it in memory until the next one closes
            except SnapshotError as error:  # it comes after the last window, so the report can still be finished
                unwritten = error
        report_problems(replay)
        for warning in replay.export_warnings:
            warn(warning)
        if unwritten:
            raise unwritten
        if signals:
            ctx.exit(128 + signals[0])
        if not printer.count:
            say("there are no packets")
        if agent.url:
            stopped = threading.Event()
            with _on_stop_signal(stopped.set):
                say("the input has ended; serving until interrupted")
                stopped.wait()
    if any(fault.corrupt for fault in replay.faults):
        ctx.exit(FAILED)


def _open_replay(
    files: tuple[str, ...],
    config: Config,
    speed: float | None,
    flow_exports: bool,
    jobs: int,
    threads: int,
    scheduler: str | None,
) -> AbstractContextManager[Replay]:
    if jobs > 1 or scheduler is not None:
        if speed is None and not flow_exports:
            import logging

            from sketchmon.parallel.replay import ParallelReplay

            # Dask logs tracebacks for what we report in a line, and its import would undo a level set here.
            for library in ("distributed.client", "distributed.core", "distributed.batched", "tornado.application"):
                logging.getLogger(library).disabled = True
            return ParallelReplay(files, config, jobs=jobs, scheduler=scheduler, on_note=say)
        say(f"using one job: {'records need the templates before them' if flow_exports else '--speed sets the pace'}")
    return nullcontext(Replay(files, speed=speed, flow_exports=flow_exports, threads=threads))


@contextmanager
def _on_stop_signal(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Calls `stop` at the first SIGINT or SIGTERM, and adds it to the list given. A second ends the command at once."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)
        stop()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
