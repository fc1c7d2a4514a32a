"""Fuzzes one target and lists what it found. The corpus stays in build/fuzz/TARGET, so the next run goes on."""

import argparse
import shutil
import sys
from importlib.util import find_spec

from fuzz.sanitized import BUILD, run_python
from fuzz.targets import TARGETS
from fuzz.targets.sketch import FAMILIES

parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("seconds", type=int)
parser.add_argument("input", nargs="?", help="run this saved input instead")
parser.add_argument("--family", choices=FAMILIES, metavar="NAME", help="of the target `sketch`, only this one")
arguments = parser.parse_args()
if arguments.family and arguments.target != "sketch":
    parser.error("only the target `sketch` has families")
name = "-".join(filter(None, (arguments.target, arguments.family)))

if arguments.input:
    sys.exit(run_python("-m", "fuzz.worker", arguments.target, arguments.input))

corpus, findings = (BUILD / "fuzz" / name / folder for folder in ("corpus", "findings"))
corpus.mkdir(parents=True, exist_ok=True)
findings.mkdir(exist_ok=True)
for earlier in list(findings.iterdir()):  # what is not mended yet is found again at once
    shutil.move(earlier, corpus / earlier.name)
# libFuzzer looks for a custom mutator when it is loaded, and silently does without if that comes later.
mutator = [find_spec("atheris.custom_mutator").origin]
command = "-m", "fuzz.worker", name, corpus, findings, arguments.seconds
status = run_python(*command, preload=mutator, guards_bytes=TARGETS[arguments.target].guards_bytes)
found = sorted(findings.iterdir())
print(f"{name}: {len(found)} findings", *found, sep="\n")
sys.exit(1 if status or found else 0)
