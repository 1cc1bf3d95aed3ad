"""The supernodes that this node has a direct link to: its ways into the overlay."""

from bisect import insort
from collections.abc import Callable, Container, Iterator
from itertools import islice

from overlay_agent.base.signals import Signal
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.peer_cache import PeerCache
from peers.record import Record
from peers.routing import nearest_first
from peers.wire.codec import NodeId


class LinkedSupernodes:
    def __init__(
        self, peers: PeerTable, paths: Paths, peer_cache: PeerCache, admits: Callable[[Record], bool]
    ) -> None:
        self._admits = admits
        self._peer_cache = peer_cache
        self._linked: dict[NodeId, Peer] = {}
        # The same by id as a number, since every routed packet measures distances.
        self._by_number: dict[int, Peer] = {}
        self._numbers: list[int] = []
        self.added: Signal[Peer] = Signal()
        self.removed: Signal[Peer] = Signal()
        paths.changed.connect(lambda peer, before: self.review(peer))
        peers.record_changed.connect(self._on_record)

    def __iter__(self) -> Iterator[Peer]:
        return iter(list(self._linked.values()))

    def __len__(self) -> int:
        return len(self._linked)

    def __contains__(self, peer_id: object) -> bool:
        return peer_id in self._linked

    def ids(self) -> list[NodeId]:
        return list(self._linked)

    def get(self, peer_id: NodeId) -> Peer | None:
        return self._linked.get(peer_id)

    def nearest(self, key: bytes, avoid: Container[bytes | None] = (), *, held: bool = False) -> Peer | None:
        """Passes over those whose link is in doubt, and with `held` those whose link is only passing."""
        for number in nearest_first(int.from_bytes(key), self._numbers):
            peer = self._by_number[number]
            if peer.linked and peer.id not in avoid and (peer.held or not held):
                return peer
        return None

    def around(self, key: bytes, count: int) -> list[NodeId]:
        """The ids nearest to a key, whatever the state of their links."""
        numbers = islice(nearest_first(int.from_bytes(key), self._numbers), count)
        return [self._by_number[each].id for each in numbers]

    def _on_record(self, peer: Peer) -> None:
        if peer.record.supernode and peer.id in self._linked:
            self._peer_cache.book.met(peer.record.contact)
        self.review(peer)

    def review(self, peer: Peer) -> None:
        """In a closed overlay a peer that is only on a hearing does not count."""
        if peer.record.supernode and peer.path and (peer.id in self._linked or self._admits(peer.record)):
            if peer.id not in self._linked:
                number = int.from_bytes(peer.id)
                self._linked[peer.id] = self._by_number[number] = peer
                insort(self._numbers, number)
                self._peer_cache.book.met(peer.record.contact)
                self._peer_cache.save_soon()
                self.added.emit(peer)
        elif self._linked.pop(peer.id, None):
            number = int.from_bytes(peer.id)
            del self._by_number[number]
            self._numbers.remove(number)
            self.removed.emit(peer)
