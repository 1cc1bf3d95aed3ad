"""How far an IP address reaches."""

from enum import IntEnum
from functools import lru_cache
from ipaddress import ip_address, ip_network

# Not `is_private`: that takes in the documentation ranges and leaves out the carriers' 100.64/10.
_PRIVATE = [
    ip_network(block)
    for block in (
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "100.64.0.0/10",
        "169.254.0.0/16",
        "fe80::/10",
        "fc00::/7",
    )
]


class Scope(IntEnum):
    UNUSABLE = 0
    LOOPBACK = 1
    PRIVATE = 2
    PUBLIC = 3


@lru_cache(maxsize=16384)
def scope_of(ip: str) -> Scope:
    address = ip_address(ip)
    if address.is_loopback:
        return Scope.LOOPBACK
    if address.is_unspecified or address.is_multicast or address.is_reserved:
        return Scope.UNUSABLE
    return Scope.PRIVATE if any(address in block for block in _PRIVATE) else Scope.PUBLIC


def is_private(ip: str) -> bool:
    return scope_of(ip) is not Scope.PUBLIC
