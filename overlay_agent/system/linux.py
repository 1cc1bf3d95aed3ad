"""Linux. Its UDP socket needs Trio, and so stands apart in `udp_linux`."""

import fcntl
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from overlay_agent.system.operating_system import UnixUser, try_option

assert sys.platform == "linux" or not TYPE_CHECKING

from overlay_agent.system.posix import Posix, look_up_account  # noqa: E402

# From <linux/in.h>, <linux/in6.h> and <asm/socket.h>. Python 3.11 exports few of them.
_IP_MTU_DISCOVER, _IP_MTU = 10, 14
_IPV6_MTU_DISCOVER, _IPV6_MTU, _IPV6_DONTFRAG = 23, 24, 62
_PMTUDISC_WANT, _PMTUDISC_PROBE, _PMTUDISC_OMIT = 1, 3, 5
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_PEERGROUPS = 32, 33, 59
_UCRED = struct.Struct("3I")  # process, user, group
_MAX_GROUPS = 256  # Python's getsockopt takes 1,024 bytes at most
# From <linux/rtnetlink.h>: links, and the addresses and routes of both families.
_NETLINK_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
# From <linux/sockios.h> and <linux/if.h>.
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40
_INTERFACE_REQUEST = struct.Struct("16sH22x")


class Linux(Posix):
    def account_number(self, name: str, is_group: bool) -> int:
        return look_up_account(name, is_group)

    def peer_credentials(self, unix: Callable[[int, int, int], bytes]) -> UnixUser:
        _, user, *groups = _UCRED.unpack(unix(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size))
        with suppress(OSError):
            groups += memoryview(unix(socket.SOL_SOCKET, _SO_PEERGROUPS, 4 * _MAX_GROUPS)).cast("I")
        return UnixUser(user, tuple(groups))

    def prepare_udp(self, sock: socket.socket, buffer_bytes: int) -> None:
        super().prepare_udp(sock, buffer_bytes)
        # A privileged process may pass net.core.rmem_max, which is a mere 208 kB by default.
        for option in (_SO_RCVBUFFORCE, _SO_SNDBUFFORCE):
            try_option(sock, socket.SOL_SOCKET, option, buffer_bytes)
        self.set_dont_fragment(sock, False)

    def set_dont_fragment(self, sock: socket.socket, on: bool) -> bool:
        """PROBE sets DF and ignores the kernel's remembered MTU, which may be stale.

        OMIT clears DF as DONT would, but still lets through the ICMP answer to a probe sent a moment before.
        """
        if sock.family == socket.AF_INET6:
            level, mode = socket.IPPROTO_IPV6, _PMTUDISC_PROBE if on else _PMTUDISC_WANT
            return try_option(sock, level, _IPV6_MTU_DISCOVER, mode) and try_option(
                sock, level, _IPV6_DONTFRAG, on
            )
        return try_option(
            sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE if on else _PMTUDISC_OMIT
        )

    def default_gateway(self) -> str | None:
        try:
            rows = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
        except OSError:
            return None
        # Columns: interface, destination, gateway, flags, references, use, metric, mask.
        gateways = [
            (int(row[6]), int(row[2], 16)) for row in rows if row[1] == row[7] == "00000000" != row[2]
        ]
        return socket.inet_ntoa(struct.pack("=I", min(gateways)[1])) if gateways else None

    def route_mtu(self, connected: socket.socket) -> int | None:
        if connected.family == socket.AF_INET6:
            return connected.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
        return connected.getsockopt(socket.IPPROTO_IP, _IP_MTU)

    def has_carrier(self, interface: str) -> bool:
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
            answer = fcntl.ioctl(asker, _SIOCGIFFLAGS, _INTERFACE_REQUEST.pack(interface.encode(), 0))
            return bool(_INTERFACE_REQUEST.unpack(answer)[1] & _IFF_RUNNING)
        return True

    async def watch_routes(self, changed: Callable[[], object]) -> None:
        import trio

        with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
            netlink.setblocking(False)
            netlink.bind((0, _NETLINK_GROUPS))
            while True:
                # At first for what happened before the socket was bound.
                changed()
                await trio.lowlevel.wait_readable(netlink)
                # The listener reads the whole state anew, so neither the text nor an overflow matters.
                with suppress(OSError):
                    while netlink.recv(1):
                        pass
        await super().watch_routes(changed)  # a sandbox may forbid netlink
