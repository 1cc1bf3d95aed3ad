"""Windows."""

import errno
import io
import msvcrt
import os
import signal
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import pywintypes
import win32api
import win32con
import win32file
import win32security
import winerror

from overlay_agent.system.operating_system import OperatingSystem, try_option

if TYPE_CHECKING:
    from _win32typing import PySECURITY_ATTRIBUTES, PySECURITY_DESCRIPTOR

assert sys.platform == "win32" or not TYPE_CHECKING

# From <ws2ipdef.h> and <mswsock.h>.
_IP_DONTFRAGMENT, _IP_MTU = 14, 73
_IPV6_DONTFRAG, _IPV6_MTU = 14, 72
_SIO_UDP_CONNRESET, _SIO_UDP_NETRESET = 0x9800000C, 0x9800000F
# From <ipmib.h>: of a MIB_IPFORWARDROW, the next hop and the route's type.
_FORWARD_ROW = struct.Struct("=12x4s4xI32x")
_MIB_IPROUTE_TYPE_INDIRECT = 4
# The system and administrators count as root does elsewhere: they can take any file anyway.
_PRIVILEGED = ("S-1-5-18", "S-1-5-32-544")
# A lock also bars reading the bytes that it covers, so it lies far past the file's text.
_LOCKED_BYTE = 2**30
# A virus scanner or an indexer opens each new file for a moment, and an open file cannot be replaced.
_REPLACE_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


class Windows(OperatingSystem):
    longest_wait_s = 0.2
    most_pool_processes = 61  # the limit of ProcessPoolExecutor

    def make_private_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), _as_os_error(folder):
                win32file.CreateDirectoryW(str(folder), _private_attributes(inherited=True))
            folder.mkdir(exist_ok=True)  # raises if what is there is no folder

    def is_private_folder(self, folder: Path) -> bool:
        return self.is_private(folder)

    def close_folder(self, folder: Path) -> None:
        # Any user may pass through a folder here, so this call passes the list on to the files in it.
        what = win32security.DACL_SECURITY_INFORMATION | win32security.PROTECTED_DACL_SECURITY_INFORMATION
        entries = _private(inherited=True).GetSecurityDescriptorDacl()
        with _as_os_error(folder):
            win32security.SetNamedSecurityInfo(
                str(folder), win32security.SE_FILE_OBJECT, what, None, None, entries, None
            )

    def make_open_file_private(self, descriptor: int) -> None:
        # A shell opens the file without the right to change its access list, so this goes by its name.
        with _as_os_error(Path()):
            file = Path(win32file.GetFinalPathNameByHandle(msvcrt.get_osfhandle(descriptor), 0))
        if not self.is_private(file):
            self.make_private(file)

    def create_private(self, file: Path) -> int:
        access, sharing = win32con.GENERIC_WRITE, win32con.FILE_SHARE_READ
        with _as_os_error(file):
            handle = win32file.CreateFile(
                str(file), access, sharing, _private_attributes(), win32con.CREATE_NEW, 0, None
            )
        return msvcrt.open_osfhandle(int(handle.Detach()), os.O_WRONLY | os.O_NOINHERIT)

    def is_private(self, file: Path) -> bool:
        with _as_os_error(file):
            descriptor = win32security.GetFileSecurity(str(file), win32security.DACL_SECURITY_INFORMATION)
        if (entries := descriptor.GetSecurityDescriptorDacl()) is None:
            return False  # as on FAT, where anyone may do anything
        return all(
            entry[0][0] == win32security.ACCESS_DENIED_ACE_TYPE
            or win32security.ConvertSidToStringSid(entry[-1]) in (_own_user(), *_PRIVILEGED)
            for entry in map(entries.GetAce, range(entries.GetAceCount()))
        )

    def make_private(self, file: Path) -> None:
        with _as_os_error(file):
            win32security.SetFileSecurity(str(file), win32security.DACL_SECURITY_INFORMATION, _private())

    def try_lock(self, descriptor: int) -> bool:
        try:
            win32file.LockFile(msvcrt.get_osfhandle(descriptor), _LOCKED_BYTE, 0, 1, 0)
        except pywintypes.error as error:
            if error.winerror != winerror.ERROR_LOCK_VIOLATION:
                raise OSError(None, error.strerror, None, error.winerror) from None
            return False
        return True

    def flush(self, descriptor: int) -> None:
        os.fsync(descriptor)

    def replace(self, draft: Path, file: Path) -> None:
        for pause in _REPLACE_PAUSES_S:
            with suppress(PermissionError):
                return _move(draft, file)
            time.sleep(pause)
        _move(draft, file)

    def stop_signals(self) -> list[int]:
        return [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]

    def raise_open_file_limit(self) -> None:
        """Sockets have none."""

    def prepare_standard_streams(self) -> None:
        """A file or a pipe would get the legacy code page, which cannot spell most names and messages."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and not os.environ.get("PYTHONIOENCODING"):
                stream.reconfigure(encoding="utf-8", errors=stream.errors)

    def shut_down_writing(self, descriptor: int) -> None:
        """A descriptor is never a socket here."""

    def is_broken_pipe(self, error: OSError) -> bool:
        """The C library has no better number for a write to a pipe whose reader has gone."""
        from_a_write = error.filename is None and error.winerror is None
        return super().is_broken_pipe(error) or (error.errno == errno.EINVAL and from_a_write)

    def prepare_udp(self, sock: socket.socket, buffer_bytes: int) -> None:
        """Left on, these make a read fail for each "port unreachable" and "TTL expired" that a punch draws.

        Python's own `ioctl` takes neither.
        """
        from ctypes import byref, c_size_t, c_ulong, sizeof, windll

        super().prepare_udp(sock, buffer_bytes)
        handle, off, returned = c_size_t(sock.fileno()), c_ulong(0), c_ulong()
        for code in map(c_ulong, (_SIO_UDP_CONNRESET, _SIO_UDP_NETRESET)):
            windll.ws2_32.WSAIoctl(
                handle, code, byref(off), sizeof(off), None, 0, byref(returned), None, None
            )
        self.set_dont_fragment(sock, False)

    def set_dont_fragment(self, sock: socket.socket, on: bool) -> bool:
        if sock.family == socket.AF_INET6:
            return try_option(sock, socket.IPPROTO_IPV6, _IPV6_DONTFRAG, on)
        return try_option(sock, socket.IPPROTO_IP, _IP_DONTFRAGMENT, on)

    def prepare_tcp(self, sock: socket.socket, shared: bool) -> None:
        """Both the first socket and the later ones need the option. It also lets a stranger take the port."""
        if shared:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)

    def guard_tcp_port(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)

    def share_tcp_port(self, sock: socket.socket) -> None:
        """Only `prepare_tcp` can."""

    def default_gateway(self) -> str | None:
        from ctypes import create_string_buffer, windll

        row = create_string_buffer(_FORWARD_ROW.size)
        if windll.iphlpapi.GetBestRoute(0, 0, row):  # the route to 0.0.0.0, from any address
            return None
        next_hop, kind = _FORWARD_ROW.unpack(row.raw)
        return socket.inet_ntoa(next_hop) if kind == _MIB_IPROUTE_TYPE_INDIRECT and any(next_hop) else None

    def route_mtu(self, connected: socket.socket) -> int | None:
        if connected.family == socket.AF_INET6:
            return connected.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
        return connected.getsockopt(socket.IPPROTO_IP, _IP_MTU)


@contextmanager
def _as_os_error(file: Path) -> Iterator[None]:
    try:
        yield
    except pywintypes.error as error:
        raise OSError(None, error.strerror.rstrip("."), str(file), error.winerror) from None


def _move(draft: Path, file: Path) -> None:
    """A folder cannot be flushed here, so the move itself has to wait for the disk."""
    flags = win32file.MOVEFILE_REPLACE_EXISTING | win32file.MOVEFILE_WRITE_THROUGH
    with _as_os_error(file):
        win32file.MoveFileExW(str(draft), str(file), flags)


@cache
def _own_user() -> str:
    token = win32security.OpenProcessToken(win32api.GetCurrentProcess(), win32con.TOKEN_QUERY)
    user, _ = win32security.GetTokenInformation(token, win32security.TokenUser)
    return win32security.ConvertSidToStringSid(user)


def _private(inherited: bool = False) -> "PySECURITY_DESCRIPTOR":
    """Names the user, and not the file's owner, which for an elevated process is the administrators."""
    entries = "".join(f"(A;{'OICI' * inherited};FA;;;{each})" for each in (_own_user(), *_PRIVILEGED))
    # P: nothing comes down from the folder above.
    return win32security.ConvertStringSecurityDescriptorToSecurityDescriptor(
        f"D:P{entries}", win32security.SDDL_REVISION_1
    )


def _private_attributes(inherited: bool = False) -> "PySECURITY_ATTRIBUTES":
    attributes = win32security.SECURITY_ATTRIBUTES()
    attributes.SECURITY_DESCRIPTOR = _private(inherited)
    attributes.bInheritHandle = False
    return attributes
