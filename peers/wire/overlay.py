"""Messages that hold the overlay together: homes, routing tables and records."""

from attrs import field, frozen
from attrs.validators import max_len

from peers.record import Contact
from peers.wire.codec import NodeId, wire
from planner.address import Address

# Several times the longest route among a million supernodes.
MAX_HOPS = 24


@frozen
class Keyed:
    """A request that supernodes pass on until it reaches the one nearest to `key`."""

    key: NodeId
    hops: int = field(default=0, kw_only=True)
    # Never passed to this node: it is the one that asks.
    origin: NodeId | None = field(default=None, kw_only=True)


@wire("attach")
@frozen
class Attach:
    # Our path MTU signal, which the draft's §6.2 puts in TURN's Allocate.
    pmtud: bool = False
    # The client has a home already.
    spare: bool = False


@wire("detach")
@frozen
class Detach:
    pass


@wire("move")
@frozen
class Move:
    """To a client: find another home if you can, among these for instance."""

    others: tuple[Contact, ...] = field(default=(), validator=max_len(16))


@wire("introduce")
@frozen
class Introduce:
    supernode: Contact


@frozen
class SeenMember:
    """A member, the supernode that reaches it, and the IP address at which it was seen."""

    id: NodeId
    home: NodeId
    seen: Address


@wire("survey")
@frozen
class Survey(Keyed):
    # How many contacts from each of the key's buckets, and how many members.
    contacts: int = 0
    members: int = 0
    # Only contacts that take TCP.
    tcp: bool = False


@wire("surveyed")
@frozen
class Surveyed:
    supernode: Contact
    clients: int
    contacts: tuple[Contact, ...] = field(default=(), validator=max_len(128))
    members: tuple[SeenMember, ...] = field(default=(), validator=max_len(256))


@wire("publish")
@frozen
class Publish(Keyed):
    record: bytes


@wire("keep")
@frozen
class Keep:
    """From one supernode to another: hold a copy for this long."""

    key: NodeId
    record: bytes
    seconds: float


@wire("lookup")
@frozen
class Lookup(Keyed):
    # When set: every id that starts with these hex digits.
    prefix: str = ""
    # Answer from your own store, without passing this on.
    here: bool = False


@wire("found")
@frozen
class Found:
    records: tuple[bytes, ...] = field(default=(), validator=max_len(8))
    # The supernode has restarted, and members are still coming back: that it has no record proves nothing.
    refilling: bool = False


@wire("witness")
@frozen
class Witness(Keyed):
    """To the supernode `key`: where do you see this peer?"""

    peer: NodeId


@wire("witnessed")
@frozen
class Witnessed:
    seen: tuple[Address, ...] = field(default=(), validator=max_len(8))


@wire("secret-changed")
@frozen
class SecretChanged:
    """To a peer whose sessions were all made with an older secret. The secret itself is never sent."""

    epoch: int
