"""How far an IP address reaches, and whose word may send a node there."""

from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv6Address, ip_address, ip_network

from peers import nat64
from peers.stun.attributes import pack_ip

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
# Reserved, as Python sees it, but in use for a network's own NAT64 (RFC 8215).
_LOCAL_NAT64 = ip_network("64:ff9b:1::/48")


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
        if inner := nat64.extract(nat64.WELL_KNOWN_PREFIX, ip):
            return Scope.PUBLIC if scope_of(inner) is Scope.PUBLIC else Scope.UNUSABLE
        if address in _LOCAL_NAT64:
            return Scope.PUBLIC
    if address.is_loopback:
        return Scope.LOOPBACK
    if address.is_unspecified or address.is_multicast or address.is_reserved:
        return Scope.UNUSABLE
    return Scope.PRIVATE if any(address in block for block in _PRIVATE) else Scope.PUBLIC


def is_private(ip: str) -> bool:
    return scope_of(ip) is not Scope.PUBLIC


def site_key(ip: str) -> str | bytes:
    """The same for all hosts of a LAN: they share one public IPv4 address, or one IPv6 /64."""
    return pack_ip(ip)[:8] if ":" in ip else ip


@lru_cache(maxsize=16384)
def voting_site(ip: str) -> str:
    """What has one vote. Whoever has one public IPv6 address has a whole /64; a LAN's hosts vote singly."""
    if ":" not in ip or scope_of(ip) is not Scope.PUBLIC or ip_address(ip) in _LOCAL_NAT64:
        return ip
    return nat64.extract(nat64.WELL_KNOWN_PREFIX, ip) or str(IPv6Address(pack_ip(ip)[:8] + bytes(8)))


def may_aim(ip: str, teller_ips: Iterable[str], own_ips: Iterable[str]) -> bool:
    """Whether a peer that is reached at `teller_ips` may have this node send to `ip`.

    A peer's word counts for no place nearer to the node than the peer is. So only a peer on the node's own
    machine may name its loopback, and only one on a private network may name its LAN. The node's own public
    addresses and their /64s are LAN too, since a packet from inside passes no firewall on the way to them.
    """
    own_sites = {site_key(each) for each in own_ips}

    def distance(to: str) -> Scope:
        return min(scope_of(to), Scope.PRIVATE) if site_key(to) in own_sites else scope_of(to)

    return distance(ip) >= max(Scope.LOOPBACK, min(map(distance, teller_ips), default=Scope.PUBLIC))
