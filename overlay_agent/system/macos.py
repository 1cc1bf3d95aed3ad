"""macOS, written from Apple's manual pages and headers. It has not been run there."""

import errno
import fcntl
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from overlay_agent.system.operating_system import UnixUser, try_option

assert sys.platform == "darwin" or not TYPE_CHECKING

from overlay_agent.system.posix import Posix, look_up_account  # noqa: E402

_F_FULLFSYNC = 51  # <sys/fcntl.h>
_CANNOT_FULLFSYNC = (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL)
# From <netinet/in.h> and <netinet6/in6.h>. The first came with macOS 11.
_IP_DONTFRAG, _IPV6_DONTFRAG = 28, 62
# From <sys/un.h> and <sys/ucred.h>.
_SOL_LOCAL, _LOCAL_PEERCRED, _XUCRED_VERSION = 0, 1, 0
_XUCRED = struct.Struct("=IIh2x16I")  # version, user, number of groups, groups
# From <sys/socket.h> and <net/route.h>.
_RTF_UP, _RTF_GATEWAY, _RTF_IFSCOPE = 0x1, 0x2, 0x1000000
_RTA_DST, _RTA_GATEWAY, _RTA_NETMASK = 0x1, 0x2, 0x4
_CTL_NET, _PF_ROUTE, _AF_INET, _NET_RT_FLAGS = 4, 17, 2, 2
_RT_MSGHDR = struct.Struct("=H6xii76x")  # length, flags, which addresses follow
_IP_IN_SOCKADDR = slice(4, 8)
_ROOM_FOR_NEW_ROUTES = 4096  # bytes; the table may grow between asking for its size and reading it


class MacOs(Posix):
    most_open_files = 10240  # OPEN_MAX: setrlimit(2) may refuse more, which would leave the default of 256

    def flush(self, descriptor: int) -> None:
        """fsync(2) leaves the data in the drive's cache. It is still the best that an SMB share offers."""
        try:
            fcntl.fcntl(descriptor, _F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _CANNOT_FULLFSYNC:
                raise
            super().flush(descriptor)

    def account_number(self, name: str, is_group: bool) -> int:
        return look_up_account(name, is_group)

    def peer_credentials(self, unix: Callable[[int, int, int], bytes]) -> UnixUser:
        version, user, count, *groups = _XUCRED.unpack(unix(_SOL_LOCAL, _LOCAL_PEERCRED, _XUCRED.size))
        if version != _XUCRED_VERSION:
            raise OSError(errno.EINVAL, f"The kernel's credentials are of the unknown version {version}")
        return UnixUser(user, tuple(groups[:count]))

    def set_dont_fragment(self, sock: socket.socket, on: bool) -> bool:
        if sock.family == socket.AF_INET6:
            return try_option(sock, socket.IPPROTO_IPV6, _IPV6_DONTFRAG, on)
        return try_option(sock, socket.IPPROTO_IP, _IP_DONTFRAG, on)

    def default_gateway(self) -> str | None:
        """Each interface may have a default route that is scoped to it. The one with no scope is in use."""
        all_three = _RTA_DST | _RTA_GATEWAY | _RTA_NETMASK
        for flags, present, addresses in _routes(_routes_through_gateways()):
            if flags & (_RTF_UP | _RTF_IFSCOPE) == _RTF_UP and present & all_three == all_three:
                destination, gateway, mask = addresses[:3]
                # A VPN's route to 0.0.0.0/1 has the same destination. A mask ends at its last set byte.
                is_default = not any(destination[_IP_IN_SOCKADDR] + mask[_IP_IN_SOCKADDR])
                if is_default and gateway[1:2] == bytes([_AF_INET]):
                    return socket.inet_ntoa(gateway[_IP_IN_SOCKADDR])
        return None


def _routes_through_gateways() -> bytes:
    import ctypes

    sysctl = ctypes.CDLL(None).sysctl
    name = (ctypes.c_int * 6)(_CTL_NET, _PF_ROUTE, 0, _AF_INET, _NET_RT_FLAGS, _RTF_GATEWAY)
    size, nothing_new = ctypes.c_size_t(), (None, ctypes.c_size_t())
    if sysctl(name, len(name), None, ctypes.byref(size), *nothing_new):
        return b""
    size.value += _ROOM_FOR_NEW_ROUTES
    table = ctypes.create_string_buffer(size.value)
    return (
        b"" if sysctl(name, len(name), table, ctypes.byref(size), *nothing_new) else table.raw[: size.value]
    )


def _routes(table: bytes) -> Iterator[tuple[int, int, list[bytes]]]:
    """As route(4) lays them out: a header, then each address with its length first, padded to four bytes."""
    start = 0
    while start + _RT_MSGHDR.size <= len(table):
        length, flags, present = _RT_MSGHDR.unpack_from(table, start)
        rest, addresses = table[start + _RT_MSGHDR.size : start + length], []
        while rest:
            addresses.append(rest[: rest[0]])
            rest = rest[max(4, (rest[0] + 3) // 4 * 4) :]
        if len(addresses) >= present.bit_count():
            yield flags, present, addresses
        start += max(length, _RT_MSGHDR.size)
