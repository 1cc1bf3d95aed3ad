"""IPv4 addresses inside IPv6 ones, as a NAT64 gateway wants them (RFC 6052)."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, IPv6Network

from planner.scope import WELL_KNOWN_NAT64

WELL_KNOWN_PREFIX = WELL_KNOWN_NAT64
# RFC 7050: this name has only these two addresses, so an IPv6 one in the answer was made by DNS64.
DISCOVERY_NAME = "ipv4only.arpa"
DISCOVERY_IPS = ("192.0.0.170", "192.0.0.171")
# Stands for a machine that has only IPv6. RFC 7335 sets 192.0.0.0/29 aside for that, and it is never sent.
TRANSLATED_IP = "192.0.0.6"
_PREFIX_LENGTHS = (96, 64, 56, 48, 40, 32)
_RESERVED_BYTE = 8


def _places(prefix: IPv6Network) -> list[int]:
    """Which bytes hold the IPv4 address."""
    return [index for index in range(prefix.prefixlen // 8, 16) if index != _RESERVED_BYTE][:4]


@lru_cache(maxsize=1024)
def embed(prefix: IPv6Network, ipv4: str) -> str:
    packed = bytearray(prefix.network_address.packed)
    for index, byte in zip(_places(prefix), IPv4Address(ipv4).packed, strict=True):
        packed[index] = byte
    return str(IPv6Address(bytes(packed)))


@lru_cache(maxsize=1024)
def extract(prefix: IPv6Network, ipv6: str) -> str | None:
    address = IPv6Address(ipv6)
    if address not in prefix:
        return None
    return str(IPv4Address(bytes(address.packed[index] for index in _places(prefix))))


def prefix_from(answers: Iterable[str]) -> IPv6Network | None:
    """The network's prefix, from the addresses that its resolver gave for DISCOVERY_NAME."""
    for ip in answers:
        for length in _PREFIX_LENGTHS if ":" in ip else ():
            prefix = IPv6Network((ip, length), strict=False)
            if extract(prefix, ip) in DISCOVERY_IPS:
                return prefix
    return None
