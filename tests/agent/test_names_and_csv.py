import csv
import io
import json
import re

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from sketchmon import Agent, Config, ConfigError
from sketchmon.reports.names import Names
from sketchmon.reports.spreadsheet import window_rows
from tests.agent.viewing import HOSTILE, demo_reports, get
from tests.traffic import DEMO, reports, sketchmon

SCANNER = {"address": "203.0.113.66", "asn": 64500, "organization": "=Scan\x1b[2J", "country": "NL"}


def write_database(path, records, ip_version=6):
    writer = MMDBWriter(ip_version=ip_version, ipv4_compatible=ip_version == 6)
    for network, record in records.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(path))
    return str(path)


def system(number, organization="Example"):
    return {"autonomous_system_number": number, "autonomous_system_organization": organization}


@pytest.fixture
def config(tmp_path):
    systems = {
        "203.0.113.0/24": system(64500, SCANNER["organization"]),
        "2001:db8:ffff::/48": system(64501),
        "100.64.0.0/16": system(64502),
    }
    countries = {"203.0.113.0/25": {"country": {"iso_code": "NL"}}, "198.51.100.0/24": {"country": 7}}
    databases = [
        write_database(tmp_path / "asn.mmdb", systems),
        write_database(tmp_path / "country.mmdb", countries, 4),
    ]
    (tmp_path / "config.yaml").write_text(json.dumps({"names": {"databases": databases}}))
    return tmp_path / "config.yaml"


def test_names_stand_beside_hosts_flows_prefixes_and_alerts(config):
    _, download, scans, flood, _ = reports("replay", DEMO, "-c", config)
    assert scans["top"]["src_ip"]["bytes"][0]["names"] == scans["alerts"][0]["names"] == [SCANNER]
    server = {"asn": 64501, "organization": "Example"}
    assert scans["top"]["flow"]["bytes"][0]["names"] == [{"address": "2001:db8:ffff::6", **server}]
    assert scans["prefixes"]["src_ip"]["bytes"][0]["names"] == [{"address": "2001:db8:ffff::/64", **server}]
    wider_than_its_record = flood["prefixes"]["src_ip"]["packets"][0]
    assert wider_than_its_record["key"] == "100.64.0.0/10"
    assert "names" not in wider_than_its_record | download["top"]["src_ip"]["bytes"][0]
    assert "203.0.113.66 [AS64500 NL]" in sketchmon("replay", DEMO, "-c", config).stdout


@pytest.mark.parametrize("max_series", [5000, 30])
def test_an_agent_serves_names_within_its_cap_of_series(config, max_series):
    settings = Config.load(config).replace(
        window={"length": "all"}, prometheus={"listen": "127.0.0.1:0", "max_series": max_series}
    )
    with Agent(settings) as agent:
        list(agent.replay(DEMO))
        [window] = json.loads(get(f"{agent.url}/api/v1/windows"))
        keyed = [sample for sample in agent.samples() if "key" in sample.labels and "alert" not in sample.metric.name]
    assert window["spreaders"]["fanout"][0]["names"] == [SCANNER]
    assert len(keyed) <= max_series
    named = {sample.labels["key"]: sample.labels["asn"] for sample in keyed if "asn" in sample.labels}
    assert named.get("203.0.113.66") == ("64500" if max_series == 5000 else None)


@pytest.mark.parametrize(
    "damage",
    [None, lambda data: b"", lambda data: data[: len(data) // 2], lambda data: b"\xff" * 60 + data[60:]],
    ids=["missing", "empty", "cut", "tree"],
)
def test_a_missing_or_corrupt_file_is_an_error_at_the_start(config, damage):
    path = config.with_name("asn.mmdb")
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    with pytest.raises(ConfigError, match=re.escape(f"config.yaml:1: names.databases[0]: cannot use '{path}': ")):
        Config.load(config)


def test_damage_that_only_a_lookup_meets_is_counted(config):
    path = config.with_name("asn.mmdb")
    path.write_bytes(path.read_bytes().replace(b"=Scan", b"\xff" * 5))
    names = Names(Config.load(config).names)
    scanner = names.add_to(demo_reports()[2])["top"]["src_ip"]["bytes"][0]
    assert (scanner["names"], names.failures) == ([{"address": "203.0.113.66", "country": "NL"}], 1)


def test_csv_has_the_lists_of_the_json(config):
    text = sketchmon("replay", DEMO, "-c", config, "--format", "csv", "--sensor", "head").stdout
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    for window in demo_reports():
        for section, dimension, weight in (("top", "flow", "bytes"), ("changes", "dst_ip", "packets")):
            place = window["start"], section, dimension, weight
            listed = [row for row in rows if (row["start"], row["list"], row["dimension"], row["weight"]) == place]
            figures = [
                {"key": row["key"], **{part: int(row[part]) for part in ("value", "lower", "upper")}} for row in listed
            ]
            assert figures == window[section][dimension][weight]
    scanner = next(row for row in rows if row["key"] == "203.0.113.66")
    assert (scanner["asn"], scanner["country"], scanner["organization"]) == ("64500", "NL", r"'=Scan\x1b[2J")


@pytest.mark.parametrize(
    ("sensor", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+1", "-1", "@SUM(A1)", " =1", "007", "1e5", "1-2", "12:30", "TRUE")),
        *((text, text) for text in ("edge-1", 'a,"b";=c', "192.0.2.1")),
        ("\t=1\r\n", r"\t=1\r\n"),
    ],
)
def test_text_stays_text_in_a_spreadsheet(sensor, cell):
    rows = csv.reader(io.StringIO(window_rows(demo_reports(1)[0] | {"sensors": [sensor]}), newline=""))
    assert {row[2] for row in rows} == {cell}


def test_json_holds_no_raw_control_characters():
    line = sketchmon("replay", DEMO, "--window", "all", "--format", "json", "--sensor", HOSTILE + "\x7fé").stdout
    assert line.removesuffix("\n").isprintable()
    assert json.loads(line)["sensors"] == [HOSTILE + "\x7fé"]
