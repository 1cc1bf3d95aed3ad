"""Messages with which members find the supernodes that serve them best."""

from attrs import field, frozen
from attrs.validators import ge, gt

from peers.record import Contact
from peers.wire.codec import wire


@wire("service-probe")
@frozen
class ServiceProbe:
    """To a supernode: how much room has it?"""


@wire("service-report")
@frozen
class ServiceReport:
    # How much more it would relay.
    spare_bytes_per_s: int = field(validator=ge(0))
    busy: bool = False
    # It would refuse another client, or soon ask one to move.
    crowded: bool = False


@wire("relay-busy")
@frozen
class RelayBusy:
    """From a supernode: send no more than this through it, for so long."""

    bytes_per_s: int = field(validator=ge(0))
    seconds: float = field(validator=gt(0))


@wire("link-to")
@frozen
class LinkTo:
    """To the other end of a relayed pair: open a link to this supernode, so that it can relay for us."""

    supernode: Contact


@wire("dismiss")
@frozen
class Dismiss:
    """To a client that has another home: its place here has gone to a member that had none."""
