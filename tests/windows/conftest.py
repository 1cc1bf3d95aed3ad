"""Windows's Python under Wine, in a network namespace. `make test-windows` sets it up."""

import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sims.lab import wait_until
from sims.lab.namespace import Namespaces
from tests.loopback import TIMEOUT_S, clean_environment
from tests.needs import need_root

ROOT = Path(__file__).parents[2]


def on_drive(path):
    return "Z:" + str(path).replace("/", "\\")


class WindowsHost:
    """Wine's server makes all sockets, so its namespace is that of every Windows program."""

    def __init__(self, namespace, folder):
        self.namespace = namespace
        self.python = ("wine", str(folder / "python" / "python.exe"))
        self.started = []
        inherited = {name: value for name, value in clean_environment().items() if "PYTHON" not in name}
        self.env = {name: value for name, value in inherited.items() if not name.lower().endswith("_proxy")}
        self.env |= {
            "LC_ALL": "C.UTF-8",
            "WINEPREFIX": str(folder / "prefix"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=",
            "WINEPATH": on_drive(folder / "python" / "Library" / "bin"),
            "PYTHONPATH": on_drive(ROOT),
            "PYTHONPYCACHEPREFIX": on_drive(folder / "bytecode"),
        }

    def popen(self, *line, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.namespace.entered():
            self.started.append(subprocess.Popen(list(map(str, line)), **pipes | {"env": self.env} | options))
        return self.started[-1]

    def start(self, *arguments, **options):
        return self.popen(*self.python, "-m", "overlay_agent", *arguments, **options)

    def run(self, *arguments, input=b"", status=0):
        """Returns what the command printed: its output, or if it is to fail, its complaint."""
        return finish(self.start(*arguments), input, status)

    def script(self, text, *arguments):
        return finish(self.popen(*self.python, "-c", text, *arguments)).decode()

    def node(self, name, *flags):
        """Returns once it has joined. Its state and its output are in the current folder."""
        output = Path(f"{name}.out")
        with output.open("wb") as file:
            # Under Wine 8, Python does not start if its output is a Linux file.
            pipe = self.popen("cat", stdout=file).stdin
        process = self.start("run", "--state", name, "--name", name, *flags, stdout=pipe, stderr=pipe)
        wait_until(lambda: b"Ready." in output.read_bytes() or process.poll() is not None, TIMEOUT_S, name)
        assert process.poll() is None, output.read_text()
        return process


def finish(process, input=b"", status=0):
    output, errors = process.communicate(input, TIMEOUT_S * 2)
    assert process.returncode == status, (output[-6000:] + errors).decode(errors="replace")
    return errors if status else output


@pytest.fixture(scope="module")
def namespace(tmp_path_factory):
    """It has only loopback."""
    need_root()
    with closing(Namespaces(tmp_path_factory.mktemp("wine"))) as namespaces:
        alone = namespaces.create("windows")
        alone.ip(["link set lo up"])
        yield alone


@pytest.fixture(scope="module")
def wine(namespace):
    if "WINDOWS_FOLDER" not in os.environ:
        pytest.fail("run these with 'make test-windows'")
    host = WindowsHost(namespace, Path(os.environ["WINDOWS_FOLDER"]))
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    # Dies with the namespace, so that no later run finds a server in another one.
    server = namespace.start("wineserver", "--foreground", "--persistent", env=host.env)
    try:
        # Wine's services would keep the pipes of the first program open.
        assert host.popen("wine", "wineboot", **quiet).wait(TIMEOUT_S) == 0
        assert server.running, "another Wine server has this prefix"
        yield host
    finally:
        server.signal(signal.SIGINT)  # SIGTERM would leave its services behind
        server.process.wait(TIMEOUT_S)


@pytest.fixture
def windows(wine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield wine
    while wine.started:
        with wine.started.pop() as process:
            process.kill()
    for output in tmp_path.glob("*.out"):
        sys.stdout.write(said := output.read_text(errors="replace"))
        assert "internal error" not in said and "Traceback" not in said
