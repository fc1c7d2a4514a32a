"""A stand-in for a later release: a copy of sketchmon with the default monitor that docs/architecture.md adds."""

import os
import re
import shutil

from tests.traffic import ROOT


def environment_with_new_monitor(folder):
    """The environment in which `sketchmon` is that copy. The three pieces of code come from the manual itself."""
    package = shutil.copytree(ROOT / "agent/sketchmon", folder / "sketchmon", ignore=shutil.ignore_patterns("*.c"))
    guide = (ROOT / "docs/architecture.md").read_text().partition("## Adding a monitor")[2]
    monitor, settings, field, registration = re.findall(r"```py\n(.*?)```", guide, re.S)
    (package / "monitors/vlans.py").write_text(monitor)
    for path, anchor, addition in (
        ("config/monitors.py", "class MonitorSettings(", f"{settings}\n\n"),
        ("config/monitors.py", "    # These are off until", field),
        ("monitors/registry.py", "}\n", registration),
    ):
        before, found, after = (package / path).read_text().partition(anchor)
        assert found
        (package / path).write_text(before + addition + found + after)
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
