"""Kademlia's geometry: distances between ids, and the contacts that a supernode should keep."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence

from peers.wire.codec import NodeId

# Enough to route on when one of a bucket dies and another cannot be reached.
BUCKET_SIZE = 3
# Sorting this few is cheaper than halving them again.
_FEW = 6


def distance(one: bytes, other: bytes) -> int:
    return int.from_bytes(one) ^ int.from_bytes(other)


def bucket(one: bytes, other: bytes) -> int:
    """Higher is farther: the position of the first bit in which two ids differ."""
    return distance(one, other).bit_length()


def nearest(key: bytes, ids: Iterable[NodeId]) -> list[NodeId]:
    point = int.from_bytes(key)
    return sorted(ids, key=lambda each: int.from_bytes(each) ^ point)


def nearest_first(point: int, numbers: Sequence[int]) -> Iterator[int]:
    """`numbers` is sorted, so those that share a prefix stand together, and the first few cost little."""
    spans = [(0, len(numbers))]
    while spans:
        start, end = spans.pop()
        while end - start > _FEW:
            last = numbers[end - 1]
            bit = (numbers[start] ^ last).bit_length() - 1
            middle = bisect_left(numbers, last >> bit << bit, start, end)
            if point >> bit & 1:
                spans.append((start, middle))
                start = middle
            else:
                spans.append((middle, end))
                end = middle
        yield from sorted(numbers[start:end], key=point.__xor__)


def table_for(own: bytes, ids: Iterable[NodeId], size: int = BUCKET_SIZE) -> list[NodeId]:
    """From each bucket, those nearest to `own`.

    Kademlia keeps the oldest instead, which would put the founder in everyone's table.
    """
    point = int.from_bytes(own)
    by_distance = {int.from_bytes(each) ^ point: each for each in ids}
    distances = sorted(by_distance)
    table: list[NodeId] = []
    start = bisect_left(distances, 1)
    while start < len(distances):
        end = bisect_left(distances, 1 << distances[start].bit_length(), start)
        table += map(by_distance.__getitem__, distances[start : min(end, start + size)])
        start = end
    return table
