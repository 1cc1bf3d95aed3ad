"""Storage that lasts as long as the object: for the simulator, and for nodes that keep nothing."""

import trio

from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.storage import InboxMessage, Stored


class MemoryInbox:
    def __init__(self, limits: InboxLimits) -> None:
        self._limits = limits
        # Ids are each sender's own choice, so one peer cannot use up another's.
        self._waiting: dict[tuple[str, bytes], InboxMessage] = {}
        self._handed_over: dict[tuple[str, bytes], None] = {}
        self._bytes = 0

    async def put(self, message: InboxMessage) -> Stored:
        await trio.lowlevel.checkpoint()
        key = (message.sender, message.id)
        if key in self._waiting or key in self._handed_over:
            return Stored.DUPLICATE
        if not self._limits.admits(len(self._waiting) + 1, self._bytes + len(message.data)):
            return Stored.FULL
        self._waiting[key] = message
        self._bytes += len(message.data)
        return Stored.NEW

    async def first(self) -> InboxMessage | None:
        await trio.lowlevel.checkpoint()
        return next(iter(self._waiting.values()), None)

    async def remove(self, message: InboxMessage) -> None:
        await trio.lowlevel.checkpoint()
        key = (message.sender, message.id)
        if removed := self._waiting.pop(key, None):
            self._bytes -= len(removed.data)
            self._handed_over[key] = None
            if len(self._handed_over) > self._limits.remembered_ids:
                del self._handed_over[next(iter(self._handed_over))]

    def __len__(self) -> int:
        return len(self._waiting)


class MemoryStorage:
    def __init__(self, limits: InboxLimits | None = None) -> None:
        self.inbox = MemoryInbox(limits or InboxLimits())
        self._documents: dict[str, list[bytes]] = {}

    def read(self, name: str) -> bytes | None:
        return b"".join(self._documents[name]) if name in self._documents else None

    def write(self, name: str, data: bytes) -> None:
        self._documents[name] = [data]

    def append(self, name: str, data: bytes) -> None:
        self._documents[name].append(data)

    def deposit(self, name: str, data: bytes) -> None:
        self.write(name, data)

    async def fetch(self, name: str) -> bytes | None:
        await trio.lowlevel.checkpoint()
        return self.read(name)

    def remove(self, name: str) -> None:
        del self._documents[name]

    def backup(self) -> "MemoryStorage":
        """A copy of the documents, with the same inbox."""
        copy = MemoryStorage()
        copy.inbox, copy._documents = self.inbox, {name: [*parts] for name, parts in self._documents.items()}
        return copy

    async def flush(self, *names: str) -> None:
        await trio.lowlevel.checkpoint()
