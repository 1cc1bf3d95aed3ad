"""All that differs between operating systems. A method's body here is for a system that offers no more.

Every command loads its system's module, so those import Trio and all else that is slow only where it is used.
"""

import socket
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from planner.errors import InputError

ROUTE_POLL_S = 5.0


class UnixUser(NamedTuple):
    user: int
    groups: tuple[int, ...]


class OperatingSystem(ABC):
    # None where Python has no Unix sockets.
    unix_family: socket.AddressFamily | None = None
    # How long the main thread may block at a time, where Ctrl-C does not end such a wait.
    longest_wait_s: float | None = None
    most_pool_processes = sys.maxsize

    # Files. Each call may wait for the disk, and raises OSError.

    @abstractmethod
    def make_private_folder(self, folder: Path) -> None:
        """Makes it and its parents if need be. One that is there already stays as it is."""

    @abstractmethod
    def is_private_folder(self, folder: Path) -> bool:
        """Other users can neither list it nor write to it. They may pass through, as operators do."""

    @abstractmethod
    def close_folder(self, folder: Path) -> None:
        """Makes one that is there already private. Raises OSError if that is not this user's to do."""

    @abstractmethod
    def make_open_file_private(self, descriptor: int) -> None: ...

    @abstractmethod
    def create_private(self, file: Path) -> int:
        """Opens a new file for writing. No other user can open it, from its first moment."""

    @abstractmethod
    def is_private(self, file: Path) -> bool: ...

    @abstractmethod
    def make_private(self, file: Path) -> None: ...

    @abstractmethod
    def try_lock(self, descriptor: int) -> bool:
        """False if another has the lock. It ends with the descriptor, and keeps no one from reading."""

    @abstractmethod
    def flush(self, descriptor: int) -> None:
        """Returns once what was written will outlast a power cut."""

    @abstractmethod
    def replace(self, draft: Path, file: Path) -> None:
        """Renames in one step, and returns once the new name will outlast a power cut."""

    # The process.

    @abstractmethod
    def stop_signals(self) -> list[int]: ...

    def open_file_limit(self) -> int:
        return sys.maxsize

    @abstractmethod
    def raise_open_file_limit(self) -> None: ...

    @abstractmethod
    def prepare_standard_streams(self) -> None: ...

    @abstractmethod
    def shut_down_writing(self, descriptor: int) -> None:
        """If it is a socket, shows its reader the end."""

    def is_broken_pipe(self, error: OSError) -> bool:
        return isinstance(error, BrokenPipeError)

    # Local users.

    def account_number(self, name: str, is_group: bool) -> int:
        """Takes a name or a number. Raises InputError."""
        raise InputError("Operators need Linux or macOS, which tell who is at the other end of a socket.")

    def peer_credentials(self, unix: Callable[[int, int, int], bytes]) -> UnixUser:
        """Who is at the other end of the Unix socket whose `getsockopt` this is."""
        raise OSError("This system does not tell who is at the other end of a socket.")

    def is_own_user_or_root(self, user: int) -> bool:
        return False

    # Sockets.

    def prepare_udp(self, sock: socket.socket, buffer_bytes: int) -> None:
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            try_option(sock, socket.SOL_SOCKET, option, buffer_bytes)

    def set_dont_fragment(self, sock: socket.socket, on: bool) -> bool:
        """Returns whether it could."""
        return False

    @abstractmethod
    def prepare_tcp(self, sock: socket.socket, shared: bool) -> None:
        """Comes before `bind`. `shared` says that a listener and its connections will all have this port."""

    @abstractmethod
    def guard_tcp_port(self, sock: socket.socket) -> None:
        """Comes before `bind`. No one else can then bind the port, nor may a restart at once."""

    @abstractmethod
    def share_tcp_port(self, sock: socket.socket) -> None:
        """Comes after a listener's `listen`, and before a connection's `bind`."""

    # Interfaces and routes.

    def default_gateway(self) -> str | None:
        return None

    def route_mtu(self, connected: socket.socket) -> int | None:
        """May raise OSError."""
        return None

    def has_carrier(self, interface: str) -> bool:
        return True

    async def watch_routes(self, changed: Callable[[], object]) -> None:
        """Calls `changed` whenever an address or a route may have changed."""
        import trio

        while True:
            await trio.sleep(ROUTE_POLL_S)
            changed()


def try_option(sock: socket.socket, level: int, option: int, value: int) -> bool:
    with suppress(OSError):
        sock.setsockopt(level, option, value)
        return True
    return False
