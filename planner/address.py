"""Transport addresses as values."""

from enum import IntEnum
from typing import NamedTuple


class Family(IntEnum):
    IPV4 = 4
    IPV6 = 6

    @classmethod
    def of(cls, ip: str) -> "Family":
        return cls.IPV6 if ":" in ip else cls.IPV4

    @property
    def wildcard(self) -> str:
        return "::" if self is Family.IPV6 else "0.0.0.0"

    @property
    def header_bytes(self) -> int:
        """What the IP and UDP headers add to a datagram."""
        return 48 if self is Family.IPV6 else 28


# Looking a member up on its enum is slow, and each packet needs one.
_IPV4, _IPV6 = Family.IPV4, Family.IPV6


class Address(NamedTuple):
    """An IP address in canonical text form, and a port. A tuple, so that sockets take it as it is."""

    ip: str
    port: int

    @property
    def family(self) -> Family:
        return _IPV6 if ":" in self.ip else _IPV4

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"
