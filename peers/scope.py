"""Whose word may send a node to an IP address, and which addresses share a vote."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv6Address, ip_address

from peers import nat64
from peers.stun.attributes import pack_ip
from planner.scope import LOCAL_NAT64, Scope, scope_of, site_key


@lru_cache(maxsize=16384)
def voting_site(ip: str) -> str:
    """What has one vote. Whoever has one public IPv6 address has a whole /64; a LAN's hosts vote singly."""
    if ":" not in ip or scope_of(ip) is not Scope.PUBLIC or ip_address(ip) in LOCAL_NAT64:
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
