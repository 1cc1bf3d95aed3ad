"""How two peers with one IP address each stand in for a two-address STUN server (RFC 5780 §2.3)."""

from attrs import field, frozen
from attrs.validators import and_, ge, le, max_len, min_len

from peers.wire.codec import NodeId, wire
from planner.address import Address, Family

MAX_AVOIDED = 8
MAX_COPIES = 32
MAX_REFLECTED_BYTES = 2048  # a reply with a full Ethernet frame of PADDING


@wire("nat.ask-pair")
@frozen
class AskPair:
    """To a helper: find a partner, other than these. The reply is Pairing."""

    family: Family
    avoid: tuple[NodeId, ...] = field(default=(), validator=max_len(MAX_AVOIDED))
    # Where the asker reaches the helper. Its second port must be on that one of its IP addresses.
    at: Address | None = None


@wire("nat.pairing")
@frozen
class Pairing:
    """The three endpoints besides the helper's main port. Any may be missing."""

    second: Address | None = None
    partner: NodeId | None = None
    partner_main: Address | None = None
    partner_second: Address | None = None
    # Where the helper sees the partner, which may answer nobody else there.
    partner_seen: Address | None = None


@wire("nat.ask-ports")
@frozen
class AskPorts:
    """From a helper to a possible partner. The reply is Ports."""

    family: Family


@wire("nat.ports")
@frozen
class Ports:
    # Given only by a member that strangers can reach there.
    main: Address | None = None
    second: Address | None = None
    # Behind a NAT, the second address lasts only as long as an idle binding.
    translated: bool = False


@wire("nat.knock")
@frozen
class Knock:
    """To a helper: send Binding responses to a socket of mine. The reply is Knocked."""

    to: Address
    transaction: bytes = field(validator=and_(min_len(12), max_len(12)))
    copies: int = field(validator=[ge(1), le(MAX_COPIES)])
    # From the helper's second port, from that partner's second port, or both.
    own: bool = False
    partner: NodeId | None = None
    # As in AskPair.
    at: Address | None = None


@wire("nat.knocked")
@frozen
class Knocked:
    """Who has started to send."""

    own: bool = False
    partner: bool = False


@wire("nat.reflect")
@frozen
class Reflect:
    """From a supernode to its partner: send this Binding response for me. The reply is Ok."""

    to: Address
    datagram: bytes = field(validator=max_len(MAX_REFLECTED_BYTES))
    copies: int = field(default=1, validator=[ge(1), le(MAX_COPIES)])
    from_main: bool = False


@wire("nat.ask-again")
@frozen
class AskAgain:
    """From a helper that had no partner to offer, and may have one now. The reply is Ok."""
