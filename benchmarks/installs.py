"""Installs the last commit as a wheel and with `pip install git+file://`, each in a new environment.

Each install then simulates, writes the report, forms a three-node overlay and passes startup.py.
"""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parent
THREE_NODES = """
import pathlib, sys, overlay_agent

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.loopback import loopback_overlay
assert overlay_agent.__file__.startswith(sys.prefix), "it is not the installed copy"
with loopback_overlay(pathlib.Path("nodes")) as overlay:
    ticket = overlay.add("alice").cli("ticket").stdout
    bob, carol = (overlay.add(name, "--join", ticket) for name in ("bob", "carol"))
    bob.wait_joined(), carol.wait_joined()
    bob.cli("send", "carol", "hello", check=True)
    assert carol.cli("recv", "--count", 1).stdout == "bob: hello\\n"
"""


def run(*line, cwd):
    subprocess.run(line, cwd=cwd, check=True, timeout=900)


def check(requirement, folder):
    venv.create(folder / "env", with_pip=True)
    python, program = folder / "env/bin/python", folder / "env/bin/overlay-agent"
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", requirement, cwd=folder)
    run(program, "--version", cwd=folder)
    run(program, "sim", "home", "--peers", "30", "--out", "sim", cwd=folder)
    assert json.loads((folder / "sim/summary.json").read_text())["messages"]["delivered"] > 0
    assert "</html>" in (folder / "sim/report.html").read_text()
    run(python, "-c", THREE_NODES, cwd=folder)
    run(python, BENCHMARKS / "startup.py", cwd=folder)
    print(f"Passed: {requirement}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        top = Path(scratch)
        run("git", "clone", "--quiet", BENCHMARKS.parent, "source", cwd=top)
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source", cwd=top)
        check(next(top.glob("*.whl")), top / "wheel")
        check(f"git+{BENCHMARKS.parent.as_uri()}", top / "git")
