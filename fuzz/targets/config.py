"""Reads YAML, then runs an agent on the settings that open, write and send nothing."""

import io
import json
from unittest.mock import patch

import msgspec
import yaml

from fuzz.checks import SMALL_MONITORS, now_and_then, refusal, through_the_monitors
from fuzz.mutations import changed
from sketchmon import Config, ConfigError
from sketchmon.config.rules import FIGURES
from tests.traffic import ROOT, SYN, hosts, spread, tcp

# A list of what is kept, so that a new setting which names a file or an address is left out by itself.
_KEPT = {
    "capture": ("sampling_rate", "tunnels"),
    "alerts": ("enabled", "default_rules", "rules", "allow", "max_active"),
    "prometheus": ("top", "max_series"),
}
_KEPT_WHOLE = ("sensor", "seed", "model", "window", "networks", "monitors")
_WORDS = [*FIGURES, "src_ip", "flow", "src_ip/24", "all", "1ms", "366d", "1e400", "nan", "2GiB", "::/0", "turnstile"]
_LOADER, _DUMPER = getattr(yaml, "CSafeLoader", yaml.SafeLoader), getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_TRAFFIC = tcp("192.0.2.1", hosts("10.0.0.0", 20), spread(0, 2.5, 20), SYN)
_BY_HAND = """\
sensor: "edge 1"
window: {length: 10s, step: 5s}
networks:
  office: &office [10.0.0.0/8, "2001:db8::/32"]
alerts:
  allow: *office
  rules:
    HostScan: &rule {above: 5, for: 1s, networks: {office: 2}, labels: {team: noc}}
    PortScan: {<<: *rule, severity: !!str page}
    Surge: {figure: bytes, dimension: dst_ip, direction: inbound, baseline: {min_checks: 1, half_life: 1h}}
"""


def seeds():
    defaults = json.loads(msgspec.json.encode(Config(sensor="fuzz")))
    rules = {
        name: {"figure": name, "above": 0.5} | ({"dimension": "dst_ip"} if kind.dimension == "required" else {})
        for name, kind in FIGURES.items()
    }
    optional = {name: {} for name in ("distance", "loss", "certified", "heavy_keys")}
    with_distance = SMALL_MONITORS | {"distance": {"error": 0.5}}
    documents = [
        *({name: section} for name, section in defaults.items()),
        *({"monitors": SMALL_MONITORS | {name: section}} for name, section in defaults["monitors"].items()),
        *({"monitors": with_distance, "alerts": {"rules": {name: rule}}} for name, rule in rules.items()),
        {"model": "turnstile", "monitors": SMALL_MONITORS | {"custom_dimensions": {"site": ["src_ip/24", "vlan"]}}},
        {"monitors": optional},
    ]
    shipped = [path.read_bytes() for path in sorted(ROOT.glob("config/*.yaml"))]
    written = [yaml.safe_dump(document).encode() for document in documents]
    return [_BY_HAND.encode(), _BY_HAND.encode("utf-16"), *shipped, *written]


def mutate(data, rng, mutate_bytes):
    def mutate_word(word):
        return rng.choice(_WORDS).encode() if rng.random() < 0.5 else mutate_bytes(word)

    if rng.random() < 0.6 and b"*" not in data:
        try:
            document = json.loads(json.dumps(yaml.load(data, _LOADER)))
            return yaml.dump(changed(document, rng, mutate_word), Dumper=_DUMPER).encode()
        except Exception:  # PyYAML's own constructors raise all kinds
            pass
    return mutate_bytes(data or b"a: 1")


def run(data):
    # Filters have a target of their own, and a made-up path must not be opened.
    with (
        patch("sketchmon.config.filters.check_filter", lambda expression: None),
        patch("sketchmon.config.names.open_database", lambda path, in_memory: io.BytesIO()),
        refusal(ConfigError),
    ):
        config = Config.from_yaml(data)
        if now_and_then(data, 8):
            through_the_monitors(_harmless(config), lambda agent: agent.feed_flows(**_TRAFFIC))
        return True
    return False


def _harmless(config):
    sections = {name: getattr(config, name) for name in _KEPT_WHOLE}
    for name, keys in _KEPT.items():
        sections[name] = {key: getattr(getattr(config, name), key) for key in keys}
    return Config.from_dict(sections)
