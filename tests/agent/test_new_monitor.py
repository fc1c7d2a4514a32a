"""One file, its settings and one registration are all that a new monitor takes."""

import pytest

from tests.new_monitor import environment_with_new_monitor
from tests.traffic import DEMO, reports, sketchmon

WHOLE = "replay", DEMO, "--window", "all"


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    return environment_with_new_monitor(tmp_path_factory.mktemp("later"))


def test_the_json_the_rules_and_the_text_formats_learn_of_it(later, tmp_path):
    (tmp_path / "rule.yaml").write_text("alerts: {default_rules: no, rules: {Busy: {figure: vlan_packets, above: 9k}}}")
    (report,) = reports(*WHOLE, "-c", tmp_path / "rule.yaml", env=later)
    rows = report["vlans"]["vlan"]
    assert sum(row["value"] for row in rows) == report["ip_packets"]
    key, packets = rows[0]["key"], rows[0]["value"]
    assert [alert["summary"] for alert in report["alerts"]] == [
        f"{key}: {packets:,} packets in the VLAN (threshold 9,000)"
    ]
    for form, expected in (
        ("table", f"{packets:,}  {key}\n"),
        ("csv", f'"vlans","vlan","",1,"\'{key}",{packets},'),
        (
            "openmetrics",
            f'sketchmon_vlan_packets_bound{{dimension="vlan",key="{key}",bound="upper",sensor="s"}} {packets} ',
        ),
    ):
        assert expected in sketchmon(*WHOLE, "--sensor", "s", "--format", form, env=later).stdout


def test_its_snapshots_merge_with_those_of_a_release_without_it(later, tmp_path):
    (own,) = reports(*WHOLE, "--sensor", "later", "--snapshots", tmp_path, env=later)
    sketchmon(*WHOLE, "--sensor", "earlier", "--snapshots", tmp_path)
    (here,), (there,) = reports("merge", tmp_path), reports("merge", tmp_path, env=later)
    assert here["packets"] == there["packets"] == 2 * own["packets"]
    assert here["top"] == there["top"]
    assert (list(here["unanswered"]), "vlans" in here) == (["vlans"], False)
    assert (list(there["unanswered"]), there["vlans"]) == (["vlans"], {})
    assert [subset["vlans"] for subset in there["subsets"] if subset["sensors"] == ["later"]] == [own["vlans"]]
