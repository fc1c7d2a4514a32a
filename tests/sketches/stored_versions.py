"""The fixtures in stored/: sketches as each version of each family wrote them, with the answers that they gave.

After adding a family or raising a `STORED_VERSION`, write its fixture from the root of the repository:

    PYTHONPATH=. python tests/sketches/stored_versions.py

A fixture that exists is never written again: it stands for the files that users hold.
"""

import base64
import json
import zlib
from pathlib import Path

import numpy as np

import streamsketch
from fuzz.targets.sketch import FAMILIES, answers, example
from streamsketch import KeyBatch, SketchError, SpanningForest

FOLDER = Path(__file__).with_name("stored")
_UPDATES = {"short": 3, "long": None}  # many families store a short stream in another form
_NOT_ANSWERS = {"memory_bytes", "parameters", "compact"}  # which an upgrade may change
_LONGEST_LIST = 12


def fixture_path(family, version):
    return FOLDER / f"{family}.v{version}.json"


def read_fixture(family, version):
    """The bytes and the recorded answers of each stream."""
    cases = json.loads(fixture_path(family, version).read_text()).values()
    return [(zlib.decompress(base64.b64decode(case["zlib_base64"])), case["answers"]) for case in cases]


def plain_answers(data):
    """Every answer of a stored sketch, in the types of JSON."""
    given = answers(streamsketch.from_bytes(data), streamsketch.from_bytes(data))
    return {name: _plain(answer) for name, answer in given.items() if name not in _NOT_ANSWERS}


def _plain(value):
    if isinstance(value, SpanningForest):
        value = value.edges()
    if isinstance(value, KeyBatch):
        value = value.words
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, SketchError):
        return type(value).__name__
    if isinstance(value, dict):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        start = [_plain(each) for each in value[:_LONGEST_LIST]]
        return start if len(value) <= _LONGEST_LIST else [*start, f"of {len(value)}"]
    return value


def write_missing_fixtures():
    FOLDER.mkdir(exist_ok=True)
    for family in FAMILIES:
        stored = {name: example(family, count).to_bytes() for name, count in _UPDATES.items()}
        path = fixture_path(family, int.from_bytes(stored["long"][4:6], "little"))
        if not path.exists():
            cases = {
                name: {"answers": plain_answers(data), "zlib_base64": base64.b64encode(zlib.compress(data, 9)).decode()}
                for name, data in stored.items()
            }
            path.write_text(json.dumps(cases) + "\n")
            print(path)


if __name__ == "__main__":
    write_missing_fixtures()
