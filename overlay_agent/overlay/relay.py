"""Carrying end-to-end packets across the overlay. A relay sees only the envelope."""

from collections import Counter

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.links import Links
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.relay_holds import RelayHolds, relayed_size
from peers.fair_share import MIN_BURST_BYTES, FairShare
from peers.packets import ENVELOPE, Frame
from peers.record import Record
from peers.routing import bucket, distance
from peers.wire.codec import MalformedError, NodeId
from peers.wire.overlay import MAX_HOPS

# Peers still hold the old record for a while after a step down.
GRACE_S = 60.0
# A packet that cannot get nearer may go sideways, but not for long.
DETOUR_HOPS = 4
# Less than this is signalling and messages, which nobody need watch.
DEMAND_BYTES = 16_384
# Room for any burst of a sender that keeps to its share, since a relay would drop parts of datagrams.
RELAY_BURST_BYTES = 3 * MIN_BURST_BYTES


class Relay:
    def __init__(
        self,
        clock: Clock,
        own: OwnRecord,
        peers: PeerTable,
        supernodes: LinkedSupernodes,
        links: Links,
        bytes_per_s: float,
        counts: Counter[str],
    ) -> None:
        self._now = clock.now
        self._own = own
        self._peers = peers
        self._supernodes = supernodes
        self._links = links
        self._counts = counts
        self._share = FairShare(bytes_per_s, RELAY_BURST_BYTES)
        self._serves_until = float("-inf")
        # What each sender has asked this node to relay since `take_demand`, dropped or not.
        self._demand: dict[Peer, int] = {}
        self._demand_bytes = 0
        self.holds = RelayHolds(clock, counts)
        # The demand has passed `DEMAND_BYTES`. A listener must take it.
        self.in_demand: Signal[[]] = Signal()
        links.to_relay.connect(self.send)
        links.on_frames(Frame.ROUTED, self._on_routed, ENVELOPE.size)
        own.changed.connect(self._on_own_record)

    def _on_own_record(self, before: Record) -> None:
        if before.supernode != self._own.is_supernode:
            self._serves_until = float("inf") if self._own.is_supernode else self._now() + GRACE_S

    def set_limit(self, bytes_per_s: float) -> None:
        self._share.set_rate(bytes_per_s)

    def take_demand(self) -> dict[Peer, int]:
        demand, self._demand, self._demand_bytes = self._demand, {}, 0
        return demand

    def send(self, to: NodeId, home: NodeId, packets: list[bytes]) -> None:
        own_home = self._return_address(home)
        if home == self._own.id:
            # The peer is our own client, or was: only a link of its own can reach it.
            peer = self._peers.get(to)
            others = [each for each in peer.record.relays if each != home] if peer else []
            if not others:
                return
            home = others[0]
        hop = self._supernodes.get(home)
        if hop is None or not hop.linked:
            # Our own homes first: all who joined by one ticket still have a link to its supernodes.
            homes = self._own.record.homes
            others = [each for each in self._supernodes.ids() if each not in homes] if homes else []
            hop = self._supernodes.nearest(home, others) or self._supernodes.nearest(home)
        if hop and own_home:
            self._pass(hop, to, ENVELOPE.pack(MAX_HOPS, to, home, own_home), packets)

    def _pass(self, hop: Peer, to: NodeId, envelope: bytes, packets: list[bytes]) -> None:
        if hop.id != to:
            packets = self.holds.within_share(hop.id, to, packets)
        if packets:
            self._links.send_many(hop, Frame.ROUTED, packets, envelope)

    def _return_address(self, their_home: NodeId) -> NodeId | None:
        record = self._own.record
        if record.supernode:
            return record.id
        # A supernode that both ends are linked to makes the route one hop each way.
        for each in (their_home, *record.homes):
            if (gateway := self._supernodes.get(each)) and gateway.linked:
                return each
        return next(iter(self._supernodes.ids()), None)

    def _onward(self, home: NodeId, sender: Peer) -> Peer | None:
        """Links outside the routing table lead mostly to the oldest supernodes, so the table wins a tie."""
        nearest = self._supernodes.nearest(home, (sender.id,))
        if nearest is None or nearest.held:
            return nearest
        neighbour = self._supernodes.nearest(home, (sender.id,), held=True)
        if neighbour and bucket(neighbour.id, home) == bucket(nearest.id, home) < bucket(self._own.id, home):
            return neighbour
        return nearest

    def _on_routed(self, sender: Peer, envelope: bytes, packets: list[bytes], direct: bool) -> None:
        """Parses outside bytes."""
        if len(envelope) < ENVELOPE.size or not direct or not all(packets):
            raise MalformedError("a bad envelope")
        hops, to, home, senders_home = ENVELOPE.unpack(envelope)
        if to == self._own.id:
            self._links.on_relayed(packets, senders_home)
            return
        now = self._now()
        hop = self._peers.get(to)
        if (hop is None or not hop.linked) and home != self._own.id:
            hop = self._onward(home, sender)
            if hop and distance(hop.id, home) > distance(self._own.id, home):
                hops = min(hops, DETOUR_HOPS)
        if hop is None or hop.path is None or not 0 < hops <= MAX_HOPS or now > self._serves_until:
            self._counts["relay_no_route"] += len(packets)
            return
        size = relayed_size(packets)
        self._note_demand(sender, size)
        admitted = self._share.admit_many(sender.id, packets, size, now)
        if admitted is not packets:
            self._counts["relay_over_cap"] += len(packets) - len(admitted)
            size = relayed_size(admitted)
        self._counts["relayed_bytes"] += size
        self._pass(hop, to, bytes([hops - 1]) + envelope[1:], admitted)

    def _note_demand(self, sender: Peer, size: int) -> None:
        self._demand[sender] = self._demand.get(sender, 0) + size
        before, self._demand_bytes = self._demand_bytes, self._demand_bytes + size
        if before < DEMAND_BYTES <= self._demand_bytes:
            self.in_demand.emit()
