"""The supernodes that a node has heard of, and when each is worth trying again."""

from collections.abc import Iterator

from attrs import define

from peers.record import Contact
from peers.wire.codec import NodeId

MAX_CONTACTS = 96
FIRST_PAUSE_S = 2.0
# Still tried now and then: it may be on the other side of a partition.
MAX_PAUSE_S = 120.0


@define
class BookEntry:
    contact: Contact
    met: bool = False
    failures: int = 0
    retry_at: float = float("-inf")


class ContactBook:
    def __init__(self, own_id: NodeId) -> None:
        self._own_id = own_id
        # The most recently heard of come last.
        self._entries: dict[NodeId, BookEntry] = {}

    def __iter__(self) -> Iterator[BookEntry]:
        return iter(list(self._entries.values()))

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, peer_id: NodeId) -> BookEntry | None:
        return self._entries.get(peer_id)

    def hear_of(self, contact: Contact) -> None:
        """Hearsay replaces what we know only once that has stopped working."""
        if contact.id == self._own_id or not (contact.udp or contact.tcp):
            return
        entry = self._entries.pop(contact.id, None)
        if entry is None or (entry.contact != contact and (entry.failures or not entry.met)):
            entry = BookEntry(contact.shared())
        self._put(entry)

    def met(self, contact: Contact) -> None:
        self._entries.pop(contact.id, None)
        self._put(BookEntry(contact, met=True))

    def failed(self, peer_id: NodeId, now: float) -> None:
        if entry := self._entries.get(peer_id):
            entry.retry_at = now + min(MAX_PAUSE_S, FIRST_PAUSE_S * 3 ** min(entry.failures, 8))
            entry.failures += 1

    def end_pauses(self) -> None:
        for entry in self._entries.values():
            entry.retry_at = float("-inf")

    def forget(self, peer_id: NodeId) -> None:
        self._entries.pop(peer_id, None)

    def ready(self, now: float) -> list[Contact]:
        return [entry.contact for entry in self._entries.values() if entry.retry_at <= now]

    def _put(self, entry: BookEntry) -> None:
        self._entries[entry.contact.id] = entry
        if len(self._entries) > MAX_CONTACTS:
            # Half is kept for those once met, which hearsay must not push out.
            hearsay = [each for each in self._entries.values() if not each.met]
            among = hearsay if len(hearsay) > MAX_CONTACTS // 2 else self._entries.values()
            del self._entries[max(among, key=lambda each: each.failures).contact.id]
