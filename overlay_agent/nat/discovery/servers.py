"""What discovery is run against: a dedicated server, or two peers that stand in for one."""

from ipaddress import ip_address, ip_network
from typing import Protocol

from attrs import evolve, frozen

from peers.stun import Change
from planner.address import Address, Family
from planner.scope import scope_of

NO_OTHER_ADDRESS = "names no second address (OTHER-ADDRESS)"
# The addresses that a carrier's NAT gives one host are taken to lie within such a block.
POOL_PREFIX = {Family.IPV4: 16, Family.IPV6: 48}


def could_share_a_pool(ip: str, other: str) -> bool:
    return ip == other or ip_address(ip) in ip_network((other, POOL_PREFIX[Family.of(other)]), strict=False)


class HelperPair(Protocol):
    """Peers take their orders over the overlay, and acknowledge them, in place of CHANGE-REQUEST."""

    async def knock(self, to: Address, transaction: bytes, copies: int, origins: Change) -> Change:
        """Has replies sent from the first peer's second port (PORT) and from its partner (IP).

        Returns the origins that have started to send.
        """


@frozen(kw_only=True)
class Server:
    """The four endpoints of RFC 5780 §6.1. A dedicated server names them in its first reply."""

    primary: Address
    other_port: Address | None = None
    other_ip: Address | None = None
    other_both: Address | None = None
    pair: HelperPair | None = None
    # An address of the pair's partner that need not answer.
    partner_seen: Address | None = None
    # Why there is no second address, as the end of a sentence about the server.
    lacks: str = ""

    def __str__(self) -> str:
        return str(self.primary)

    def witness(self, endpoint: Address) -> str:
        """Who answers there. Two peers can disagree; one server cannot."""
        return endpoint.ip if self.pair else str(self.primary)

    def with_other_address(self, other: Address | None) -> "Server":
        first = self.primary
        if other is None:
            return evolve(self, lacks=NO_OTHER_ADDRESS)
        if other.ip == first.ip:
            return evolve(self, lacks=f"names {other} as its second address, which is the same IP address")
        # A server must not be able to aim us into our own network, or off loopback.
        if other.family is not first.family or scope_of(other.ip) is not scope_of(first.ip) or not other.port:
            return evolve(self, lacks=f"names {other} as its second address, which is not on its network")
        if other.port == first.port:
            return evolve(self, other_both=other)
        return evolve(
            self,
            other_port=Address(first.ip, other.port),
            other_ip=Address(other.ip, first.port),
            other_both=other,
        )

    @property
    def probe_plan(self) -> tuple[tuple[Address, ...], ...]:
        """Where one socket sends, to show the mapping: Takeda's Table 7.1, less one try that adds nothing.

        Of each row, the first that answers is enough. Changed replies come from `other_both`, so a dedicated
        server is tried there first; a peer's main port is the likelier to be open.
        """
        other_address = (self.other_ip, self.other_both) if self.pair else (self.other_both, self.other_ip)
        rows = ((self.primary,), (self.other_port,), other_address)
        return tuple(tuple(endpoint for endpoint in row if endpoint) for row in rows if any(row))
