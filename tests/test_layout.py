"""Imports point one way, in the order that docs/architecture.md gives."""

import ast
import re
from collections import Counter

from tests.traffic import ROOT

PACKAGE = ROOT / "agent/sketchmon"


def documented_order():
    listing = (ROOT / "docs/architecture.md").read_text().split("```")[1]
    lines = re.findall(r"^  (\w.*?)  ", listing, re.M)
    return [name.removesuffix("/").removesuffix(".py") for line in lines for name in line.split(", ")]


def sources(root):
    return [path for path in sorted(root.rglob("*")) if path.suffix in (".py", ".pyi", ".pyx", ".pxd")]


def imported_parts(text):
    """Also those that are imported inside a function, or only for their types."""
    yield from re.findall(r"^\s*(?:from|c?import) sketchmon\.(\w+)", text, re.M)
    for names in re.findall(r"^\s*from sketchmon c?import (.*)", text, re.M):
        yield from re.findall(r"\w+", names)
    yield from re.findall(r"^\s*from (\.+)", text, re.M)


def wrong_way(part, text):
    order = documented_order()
    return sorted(set(imported_parts(text)) - set(order[: order.index(part) + 1]))


def test_the_architecture_page_lists_every_part():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in sources(PACKAGE)}
    assert sorted(documented_order()) == sorted(parts - {"__init__", "__main__"})


def test_each_part_imports_only_those_above_it():
    found = {}
    for path in sources(PACKAGE):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not part.startswith("__") and (wrong := wrong_way(part, path.read_text())):
            found[str(path.relative_to(PACKAGE))] = wrong
    assert found == {}


def test_an_import_that_points_the_wrong_way_is_found():
    text = "from sketchmon.config import Config\ndef later():\n    from sketchmon.web.page import page_html\n"
    assert wrong_way("windows", text) == ["web"]
    assert wrong_way("windows", "from sketchmon import Agent\nfrom ..net import client") == ["..", "Agent"]


def test_the_sketches_know_nothing_of_packets():
    assert [
        path.name
        for path in sources(ROOT / "sketches")
        if re.search("import.*sketchmon|from sketchmon", path.read_text())
    ] == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_extension_has_a_stub():
    extensions = [path for root in ("agent", "sketches") for path in (ROOT / root).rglob("*.pyx")]
    assert extensions
    assert [path.name for path in extensions if not path.with_suffix(".pyi").exists()] == []
