"""How far an IP address reaches."""

from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address, ip_network

# Not `is_private`: that takes in the documentation ranges and leaves out the carriers' 100.64/10.
_PRIVATE = [
    ip_network(block)
    for block in (
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "100.64.0.0/10",
        "169.254.0.0/16",
        # DS-Lite and 464XLAT number the inside of a carrier's translator from here (RFC 7335).
        "192.0.0.0/24",
        "fe80::/10",
        "fc00::/7",
    )
]
WELL_KNOWN_NAT64 = IPv6Network("64:ff9b::/96")
# Reserved, as Python sees it, but in use for a network's own NAT64 (RFC 8215).
LOCAL_NAT64 = ip_network("64:ff9b:1::/48")


class Scope(IntEnum):
    UNUSABLE = 0
    LOOPBACK = 1
    PRIVATE = 2
    PUBLIC = 3


@lru_cache(maxsize=16384)
def scope_of(ip: str) -> Scope:
    address = ip_address(ip)
    if isinstance(address, IPv6Address):
        # Our IPv6 sockets take no IPv4, and Python's verdict on this form depends on its version.
        if address.ipv4_mapped:
            return Scope.UNUSABLE
        if address in WELL_KNOWN_NAT64:
            inner = str(IPv4Address(address.packed[-4:]))
            return Scope.PUBLIC if scope_of(inner) is Scope.PUBLIC else Scope.UNUSABLE
        if address in LOCAL_NAT64:
            return Scope.PUBLIC
    if address.is_loopback:
        return Scope.LOOPBACK
    if address.is_unspecified or address.is_multicast or address.is_reserved:
        return Scope.UNUSABLE
    return Scope.PRIVATE if any(address in block for block in _PRIVATE) else Scope.PUBLIC


def is_private(ip: str) -> bool:
    return scope_of(ip) is not Scope.PUBLIC


@lru_cache(maxsize=16384)
def site_key(ip: str) -> str | bytes:
    """The same for all hosts of a LAN: they share one public IPv4 address, or one IPv6 /64."""
    return IPv6Address(ip).packed[:8] if ":" in ip else ip
