"""`overlay-agent run` processes on loopback addresses of their own, for tests and benchmarks."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from overlay_agent.daemon.control import client

OVERLAY_AGENT = (sys.executable, "-m", "overlay_agent")
FIRST_IP = IPv4Address("127.0.0.1")
TIMEOUT_S = 120.0  # a hundred interpreters may be starting on two cores


def clean_environment() -> dict[str, str]:
    """Without the user's own node settings, which could send a test into a real overlay."""
    return {name: value for name, value in os.environ.items() if not name.startswith("OVERLAY_AGENT_")}


def run_command(*arguments: object, **options: Any) -> subprocess.CompletedProcess[str]:
    defaults = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "input": "", "env": clean_environment()}
    line = [*OVERLAY_AGENT, *map(str, arguments)]
    return subprocess.run(line, text=True, timeout=TIMEOUT_S, **(defaults | options))  # type: ignore[call-overload,no-any-return]


class LoopbackNode:
    def __init__(self, name: str, ip: str, folder: Path, flags: list[str], env: Mapping[str, str]) -> None:
        self.name = name
        self.state = folder / name
        self._output = folder / f"{name}.out"
        self._ip = ip
        self._env = clean_environment() | dict(env)
        self.start("--name", name, *flags)

    def start(self, *flags: str, env: Mapping[str, str] | None = None) -> None:
        """After `stop`, starts it again with its state and these flags. An `env` replaces the earlier one."""
        if env is not None:
            self._env = clean_environment() | dict(env)
        line = [*OVERLAY_AGENT, "run", "--state", str(self.state), "--listen", self._ip, *flags]
        with self._output.open("ab") as output:
            self.process = subprocess.Popen(
                line, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=self._env
            )

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        return self.process.wait(TIMEOUT_S)

    def output(self) -> str:
        return self._output.read_text()

    def ask(self, operation: str, /, **arguments: Any) -> Any:
        """Through the control socket: far cheaper than a command."""
        while True:
            try:
                client.wait_for_node(self.state)
            except client.NoNodeError:
                if self.process.poll() is not None:
                    raise RuntimeError(f"{self.name} has exited. It said: {self.output()[-2000:]}") from None
            else:
                return client.ask(self.state, operation, **arguments)

    def wait_joined(self) -> Any:
        """Returns its status."""
        status = self.ask("status", wait_s=TIMEOUT_S)
        if not status["joined"]:
            raise RuntimeError(f"{self.name} has not joined. It said: {self.output()[-2000:]}")
        return status

    def cli(self, command: str, *arguments: object, **options: Any) -> subprocess.CompletedProcess[str]:
        return run_command(command, "--state", self.state, *arguments, **options)


class LoopbackOverlay:
    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self.nodes: list[LoopbackNode] = []
        self._folder = folder
        self._cleanup = cleanup

    def add(self, name: str, *flags: object, env: Mapping[str, str] | None = None) -> LoopbackNode:
        """Starts a node without waiting for it. Without --join, it founds an overlay."""
        ip = str(FIRST_IP + len(self.nodes))
        node = LoopbackNode(name, ip, self._folder, list(map(str, flags)), env or {})
        self.nodes.append(node)
        self._cleanup.callback(node.stop, signal.SIGKILL)
        return node


@contextmanager
def loopback_overlay(folder: Path) -> Iterator[LoopbackOverlay]:
    """Kills its nodes at the end. Of 127.0.0.0/8, systems other than Linux have only the first address."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as cleanup:
        yield (overlay := LoopbackOverlay(folder, cleanup))
    # A real node outlives its bugs, which must still fail a test.
    for node in overlay.nodes:
        if (place := node.output().find("met an internal error")) >= 0:
            raise RuntimeError(f"{node.name} {node.output()[place : place + 4000]}")
