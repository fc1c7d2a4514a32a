"""`Agent`: the monitor as an object in another program. Its inside is in `embedding/`."""

import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from sketchmon.capture.frames import ETHERNET, FrameBlock
from sketchmon.capture.stream import Source
from sketchmon.config import Config
from sketchmon.config.settings import ConfigSource
from sketchmon.embedding.core import AgentCore
from sketchmon.metrics.metrics import Sample
from sketchmon.replay import Replay
from sketchmon.windows.alert import Alert
from sketchmon.windows.counts import Counts
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from sketchmon.flows.from_columns import Addresses
    from sketchmon.flows.table_columns import Table, Times

MAX_UNRETURNED = 64  # windows that wait for a caller whose calls keep ending in an output's error


class Agent:
    """Turns traffic into windows, alerts, metrics and snapshots, inside your program. See docs/embedding.md.

    Traffic comes from one place at a time: capture files (`replay`), your own data (the `feed_` methods), or live
    interfaces and routers' flow exports (`start`). Use the agent in a `with` block, or call `close`; one that is still
    open is closed when the program exits.

    An output that fails, such as a full disk, never disturbs the counting. The call that meets the failure counts all
    of its traffic and then raises the error; the windows that it closed are returned by the next call.

    Example:
        >>> with Agent({"window": {"length": "10s"}}) as agent:
        ...     windows = agent.feed_flows("192.0.2.1", "192.0.2.9", bytes=1500, times_ns=0)
        ...     windows += agent.flush()
        >>> [(row.key, row.value) for row in windows[0].top("src_ip")]
        [('192.0.2.1', 1500)]
    """

    def __init__(
        self,
        config: ConfigSource | None = None,
        *,
        on_window: Callable[[Window], object] | None = None,
        on_alert: Callable[[Alert], object] | None = None,
        registry: "CollectorRegistry | None" = None,
        extra_samples: Callable[[], Iterable[Sample]] = tuple,
    ) -> None:
        """Making an agent starts its HTTP server, if `prometheus.listen` is set. It captures nothing until `start`.

        Callbacks run on threads of their own, and may call the agent. Replay and feeding wait for a slow one. An `async
        def` callback runs on the event loop that made the agent.

        Args:
            config: A `Config`, a mapping with the keys of the YAML file, or that file's path. None is the defaults.
            on_window: Called with each `Window` that closes. It must not change the window.
            on_alert: Called with an `Alert` when one fires, and again when it is resolved.
            registry: A registry of `prometheus_client` to add the agent's metrics to.
            extra_samples: Called at each scrape, for further metrics to serve with the agent's.

        Raises:
            ConfigError: A setting is wrong, or asks for sketches that are too large.
            SketchmonError: The address in `prometheus.listen` cannot be used.
        """
        self._core = AgentCore(config, on_window, on_alert, extra_samples, MAX_UNRETURNED)
        self._core.open(registry, self.samples, lambda: self.problem or self.output_problem)

    def replay(self, sources: Replay | Source | Iterable[Source]) -> Iterator[Window]:
        """Reads capture files as one stream in order of time, and yields each window as it closes.

        Until the last window, or until the iterator is closed, the agent refuses other traffic. If an output fails, the
        replay goes on, and raises the first such error after the last window.

        Args:
            sources: One or several of these: a file, a folder of captures, a binary file object, or "-" for standard
                input. Or a `Replay`, which can also set a pace, read flow exports, and tell of damage in the files.

        Raises:
            CaptureError: A source is missing, or is not a capture.
            SketchmonError: The agent is capturing live.

        Example:
            >>> with Agent() as agent:  # doctest: +SKIP
            ...     for window in agent.replay("monday.pcap.gz"):
            ...         print(window.start, window.top("src_ip", count=1))
        """
        return self._core.replay(_as_replay(sources))

    def windows(self, sources: Replay | Source | Iterable[Source] | None = None) -> AsyncIterator[Window]:
        """Gives windows to `async for`, without blocking the event loop.

        Args:
            sources: Captures to replay on another thread, as for `replay`. Without them, it gives each window that
                closes from now on, in live capture or by feeding, until `stop` or `close`. A reader that falls far
                behind loses the oldest windows, which are counted in `sketchmon_output_dropped_total`.
        """
        from sketchmon.embedding.streams import replayed

        if sources is None:
            return self._core.coming_windows()
        replay = _as_replay(sources)
        return replayed(replay, self._core.replay(replay))

    def feed_frames(
        self,
        frames: Sequence[bytes] | bytes,
        times_ns: ArrayLike | None = None,
        *,
        link_type: ArrayLike = ETHERNET,
        lengths: ArrayLike | None = None,
    ) -> list[Window]:
        """Counts raw frames, and returns the windows that close.

        Args:
            frames: The bytes of each frame, or of a single one.
            times_ns: Nanoseconds since the epoch; now by default. This and the other arguments may each be one integer
                for all frames, or one for each.
            link_type: The pcap link type: 1 for Ethernet, 101 for raw IP.
            lengths: The lengths on the wire, if the frames were cut short by a snap length.

        Raises:
            ValueError: An argument has the wrong length, or holds something other than integers in its range.
            SketchmonError: The agent is capturing live, or is in the middle of a replay.
        """
        frames = [bytes(frames)] if isinstance(frames, bytes | bytearray | memoryview) else frames
        times_ns = time.time_ns() if times_ns is None else times_ns
        return self._core.feed_block(FrameBlock.from_frames(frames, times_ns, link_type, lengths))

    def feed_packets(self, packets: Iterable[Any], *, link_type: int | None = None) -> list[Window]:
        """Counts packets of scapy or dpkt, and returns the windows that close.

        Args:
            packets: Packet objects, bytes, (timestamp, packet) pairs, or one of dpkt's readers. A timestamp is in
                seconds since the epoch, or a `datetime`. Without one, a scapy packet has its own time, and others now.
            link_type: The pcap link type of packets that are plain bytes. The default is the `datalink()` of `packets`,
                if it has one, or else Ethernet.

        Raises:
            ValueError: An item is not a packet, or starts with a layer that has no link type.
            CaptureError: A reader's file is corrupt. The packets before the damage have been counted.
            SketchmonError: The agent is capturing live, or is in the middle of a replay.
        """
        from sketchmon.capture.packet_objects import blocks_of_packets

        return self._core.feed_blocks(blocks_of_packets(packets, link_type))

    def feed_flows(
        self,
        src_ip: "Addresses | Table",
        dst_ip: "Addresses | None" = None,
        *,
        packets: ArrayLike | None = None,
        bytes: ArrayLike | None = None,
        times_ns: "Times | None" = None,
        protocol: ArrayLike | None = None,
        src_port: ArrayLike | None = None,
        dst_port: ArrayLike | None = None,
        tcp_flags: ArrayLike | None = None,
        vlan: ArrayLike | None = None,
        durations_ns: ArrayLike | None = None,
        ages_ns: ArrayLike | None = None,
        sampling_rate: ArrayLike | None = None,
    ) -> list[Window]:
        """Counts rows of flow data, and returns the windows that close.

        Each argument is a column, or one value for all rows, and the rows may be in any order of time.
        docs/flow-exports.md says how records with a duration or a sampling rate are counted.

        Args:
            src_ip: Addresses, as text, `ipaddress` objects, packed bytes or, for IPv4, integers. Or a whole table with
                columns named as these arguments: a pandas DataFrame, an Arrow table or record batch, or a mapping. The
                other arguments then add, replace or name its columns.
            dst_ip: Addresses, likewise.
            packets: 1 by default. This and `bytes` may be negative with `model: turnstile`.
            bytes: 0 by default.
            times_ns: Nanoseconds since the epoch, `datetime` or `datetime64`; now by default. For a flow record, it is
                when the record arrived or was exported; clocks that differ are brought into line.
            protocol: An IP protocol's number, or a name such as "tcp".
            tcp_flags: TCP's byte of flags, such as 2 for SYN.
            durations_ns: For a flow record, the time from its first packet to its last.
            ages_ns: For a flow record, how long before `times_ns` its last packet was sent.
            sampling_rate: N if one packet in N was sampled. `packets` and `bytes` are multiplied by it.

        Raises:
            ValueError: A column is wrong. Nothing of this call is counted.
            SketchmonError: A row is negative without `model: turnstile`, or the agent is live or in a replay.
        """
        from sketchmon.flows.from_columns import updates_from_columns
        from sketchmon.flows.table_columns import flow_columns

        arguments = {
            "src_ip": src_ip,
            "dst_ip": dst_ip,
            "packets": packets,
            "bytes": bytes,
            "times_ns": times_ns,
            "protocol": protocol,
            "src_port": src_port,
            "dst_port": dst_port,
            "tcp_flags": tcp_flags,
            "vlan": vlan,
            "durations_ns": durations_ns,
            "ages_ns": ages_ns,
            "sampling_rate": sampling_rate,
        }
        defaults = {"packets": 1, "bytes": 0, "times_ns": time.time_ns()}
        given = flow_columns(arguments)
        are_dated_records = "times_ns" in given and ("durations_ns" in given or "ages_ns" in given)
        columns = defaults | given
        octets = columns.pop("bytes")
        updates = updates_from_columns(octets=octets, **columns).in_time_order()
        return (
            self._core.feed_records(updates) if are_dated_records and len(updates) else self._core.feed_updates(updates)
        )

    def advance(self, now_ns: int | None = None) -> list[Window]:
        """Lets time pass without traffic, until `now_ns` or the present, and returns the windows that close.

        Fed traffic closes a window only when later traffic comes. Call this when the source is quiet, so that windows
        still close and alerts are resolved.
        """
        return self._core.advance(time.time_ns() if now_ns is None else now_ns)

    def flush(self) -> list[Window]:
        """Closes the open window when what you feed has ended, and returns it once the callbacks have caught up."""
        return self._core.flush()

    def start(self) -> Self:
        """Starts to capture from `capture.interfaces` and to listen on `flow_exports.listen`, in the background.

        It returns the agent, for `with Agent(...).start() as agent`. Windows go to `on_window` and `windows()`. An
        interface that is absent or down is no error: it is captured as soon as it is ready.

        Raises:
            CaptureError: The process may not capture, or an interface cannot be opened.
            ConfigError: An address in `flow_exports.listen` cannot be used, or `window.length` is "all".
            SketchmonError: The agent is live already, or is in the middle of a replay.
        """
        self._core.start()
        return self

    def stop(self) -> None:
        """Ends live capture, and publishes the open window, marked partial. The agent can be started again."""
        self._core.stop()

    def reload(self, config: ConfigSource) -> None:
        """Changes the settings without a restart. Counters, alerts and baselines go on.

        `config` is given as for the constructor. If it is wrong, or cannot be put into effect, this raises and the
        present settings stay. A change of `window` publishes the open window, marked partial, and is refused with
        ConfigError during a replay.
        """
        self._core.reload(config)

    @property
    def config(self) -> Config:
        """The settings in force. `reload` changes them."""
        return self._core.config

    @config.setter
    def config(self, config: Config) -> None:
        self._core.config = config

    @property
    def url(self) -> str | None:
        """The address of the agent's HTTP server, such as "http://127.0.0.1:9477". None without `prometheus.listen`."""
        return self._core.url

    @property
    def flow_addresses(self) -> list[str]:
        """Where the agent is listening for flow exports, each as HOST:PORT. It is empty before `start`."""
        live = self._core.live
        return live.listener.addresses if live and live.listener else []

    @property
    def alerts(self) -> list[Alert]:
        """The alerts that are firing now."""
        return self._core.alerts

    @property
    def totals(self) -> Counts:
        """The exact counts of all the traffic so far, that of the open window included."""
        return self._core.totals

    @property
    def problem(self) -> str | None:
        """Why live capture has stalled or failed. None while it is healthy, or is not running."""
        return self._core.problem

    @property
    def output_problem(self) -> str | None:
        """Why the latest window could not be closed, stored or shown; otherwise None. The next success clears it."""
        return self._core.output_problem

    @property
    def awaited_interfaces(self) -> list[str]:
        """The entries of `capture.interfaces` that live capture has not begun on, because they are absent or down."""
        live = self._core.live
        return live.awaited_interfaces if live else []

    @property
    def has_failed(self) -> bool:
        """Whether live capture has ended with an error, which only `stop` and `start` can cure."""
        live = self._core.live
        return bool(live and live.has_failed)

    def samples(self) -> Iterator[Sample]:
        """The present value of each of the agent's metrics, as a scrape would get them. See docs/metrics.md."""
        return self._core.samples()

    def close(self) -> None:
        """Stops capturing and serving, and waits for the callbacks. An open window is published, marked partial.

        Once all is closed, it raises the error of any output that no earlier call has reported.
        """
        self._core.close()

    async def aclose(self) -> None:
        """As `close`, but the event loop goes on meanwhile, so async callbacks have finished when it returns."""
        import asyncio

        await asyncio.to_thread(self.close)

    async def __aenter__(self) -> Self:
        """Async callbacks run on the calling loop from now on, wherever the agent was made."""
        self._core.move_callbacks_to_running_loop()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, error: BaseException | None, *_: object) -> None:
        import asyncio

        if isinstance(error, asyncio.CancelledError):  # it comes only at an `await`, so no update was cut short
            await asyncio.to_thread(self._core.close_at_exit)
        else:
            await asyncio.to_thread(self.__exit__, kind, error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._core.close_after(kind, error)


def _as_replay(sources: Replay | Source | Iterable[Source]) -> Replay:
    return sources if isinstance(sources, Replay) else Replay(sources)
