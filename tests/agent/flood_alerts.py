"""A flood's alert, made by hand, for the tests of what shows it or sends it."""

from contextlib import contextmanager
from dataclasses import replace

from sketchmon import Config
from sketchmon.outputs.delivery import Delivery
from sketchmon.outputs.publisher import Publisher
from sketchmon.windows.alert import Alert
from tests.traffic import at

FILTER = {
    "bpf": "dst host 192.0.2.9 and ((udp src port 123 and ip[2:2] <= 2*234) || tcp[13] & (0x02|0x10) = 2)",
    "nftables": "ip daddr 192.0.2.9 udp sport 123 drop\nip daddr 192.0.2.9 tcp flags & (syn|ack) == syn drop",
    "flowspec": "route flow4 { dst 192.0.2.9/32; sport 123; length > 99 && < 469; } { bgp_ext_community.add(x); };",
    "catches": 0.97,
    "collateral": 0.004,
    "separable": True,
}
SYNTAXES = [FILTER[syntax] for syntax in ("bpf", "nftables", "flowspec")]
EFFECT = "The filter catches 97% of the flood and 0.4% of the victim's other traffic."
INSEPARABLE = "Headers cannot separate this flood from the victim's own traffic."
VECTORS = "NTP reflection (udp from port 123) 70%, SYN flood (tcp to port 443) 30%"
PEAK = "8,100 packets/s, 21.3 Mbit/s"
FLOOD = Alert(
    rule="Flood",
    state="firing",
    key="192.0.2.9",
    value=8000,
    lower=7900,
    upper=8100,
    threshold=500,
    figure="packets_per_second",
    dimension="dst_ip",
    summary=f"to 192.0.2.9: NTP reflection and SYN flood, peak {PEAK}",
    severity="critical",
    network=None,
    labels={},
    started_ns=int(at(2)),
    window_ns=(int(at(1)), int(at(2))),
    sensors=("ams", "fra"),
    peak={"packets_per_second": 8100, "bits_per_second": 21_300_000},
    vectors=(
        {"name": "NTP reflection", "protocol": "udp", "src_port": 123, "dst_port": None, "share": 0.7},
        {"name": "SYN flood", "protocol": "tcp", "src_port": None, "dst_port": 443, "share": 0.3},
    ),
    filter=FILTER,
)
# The same incident in its first second.
YOUNG = replace(
    FLOOD,
    summary="to 192.0.2.9: UDP flood, peak 900 packets/s, 3 Mbit/s",
    peak={"packets_per_second": 900, "bits_per_second": 3_000_000},
    vectors=({"name": "UDP flood", "protocol": "udp", "src_port": None, "dst_port": None, "share": 1.0},),
    filter=FILTER | {"bpf": "dst host 192.0.2.9 and udp"},
)


def ended(alert):
    return replace(alert, state="resolved", resolved_ns=int(at(70)))


class HandPublisher(Publisher):
    """Its alerts come from the test, and not from rules."""

    active_alerts = ()

    def tell(self, *changes):
        for alert in changes:
            for listener in self.alert_listeners:
                listener(alert)


@contextmanager
def delivering(sensor="edge", **alerts):
    """Yields a publisher whose alerts go to the receivers of this `alerts` section, and the delivery."""
    config = Config.from_dict({"sensor": sensor, "alerts": {"default_rules": False, **alerts}})
    publisher = HandPublisher(config, by_second=False)
    delivery = Delivery(config, publisher)
    try:
        yield publisher, delivery
    finally:
        delivery.close()
