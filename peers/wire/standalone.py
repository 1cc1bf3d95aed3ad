"""What two programs say over their own signalling, beside the messages of a round, to punch with no node."""

from attrs import field, frozen
from attrs.validators import and_, ge, le, max_len, min_len

from peers.wire.codec import wire

NONCE_BYTES = 16


@wire("hole-hello")
@frozen
class HoleHello:
    """The two nonces make the key of the probes, and the side with the lower one leads."""

    nonce: bytes = field(validator=and_(min_len(NONCE_BYTES), max_len(NONCE_BYTES)))
    # The sender's wire version. Every version keeps this message, so that both sides can say why they stop.
    version: int = 1


@wire("hole-chosen")
@frozen
class HoleChosen:
    """The leader has had a reply. It names the two sockets by the numbers that their probes carry."""

    leader_socket: int = field(validator=[ge(0), le(0xFFFFFFFF)])
    follower_socket: int = field(validator=[ge(0), le(0xFFFFFFFF)])


@wire("hole-ready")
@frozen
class HoleReady:
    """This side reads its socket no more, so whatever is sent there now is the caller's."""
