"""The real machine's addresses and routes."""

import socket
from contextlib import suppress

from overlay_agent.base.host import FAR_AWAY
from overlay_agent.system.native import NATIVE
from planner.scope import Scope, scope_of


def _udp_socket(ip: str) -> socket.socket:
    return socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET, socket.SOCK_DGRAM)


def source_ip(towards: str) -> str | None:
    with suppress(OSError), _udp_socket(towards) as probe:
        probe.connect((towards, 9))  # only asks the routing table: nothing is sent
        return str(probe.getsockname()[0])
    return None


def route_mtu(towards: str) -> int | None:
    with suppress(OSError), _udp_socket(towards) as probe:
        probe.connect((towards, 9))
        return NATIVE.route_mtu(probe)
    return None


def live_ips() -> list[str]:
    import ifaddr

    ips = dict.fromkeys(
        entry.ip if isinstance(entry.ip, str) else entry.ip[0]
        for adapter in ifaddr.get_adapters()
        if NATIVE.has_carrier(adapter.name)
        for entry in adapter.ips
    )
    usable = [ip for ip in ips if scope_of(ip) > Scope.LOOPBACK and not ip.startswith("fe80:")]
    outward = [source_ip(ip) for ip in FAR_AWAY.values()]
    return sorted(filter(_can_bind, usable), key=lambda ip: ip not in outward)


def _can_bind(ip: str) -> bool:
    """No system binds an IPv6 address that is still tentative, or that was found to be a duplicate."""
    with suppress(OSError), _udp_socket(ip) as probe:
        probe.bind((ip, 0))
        return True
    return False
