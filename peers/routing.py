"""Kademlia's geometry: distances between ids, and the contacts that a supernode should keep."""

from collections import Counter
from collections.abc import Iterable

from peers.wire.codec import NodeId

# Enough to route on when one of a bucket dies and another cannot be reached.
BUCKET_SIZE = 3


def distance(one: bytes, other: bytes) -> int:
    return int.from_bytes(one) ^ int.from_bytes(other)


def bucket(one: bytes, other: bytes) -> int:
    """Higher is farther: the position of the first bit in which two ids differ."""
    return distance(one, other).bit_length()


def nearest(key: bytes, ids: Iterable[NodeId]) -> list[NodeId]:
    point = int.from_bytes(key)
    return sorted(ids, key=lambda each: int.from_bytes(each) ^ point)


def table_for(own: bytes, ids: Iterable[NodeId], size: int = BUCKET_SIZE) -> list[NodeId]:
    """From each bucket, those nearest to `own`.

    Kademlia keeps the oldest instead, which would put the founder in everyone's table.
    """
    taken: Counter[int] = Counter()
    table = []
    for each in nearest(own, ids):
        index = bucket(own, each)
        if index and taken[index] < size:
            taken[index] += 1
            table.append(each)
    return table
