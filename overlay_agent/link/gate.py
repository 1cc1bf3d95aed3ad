"""Who gets a session, beyond knowing the secret."""

from collections.abc import Callable

from peers.handshake import Hello
from peers.record import Record
from peers.trust.denial import Denial
from peers.wire.codec import NodeId


class Gate:
    """This one is open. A closed overlay has its own."""

    # What this node was told in its last handshake, if it was refused.
    denial: Denial | None = None

    def introduce(self, ours: Hello, to: NodeId) -> Hello:
        """The payload of an initiation."""
        return ours

    def respond(self, record: Record, theirs: Hello, ours: Hello, again: Callable[[], None]) -> Hello | None:
        """The payload of a response. With None there is none yet, and `again` has the question put anew."""
        return ours

    def admits(self, record: Record, theirs: Hello) -> bool:
        """Asked on both sides, just before the session begins."""
        return theirs.denial is None
