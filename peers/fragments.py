"""Frames too large for a path, split and put together again."""

import hashlib

from attrs import Factory, define

from peers.packets import FRAGMENT_HEADER, MAX_FRAME_BYTES, Frame
from peers.wire.codec import MalformedError

MAX_PIECES = 256
MAX_WAITING_BYTES = 8 * 1024 * 1024
# Longer than the gap between two retries of a request.
PATIENCE_S = 10.0
_BOOKKEEPING_BYTES = 200


def _digest(frame: bytes) -> bytes:
    return hashlib.sha256(frame).digest()[:8]


def split(frame: bytes, room: int) -> list[bytes]:
    """Pieces are named by content, so that a retry fills the gaps that loss left in the last try."""
    step = room - FRAGMENT_HEADER.size
    digest, count = _digest(frame), -(-len(frame) // step)
    # Even pieces depend on the count alone, so those cut for two similar paths fit together.
    step = -(-len(frame) // count)
    return [
        FRAGMENT_HEADER.pack(Frame.FRAGMENT, digest, index, count) + frame[index * step : (index + 1) * step]
        for index in range(count)
    ]


def _identify(fragment: bytes) -> tuple[bytes, int, int]:
    """Parses outside bytes. The digest of the whole, this piece's index, and the number of pieces."""
    if len(fragment) < FRAGMENT_HEADER.size:
        raise MalformedError("a fragment is cut short")
    _, digest, index, count = FRAGMENT_HEADER.unpack_from(fragment)
    if not index < count <= MAX_PIECES:
        raise MalformedError("a fragment is out of range")
    return digest, index, count


@define
class _Partial:
    pieces: dict[int, bytes] = Factory(dict)
    size: int = 0
    touched: float = 0.0

    @property
    def cost(self) -> int:
        return self.size + _BOOKKEEPING_BYTES * len(self.pieces)


class Reassembly:
    def __init__(self) -> None:
        # In order of the last piece's arrival.
        self._partials: dict[tuple[bytes, bytes, int], _Partial] = {}
        self._cost = 0

    def __len__(self) -> int:
        return len(self._partials)

    def add(self, sender: bytes, fragment: bytes, now: float) -> bytes | None:
        """Parses outside bytes. Returns the frame that this piece completes."""
        digest, index, count = _identify(fragment)
        key = (sender, digest, count)
        partial = self._partials.pop(key, None) or _Partial()
        self._cost -= partial.cost
        if index not in partial.pieces:
            partial.pieces[index] = fragment[FRAGMENT_HEADER.size :]
            partial.size += len(fragment) - FRAGMENT_HEADER.size
        if partial.size > MAX_FRAME_BYTES:
            raise MalformedError("the fragments add up to too much")
        if len(partial.pieces) == count:
            frame = b"".join(partial.pieces[each] for each in range(count))
            if _digest(frame) != digest:
                raise MalformedError("the fragments do not belong together")
            return frame
        partial.touched = now
        self._partials[key] = partial
        self._cost += partial.cost
        self.expire(now)
        return None

    def expire(self, now: float) -> None:
        while self._partials:
            key, oldest = next(iter(self._partials.items()))
            if self._cost <= MAX_WAITING_BYTES and now - oldest.touched < PATIENCE_S:
                return
            self._cost -= self._partials.pop(key).cost
