"""Messages with which a node learns whether strangers can reach it."""

from attrs import field, frozen
from attrs.validators import max_len

from peers.record import MAX_CERTIFICATE_BYTES
from peers.wire.codec import Key, NodeId, pack, wire
from peers.wire.overlay import Keyed
from planner.address import Address

DIALED_CONTEXT = b"overlay-agent dialed 1"


@wire("dial-back")
@frozen
class DialBack(Keyed):
    """To `voter`, through its home `key`: send the token to the address from a fresh socket."""

    voter: NodeId
    address: Address
    token: NodeId

    @property
    def statement(self) -> bytes:
        """What the voter signs, so that no supernode on the way can make up failures."""
        return pack((self.address, self.token))


@wire("dialed")
@frozen
class Dialed:
    key: Key
    signature: bytes
    # In a closed overlay: what makes this key a member. The asker may never have met it.
    certificate: bytes = field(default=b"", validator=max_len(MAX_CERTIFICATE_BYTES), repr=False)
