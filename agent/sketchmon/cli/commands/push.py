import time

import click

from sketchmon.cli import options
from sketchmon.cli.main import FAILED
from sketchmon.cli.messages import say
from sketchmon.config.fleet import parse_destination
from sketchmon.config.values import parse_duration
from sketchmon.errors import SnapshotError
from sketchmon.fleet.protocol import NotTaken
from sketchmon.fleet.transport import Transport, open_transport
from sketchmon.net.backoff import Backoff
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import find_snapshots, naming, read_bytes


@click.command()
@click.argument("url", type=options.Parsed("URL", parse_destination))
@click.argument("paths", metavar="SNAPSHOT_OR_DIR...", nargs=-1, required=True, type=options.FILE)
@options.config_option
@options.credential_options
@click.option(
    "--retry-for",
    type=options.Parsed("DURATION", parse_duration),
    default="5s",
    show_default=True,
    help="How long to wait for a collector that is away or busy.",
)
@click.pass_context
def command(
    ctx: click.Context,
    /,
    url: str,
    paths: tuple[str, ...],
    config_path: str | None,
    retry_for: float,
    **credentials: str | None,
) -> None:
    """Send snapshots, or folders of them, to a collector or to NATS.

    One that was sent before counts once. One that is refused is named, the rest are sent, and the status is then 1.

    \b
    Example:
      sketchmon push http://127.0.0.1:9300 snapshots/
    """
    flags = {f"fleet__{name}": path for name, path in credentials.items()}
    config = options.load_config(config_path, fleet__url=url, **flags)
    send, files = open_transport(config.fleet), find_snapshots(paths)
    taken = known = 0
    for path in files:
        try:
            with naming(path):
                data = read_bytes(path)
                snapshot.read_header(data)
            known += _send_patiently(send, data, retry_for) in ("duplicate", "covered")
            taken += 1
        except SnapshotError as error:
            say(str(error))
        except NotTaken as refusal:
            say(f"{path}: {refusal}")
            if not refusal.is_final:
                break
    say(f"sent {taken} of {len(files)} snapshots" + (f", of which {known} had come before" if known else ""))
    if taken < len(files):
        ctx.exit(FAILED)


def _send_patiently(send: Transport, data: bytes, retry_for: float) -> str:
    deadline, backoff = time.monotonic() + retry_for, Backoff()
    while True:
        try:
            return send(data)
        except NotTaken as refusal:
            if refusal.is_final or refusal.status in (401, 403, 404) or time.monotonic() >= deadline:
                raise
        time.sleep(max(0, min(backoff.next_delay(), deadline - time.monotonic())))
