"""Floods, scans, and ordinary traffic that resembles them, with what the default rules must say about each.

The scenes are synthetic and seeded, and their verdicts are model-labelled: no operator has confirmed them. They use
only private, shared, benchmarking and documentation addresses. Read them from files; never send one onto an interface.

`python -m tests.scenes --help` runs them outside pytest.
"""

from tests.scenes import floods, ordinary, scans

SCENES = {scene.name: scene for module in (floods, scans, ordinary) for scene in module.scene.registered}
