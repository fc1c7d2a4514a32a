from typing import Any

import click

from sketchmon.cli import answering, options
from sketchmon.config.values import parse_number, quote
from sketchmon.monitors.key_ranges import KeyRange
from sketchmon.monitors.report_fields import WEIGHTS, Weight
from sketchmon.queries.query import Questions, query
from sketchmon.reports.answer_tables import query_lines
from sketchmon.snapshots.files import naming
from streamsketch.deterministic.histogram import MAX_BUCKETS


def _parse_share(value: object) -> float:
    if not 0 <= (share := parse_number(value)) <= 1:
        raise ValueError(f"expected a share from 0 to 1, such as 0.05 or 5%, not {quote(value)}")
    return share


_SHARE = options.Parsed("SHARE", _parse_share)


@click.command()
@click.argument("paths", metavar="SNAPSHOT_OR_DIR...", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--key",
    "weights",
    type=options.Parsed("KEYS", KeyRange.parse),
    multiple=True,
    help="The traffic of an address, prefix, port or range; repeatable.",
)
@click.option(
    "--quantile", "quantiles", type=_SHARE, multiple=True, help="The key with this share up to it; repeatable."
)
@click.option("--histogram", type=click.IntRange(1, MAX_BUCKETS), metavar="N", help="N ranges that fit the traffic.")
@click.option("--heavy", type=_SHARE, help="Every key with this share.  [default, with no other question: 5%]")
@click.option("--prefixes", type=_SHARE, help="The hierarchical heavy hitters with this share.")
@click.option("--entropy", is_flag=True, help="Of the packets, in bits.")
@click.option("--senders", type=click.IntRange(0), metavar="K", help="Are there at most K addresses, and which?")
@click.option("--similarity", type=options.FILE, metavar="OTHER", help="The cosine with another snapshot or folder.")
@click.option("--dimension", metavar="NAME", help="[default: src_ip; dst_port for the weight of ports]")
@click.option("--weight", "by", type=click.Choice(WEIGHTS), help="[default: bytes]")
@answering.config_option
@answering.format_option
def command(
    paths: tuple[str, ...],
    similarity: str | None,
    dimension: str | None,
    by: Weight | None,
    output_format: str,
    **questions: Any,
) -> None:
    """Ask snapshots about any address, prefix or port, with bounds that always hold.

    The snapshots are taken together. They must be made with monitors.certified, or for --heavy alone with
    monitors.heavy_keys.

    \b
    Examples:
      sketchmon query snapshots/ --key 192.0.2.0/24 --key tcp/1-1023
      sketchmon query snapshots/ --dimension dst_ip --prefixes 5% --senders 10
    """
    window, other = answering.joined(paths), answering.joined([similarity]) if similarity else None
    with naming(paths[0]):
        report = query(window, Questions(similarity=other, **questions), dimension, by)
    answering.print_answer(report, output_format, query_lines)
