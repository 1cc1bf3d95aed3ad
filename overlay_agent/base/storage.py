"""What a node asks of its storage: a state folder, or memory in the simulator."""

from enum import Enum, auto
from typing import Protocol

from attrs import frozen


@frozen
class InboxMessage:
    """A message from a peer. `sender` is the peer's id in hex."""

    id: bytes
    sender: str
    sender_name: str
    data: bytes
    time: float


class Stored(Enum):
    NEW = auto()
    DUPLICATE = auto()
    FULL = auto()


class Inbox(Protocol):
    """A bounded queue of messages. It remembers the ids of those already handed over."""

    async def put(self, message: InboxMessage) -> Stored:
        """Returns once the message would survive a crash. Raises OSError if it would not."""

    async def first(self) -> InboxMessage | None:
        """The oldest waiting message, which stays until it is removed."""

    async def remove(self, message: InboxMessage) -> None: ...

    def __len__(self) -> int: ...


class Storage(Protocol):
    @property
    def inbox(self) -> Inbox: ...

    def read(self, name: str) -> bytes | None:
        """A small document, named NAME.json, as it was last written. It comes from memory."""

    def write(self, name: str, data: bytes) -> None:
        """Replaces a document all at once, for its owner alone. The disk follows, and is retried."""

    def append(self, name: str, data: bytes) -> None:
        """Adds to a document that was read or written before. A crash may cut the addition short."""

    def deposit(self, name: str, data: bytes) -> None:
        """Writes a secret for the operator to take away. It reaches the disk before any document does.

        Unlike a document it is not kept in memory, nor written again when it has gone.
        """

    async def fetch(self, name: str) -> bytes | None:
        """What was deposited, if it is still there. Raises OverlayError."""

    async def flush(self, *names: str) -> None:
        """Returns once these documents, or all, would survive a crash. Raises OverlayError if not."""
