"""The commands' end of the control socket. It imports neither Trio nor the node, to start quickly."""

import json
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from overlay_agent.base.errors import OverlayError
from overlay_agent.daemon.control import protocol
from overlay_agent.system.native import NATIVE

# How long `ticket`, `send` and the like wait for a node that a script has only just started.
START_PATIENCE_S = 5.0
_POLL_S = 0.05
_MOST_PATIENCE_S = 86400.0  # a socket's time-out cannot be endless
_LEAST_PATIENCE_S = 0.5
_READ_BYTES = 2**16
_GREETING_TIMEOUT_S = 15.0  # a busy node answers far sooner; a suspended one never does
_NODE_IS_OLDER = (
    "The running node is of an older version than this command, so restart it. 'overlay-agent stop' cannot "
    "reach it either: use its service manager, Ctrl-C, or the process id in the state folder's file 'lock'."
)


class NoNodeError(OverlayError):
    """No node is running on that state folder."""


class ControlConnection:
    """One call. Iterating gives the node's replies, and raises the error that the operation raised."""

    def __init__(self, connected: socket.socket) -> None:
        # Nothing is read past a reply, so after one the socket can serve as a byte stream.
        self.socket = connected

    def send(self, value: dict[str, Any]) -> None:
        try:
            self.socket.sendall(protocol.encode(value))
        except ConnectionError:
            raise _stopped() from None

    def __iter__(self) -> Iterator[Any]:
        while "reply" in (line := self.read()):
            yield line["reply"]

    def reply(self) -> Any:
        return self.read()["reply"]

    def read(self) -> dict[str, Any]:
        text = bytearray()
        while not text.endswith(b"\n"):
            try:
                waiting = self.socket.recv(_READ_BYTES, socket.MSG_PEEK)
            except ConnectionError:
                waiting = b""
            if not waiting:
                raise _stopped()
            text += self.socket.recv(waiting.find(b"\n") + 1 or len(waiting))
        line: dict[str, Any] = json.loads(text)
        if "error" in line:
            if line.get("version", 1) < protocol.VERSION:
                raise OverlayError(_NODE_IS_OLDER)
            raise protocol.ERROR_TYPES.get(line["type"], OverlayError)(line["error"])
        return line


def _stopped() -> OverlayError:
    return OverlayError("The node stopped before it had finished; start it again with 'overlay-agent run'.")


@contextmanager
def _connect(state: Path, patience_s: float) -> Iterator[socket.socket]:
    if NATIVE.unix_family is None:
        from overlay_agent.daemon.control import keyed_port

        with keyed_port.connect(state, patience_s) as connected:
            yield connected
        return
    with socket.socket(NATIVE.unix_family) as unix:
        unix.settimeout(patience_s)
        with protocol.socket_path(state) as path:
            unix.connect(path)
        yield unix


@contextmanager
def call(
    state: Path, operation: str, patience_s: float = _GREETING_TIMEOUT_S, /, **arguments: Any
) -> Iterator[ControlConnection]:
    """Starts an operation in the node. Leaving the block cancels it."""
    with ExitStack() as stack:
        try:
            connection = ControlConnection(stack.enter_context(_connect(state, patience_s)))
            with suppress(OverlayError):  # a node that hangs up at once has first said why
                connection.send({"version": protocol.VERSION, "operation": operation, "arguments": arguments})
            connection.read()
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NoNodeError(
                f"No node is running on {state}; start one with 'overlay-agent run', "
                "or name its folder with --state."
            ) from None
        except PermissionError:
            otherwise = ", or have it started with --operator" if NATIVE.unix_family else ""
            raise OverlayError(
                f"The node on {state} belongs to another user; run this as that user{otherwise}."
            ) from None
        except (TimeoutError, BlockingIOError):
            raise OverlayError(f"The node on {state} does not answer; see whether it is suspended.") from None
        connection.socket.settimeout(None)
        yield connection


def ask(state: Path, operation: str, /, **arguments: Any) -> Any:
    """The one reply of a simple operation."""
    with call(state, operation, **arguments) as connection:
        return connection.reply()


def wait_for_node(state: Path, patience_s: float | None = None) -> None:
    """A patience that is given also bounds the wait for a node that is there, but does not answer."""
    strict = patience_s is not None
    deadline = time.monotonic() + (patience_s or START_PATIENCE_S)
    while True:
        left = max(deadline - time.monotonic(), _LEAST_PATIENCE_S)
        try:
            with call(state, "hello", min(left, _MOST_PATIENCE_S) if strict else _GREETING_TIMEOUT_S):
                return
        except NoNodeError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(_POLL_S)
