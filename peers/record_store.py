"""The records that a supernode keeps for others."""

from collections.abc import Iterator

from attrs import Factory, define

from peers.record import Record, name_key
from peers.wire.codec import NodeId

# Owners publish again every five minutes.
LIFETIME_S = 900.0
MAX_KEYS = 8192
# Enough to show that a name or a prefix is ambiguous.
MAX_MATCHES = 4


@define
class Kept:
    key: NodeId
    record: Record
    expires: float
    # The supernodes known to have this very record.
    holders: list[NodeId] = Factory(list)


def keys_of(record: Record) -> tuple[NodeId, NodeId]:
    return record.id, name_key(record.name)


def _strength(kept: Kept) -> tuple[bool, float]:
    return not kept.record.ended, kept.expires


class RecordStore:
    def __init__(self) -> None:
        self._kept: dict[NodeId, dict[NodeId, Kept]] = {}
        # A member has one name at a time, so that none can fill the store.
        self._named: dict[NodeId, Kept] = {}

    def __iter__(self) -> Iterator[Kept]:
        return iter([kept for under in self._kept.values() for kept in under.values()])

    def __len__(self) -> int:
        return sum(map(len, self._kept.values()))

    def has_room(self, key: NodeId) -> bool:
        return key in self._kept or len(self._kept) < MAX_KEYS

    def put(self, key: NodeId, record: Record, expires: float) -> Kept | None:
        """None if the record does not belong under that key, is outdated, or finds no room."""
        if key not in keys_of(record):
            return None
        if key != record.id and (named := self._named.get(record.id)) and named.key != key:
            if named.record.seq >= record.seq:
                return None
            self.remove(named)
        if not self.has_room(key):
            return None
        under = self._kept.setdefault(key, {})
        kept = under.get(record.id)
        if kept and kept.record.seq >= record.seq:
            if kept.record.seq > record.seq:
                return None
            kept.expires = max(kept.expires, expires)
            return kept
        if kept is None and len(under) >= MAX_MATCHES:
            # The first to take a name cannot be pushed out by later ones, unless it has ended. The others
            # give way to a fresher record, or a machine that keeps returning with new keys would be lost.
            first, *later = under.values()
            weakest = min([first] * first.record.ended + later, key=_strength)
            if _strength(Kept(key, record, expires)) <= _strength(weakest):
                return None
            self.remove(weakest)
        kept = under[record.id] = Kept(key, record, expires)
        if key != record.id:
            self._named[record.id] = kept
        return kept

    def get(self, key: NodeId) -> list[Record]:
        return [kept.record for kept in self._kept.get(key, {}).values()]

    def with_prefix(self, prefix: str) -> list[Record]:
        keys = [key for key in self._kept if key.hex().startswith(prefix)]
        return [record for key in keys for record in self.get(key) if record.id == key][:MAX_MATCHES]

    def remove(self, kept: Kept) -> None:
        under = self._kept.get(kept.key, {})
        if under.get(kept.record.id) is kept:
            del under[kept.record.id]
            if kept.key != kept.record.id:
                del self._named[kept.record.id]
            if not under:
                del self._kept[kept.key]
