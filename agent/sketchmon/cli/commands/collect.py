import click

from sketchmon.cli import options
from sketchmon.cli.daemon import Daemon, log_alert
from sketchmon.cli.log import start_logging
from sketchmon.collector.service import Service
from sketchmon.config import Config
from sketchmon.config.values import parse_duration, parse_listen


@click.command()
@options.config_option
@click.option("--listen", type=options.Parsed("HOST:PORT", parse_listen), help="Serve here.  [default: 127.0.0.1:9300]")
@click.option("--store", type=options.FILE, metavar="DIR", help="Keep the snapshots here.")
@click.option(
    "--grace",
    type=options.Parsed("DURATION", parse_duration),
    help="How long a window waits for another snapshot.  [default: 5s]",
)
@click.option("--token-file", type=options.FILE, metavar="FILE", help="Require one of the tokens in this file.")
@click.option("--allow-unauthenticated", is_flag=True, default=None, help="Let anyone in, also beyond loopback.")
def command(config_path: str | None, **flags: object) -> None:
    """Take snapshots from many sensors, merge each window, and run the rules on the whole.

    SIGHUP reloads the rules, the receivers of alerts, the tokens and the certificates.

    \b
    Example:
      sketchmon collect --listen 127.0.0.1:9300 --store store/
    """
    daemon = Daemon()
    start_logging()

    def load() -> Config:
        return options.load_config(config_path, **{f"fleet__collector__{name}": flag for name, flag in flags.items()})

    config = load()
    with Service(
        config, on_alert=lambda alert: log_alert(alert, config.sensor), extra_samples=daemon.samples
    ) as service:
        daemon.serve(f"collecting at {service.url}", lambda: service.reload(load()), lambda: service.collector.problem)
