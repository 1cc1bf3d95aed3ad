"""What Linux, macOS and the other Unix systems have in common."""

import os
import signal
import socket
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from overlay_agent.system.operating_system import OperatingSystem
from overlay_agent.system.paths import OWNER_ONLY
from planner.errors import InputError

assert sys.platform != "win32" or not TYPE_CHECKING

_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_OTHERS_READ_OR_WRITE = _OTHERS & ~(stat.S_IXGRP | stat.S_IXOTH)


class Posix(OperatingSystem):
    unix_family = getattr(socket, "AF_UNIX", None)
    most_open_files = 65536

    def make_private_folder(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def is_private_folder(self, folder: Path) -> bool:
        return not folder.stat().st_mode & _OTHERS_READ_OR_WRITE

    def close_folder(self, folder: Path) -> None:
        folder.chmod(stat.S_IMODE(folder.stat().st_mode) & ~_OTHERS)

    def make_open_file_private(self, descriptor: int) -> None:
        if (mode := stat.S_IMODE(os.fstat(descriptor).st_mode)) & _OTHERS:
            os.fchmod(descriptor, mode & ~_OTHERS)

    def create_private(self, file: Path) -> int:
        return os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, OWNER_ONLY)

    def is_private(self, file: Path) -> bool:
        return not stat.S_IMODE(file.stat().st_mode) & ~OWNER_ONLY

    def make_private(self, file: Path) -> None:
        file.chmod(OWNER_ONLY)

    def try_lock(self, descriptor: int) -> bool:
        import fcntl

        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    def flush(self, descriptor: int) -> None:
        os.fsync(descriptor)

    def replace(self, draft: Path, file: Path) -> None:
        draft.replace(file)
        # The new name is durable only once the folder is.
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            self.flush(folder)
        finally:
            os.close(folder)

    def stop_signals(self) -> list[int]:
        """A closed terminal stops the node too, unless nohup said otherwise."""
        heeded = [] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else [signal.SIGHUP]
        return [signal.SIGINT, signal.SIGTERM, *heeded]

    def open_file_limit(self) -> int:
        import resource

        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return sys.maxsize if limit == resource.RLIM_INFINITY else limit

    def raise_open_file_limit(self) -> None:
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = self.most_open_files if hard == resource.RLIM_INFINITY else min(hard, self.most_open_files)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))

    def prepare_standard_streams(self) -> None:
        """The locale has already chosen their encoding."""

    def shut_down_writing(self, descriptor: int) -> None:
        copy = os.dup(descriptor)
        try:
            with socket.socket(fileno=copy) as output, suppress(OSError):
                output.shutdown(socket.SHUT_WR)
        except OSError:
            os.close(copy)

    def is_own_user_or_root(self, user: int) -> bool:
        return user in (0, os.geteuid())

    def prepare_tcp(self, sock: socket.socket, shared: bool) -> None:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)

    def guard_tcp_port(self, sock: socket.socket) -> None:
        """No other user can take a listener's port anyway."""

    def share_tcp_port(self, sock: socket.socket) -> None:
        if hasattr(socket, "SO_REUSEPORT"):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def look_up_account(name: str, is_group: bool) -> int:
    import grp
    import pwd

    if name.isascii() and name.isdecimal():
        return int(name[:20])
    try:
        return grp.getgrnam(name).gr_gid if is_group else pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        kind = "group" if is_group else "user"
        raise InputError(f"This machine has no {kind} {name!r:.60}; write USER or :GROUP.") from None
