"""The package works outside the checkout, however it was installed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools import unavailable

CHECKOUT = Path(__file__).resolve().parents[2]
DEMO_PACKETS = 43_058
ENVIRONMENT = {
    **{name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))},
    "SKETCHMON_CFLAGS": "-O0 -g0",
}

pytestmark = pytest.mark.timeout(1800)


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree as it is now, without anything that was built in it."""
    if not shutil.which("git") or not (CHECKOUT / ".git").exists():
        unavailable("the install tests need git and a git checkout")
    copy = tmp_path_factory.mktemp("source")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT).split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    run("git", *identity, "commit", "--message", "Copy the working tree", cwd=copy)
    return copy


def requirement(kind, source, folder):
    if kind == "git":
        return f"git+{source.as_uri()}"
    run(sys.executable, "-m", "build", f"--{kind}", "--outdir", folder, source, cwd=folder.parent)
    [archive] = folder.iterdir()
    return archive


@pytest.mark.parametrize("kind", ["sdist", "wheel", "git"])
def test_the_installed_command_replays_a_capture(kind, source, tmp_path):
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    package = requirement(kind, source, tmp_path / "dist")
    run(sys.executable, "-m", "pip", "--python", venv, "install", "--no-compile", package, cwd=tmp_path)

    output = run(venv / "bin/sketchmon", "replay", CHECKOUT / "pcaps/demo.pcap.gz", "--format", "json", cwd=tmp_path)
    windows = [json.loads(line) for line in output.splitlines()]
    assert (len(windows), sum(window["packets"] for window in windows)) == (5, DEMO_PACKETS)

    [installed] = venv.glob("lib/python*/site-packages")
    for root in (source / "agent", source / "sketches"):
        expected = [path.relative_to(root) for pattern in ("*.py", "*.pyi") for path in root.rglob(pattern)]
        assert [path for path in expected if not (installed / path).is_file()] == []
        for extension in (path.relative_to(root) for path in root.rglob("*.pyx")):
            assert (installed / extension).with_suffix(".pyi").is_file()
            assert list((installed / extension.parent).glob(f"{extension.stem}.*.so"))
    assert {path.parent.name for path in installed.glob("*/py.typed")} >= {"sketchmon", "streamsketch"}
