"""A set of statements, sorted into buckets so that two nodes can find where theirs differ."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any

from peers.trust.statements import Certificate, Signed

BUCKETS = 64
_BUCKET_WIDTH = 256 // BUCKETS


class ShelfName(IntEnum):
    """In the order in which they are fetched, since each is judged by those before it."""

    # All that rests on the owner key.
    CHARTER = 0
    # What admins have taken away or changed. Every member needs all of it, at once.
    CHANGES = 1
    # Members' first certificates. Each member shows its own, so these are needed only for lists.
    ROLL = 2

    @classmethod
    def of(cls, statement: Signed[Any]) -> "ShelfName":
        if statement.owner:
            return cls.CHARTER
        is_first = isinstance(statement.body, Certificate) and not statement.body.replaces
        return cls.ROLL if is_first else cls.CHANGES


class Shelf:
    def __init__(self) -> None:
        # Made as they are needed: a simulation has thousands of shelves, most of them nearly empty.
        self._buckets: dict[int, dict[bytes, Signed[Any]]] = {}
        # Each is the last eight bytes of its bucket's digests, combined by exclusive or.
        self._sums: dict[int, int] = {}
        self._count = 0
        # Of all buckets. 0 while the shelf is empty.
        self.sum = 0

    def __iter__(self) -> Iterator[Signed[Any]]:
        return iter([each for bucket in self._buckets.values() for each in bucket.values()])

    def __len__(self) -> int:
        return self._count

    def get(self, digest: bytes) -> Signed[Any] | None:
        return self._buckets.get(digest[0] // _BUCKET_WIDTH, {}).get(digest)

    def add(self, statement: Signed[Any]) -> None:
        self._toggle(statement, 1)[statement.digest] = statement

    def remove(self, statement: Signed[Any]) -> None:
        del self._toggle(statement, -1)[statement.digest]

    def _toggle(self, statement: Signed[Any], change: int) -> dict[bytes, Signed[Any]]:
        index, number = statement.digest[0] // _BUCKET_WIDTH, int.from_bytes(statement.digest[-8:])
        self._sums[index] = self._sums.get(index, 0) ^ number
        self.sum ^= number
        self._count += change
        return self._buckets.setdefault(index, {})

    @property
    def sums(self) -> tuple[int, ...]:
        return tuple(self._sums.get(index, 0) for index in range(BUCKETS))

    def listing(self, buckets: Iterable[int], after: bytes) -> Iterator[Signed[Any]]:
        """In the order of their digests."""
        for index in sorted(set(buckets)):
            if not after or index >= after[0] // _BUCKET_WIDTH:
                held = self._buckets.get(index, {})
                yield from (held[digest] for digest in sorted(held) if digest > after)
