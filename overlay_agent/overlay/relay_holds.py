"""How fast this node may send through each relay.

The excess is dropped here, since at the relay it has already filled the line.
"""

from collections import Counter

from overlay_agent.base.host import Clock
from peers.bounded import put_newest
from peers.fair_share import FairShare
from peers.packets import ENVELOPE
from peers.wire.codec import NodeId

MAX_RELAYS = 64


class RelayHolds:
    def __init__(self, clock: Clock, counts: Counter[str]) -> None:
        self._now = clock.now
        self._counts = counts
        # Supernodes that said they are busy, and until when.
        self._busy: dict[NodeId, tuple[float, FairShare]] = {}

    def keep_to(self, relay: NodeId, bytes_per_s: float, seconds: float) -> None:
        share = self._busy[relay][1] if relay in self._busy else FairShare(bytes_per_s)
        share.set_rate(bytes_per_s)
        put_newest(self._busy, relay, (self._now() + seconds, share), MAX_RELAYS)

    def is_busy(self, relay: NodeId) -> bool:
        return relay in self._busy and self._now() < self._busy[relay][0]

    def within_share(self, hop: NodeId, to: NodeId, packets: list[bytes]) -> list[bytes]:
        if not self.is_busy(hop):
            return packets
        admitted = self._busy[hop][1].admit_many(to, packets, relayed_size(packets), self._now())
        self._counts["relay_held_back"] += len(packets) - len(admitted)
        return admitted


def relayed_size(packets: list[bytes]) -> int:
    return sum(map(len, packets)) + ENVELOPE.size * len(packets)
