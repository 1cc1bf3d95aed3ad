"""Where a node listens for commands: a Unix socket, or else a port with its key. Either is a file."""

import errno
import os
import socket
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from hmac import compare_digest
from pathlib import Path

import trio

from overlay_agent.base.errors import OverlayError
from overlay_agent.base.files import file_identity
from overlay_agent.daemon.control import keyed_port, protocol
from overlay_agent.daemon.control.operators import close_the_way, open_the_way
from overlay_agent.system.native import NATIVE
from overlay_agent.system.paths import OWNER_ONLY
from overlay_agent.system.private_files import write_private

_BACKLOG = 1024
_ANYONE = 0o666  # each connection is then judged by its credentials
# Any local user can connect to a port. These bound what those cost who have not shown its key.
_MAX_STRANGERS = 1024
_KEY_TIMEOUT_S = 10.0
_PROBE_S = 2.0

Answer = Callable[[trio.SocketStream], Awaitable[None]]


class Endpoint(ABC):
    """Every call but `serve` may wait for the disk."""

    def __init__(self, file: Path, family: socket.AddressFamily) -> None:
        self._file = file
        self.socket = socket.socket(family)
        try:
            NATIVE.make_private_folder(file.parent)
            self._listen()
            self._identity = file_identity(file)
        except OSError as error:
            self.socket.close()
            raise OverlayError(
                f"Cannot make the control socket in {file.parent}: {error.strerror}; choose another folder."
            ) from None

    @abstractmethod
    def _listen(self) -> None: ...

    async def serve(self, answer: Answer, stream: trio.SocketStream) -> None:
        await answer(stream)

    def is_there(self) -> bool:
        with suppress(OSError):
            return file_identity(self._file) == self._identity
        return False

    def close(self) -> None:
        if self.is_there():
            with suppress(OSError):
                self._file.unlink()
        self.socket.close()


class _UnixEndpoint(Endpoint):
    def __init__(self, state: Path, family: socket.AddressFamily, for_operators: bool) -> None:
        self._for_operators = for_operators
        super().__init__(state / protocol.SOCKET_NAME, family)

    def _listen(self) -> None:
        with protocol.socket_path(self._file.parent) as path:
            with socket.socket(self.socket.family) as probe:
                probe.setblocking(False)
                if probe.connect_ex(path) in (0, errno.EAGAIN):
                    raise _taken()
            self._file.unlink(missing_ok=True)
            if self._for_operators:
                open_the_way(self._file.parent)
            else:
                close_the_way(self._file.parent)
            self.socket.bind(path)
        # Before listen(), so that no one can connect while it is still open to others.
        os.chmod(self._file, _ANYONE if self._for_operators else OWNER_ONLY)
        self.socket.listen(_BACKLOG)


class _KeyedEndpoint(Endpoint):
    def __init__(self, state: Path) -> None:
        self._strangers = trio.CapacityLimiter(_MAX_STRANGERS)
        super().__init__(state / keyed_port.KEY_NAME, socket.AF_INET)

    def _listen(self) -> None:
        try:
            keyed_port.connect(self._file.parent, _PROBE_S).close()
        except OSError:
            pass
        else:
            raise _taken()
        NATIVE.guard_tcp_port(self.socket)  # whoever took it over would be sent the commands' secret
        self.socket.bind((keyed_port.LOOPBACK, 0))
        self.socket.listen(_BACKLOG)
        self._key = keyed_port.PortKey.new(self.socket.getsockname()[1])
        write_private(self._file, self._key.encode())
        if not NATIVE.is_private(self._file):
            self._file.unlink()
            raise OSError(errno.EPERM, "Its file system cannot keep a file from other users")

    async def serve(self, answer: Answer, stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            if self._strangers.available_tokens and await self._shows_key(stream):
                await stream.send_all(self._key.node_secret)
                await answer(stream)
                # Closing TCP with bytes unread resets it, and the command would lose our last ones.
                await stream.send_eof()
                async for _ in stream:
                    pass

    async def _shows_key(self, stream: trio.SocketStream) -> bool:
        shown = b""
        with trio.move_on_after(_KEY_TIMEOUT_S):
            async with self._strangers:
                while len(shown) < keyed_port.SECRET_BYTES:
                    if not (more := await stream.receive_some(keyed_port.SECRET_BYTES - len(shown))):
                        break
                    shown += more
        return compare_digest(shown, self._key.command_secret)


def _taken() -> OSError:
    return OSError(errno.EADDRINUSE, "Another node listens there")


def open_endpoint(state: Path, for_operators: bool) -> Endpoint:
    if NATIVE.unix_family is None:
        return _KeyedEndpoint(state)
    return _UnixEndpoint(state, NATIVE.unix_family, for_operators)
