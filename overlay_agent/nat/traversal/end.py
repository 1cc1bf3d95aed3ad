"""What the rounds need from whoever runs them: a node, or `punch` on its own."""

from collections.abc import Sequence
from typing import Protocol

import trio
from attrs import frozen

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.path import Carrier
from overlay_agent.nat.traversal.budget import PunchBudget, SocketPool
from peers.bounded import TokenBucket
from peers.round_trip import Deadline, RoundTrip
from peers.wire.traversal import RoundFailed, Turn, TurnDone
from planner.address import Address, Family


@frozen
class Reflector:
    """A STUN server, or a member that answers as one."""

    address: Address
    round_trip: RoundTrip


class OwnNat(Protocol):
    """What this side knows of its own place."""

    @property
    def priming_ttl(self) -> int: ...

    @property
    def max_sockets(self) -> int: ...

    def keep_ttl(self, ttl: int) -> None:
        """This TTL was shown to pass its NATs."""

    def advertised(self, family: Family) -> list[Address]: ...

    def local(self, family: Family) -> list[Address]: ...

    def presumed(self, family: Family) -> Address | None:
        """A guess at its mapped address, where nobody outside can be asked."""

    def reflector(self, family: Family) -> Reflector:
        """Raises SetbackError if there is none."""

    def try_next_reflector(self) -> None: ...


class Probing(Protocol):
    """Authenticated probes to one peer. It answers the peer's, and tells the round with `Punch.heard`."""

    def main(self, family: Family) -> Carrier: ...

    def may_contact(self, address: Address) -> bool: ...

    def adopt(self, socket: UdpSocket) -> None:
        """Listens for the peer's probes there."""

    def probe(self, carrier: Carrier, target: Address, ttl: int | None = None) -> None: ...

    def release(self, socket: UdpSocket, *, heard: bool, held: Address | None) -> None:
        """Takes a socket that a round is done with. While it carries a path, `held` needs keep-alives too."""


class Counterpart(Protocol):
    """The peer, by way of the signalling."""

    @property
    def round_trip(self) -> RoundTrip: ...

    @property
    def witnessed(self) -> Sequence[str]:
        """The IP addresses that are vouched to be the peer's. Only they may get a burst."""

    async def witness(self) -> None:
        """Finds those out, if need be. Raises SetbackError."""

    async def ask(self, message: Turn | RoundFailed, deadline: Deadline) -> TurnDone:
        """Raises SetbackError."""


@frozen(kw_only=True)
class PunchEnd:
    """This side of the rounds with one peer."""

    host: Host
    own: OwnNat
    probing: Probing
    peer: Counterpart
    sockets: SocketPool
    budget: PunchBudget
    # For single packets to addresses that rest on the peer's word alone.
    knocks: TokenBucket
    # Held while a port is reserved. This side's other new mappings wait for it.
    mapping_lock: trio.Lock


def knock_allowance() -> TokenBucket:
    """Three attempts' worth, then one a second."""
    return TokenBucket(rate=1, burst=128)
