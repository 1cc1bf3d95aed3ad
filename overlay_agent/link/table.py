"""The peers that this node has sessions with: how they come, age and go."""

from collections.abc import Iterator
from functools import partial

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal, every
from overlay_agent.link.handshakes import Arrival
from overlay_agent.link.path import NEVER, Carrier, Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.tcp.carrier import TcpCarrier
from peers.record import Record
from peers.session import Session
from peers.wire.codec import NodeId

MAX_PEERS = 4096
# Both sides may start a handshake at once, each on two address families.
MAX_OLDER_SESSIONS = 3
# Two keep-alives, each of which may say that the peer still wants the session.
IDLE_S = 120.0
# Once the peer has said that it does not, there is nothing more to wait for.
UNWANTED_IDLE_S = 30.0
REKEY_S = 1800.0
REJECT_S = 3 * REKEY_S
# Far below the 2**32 packets that one AES-GCM key may seal.
REKEY_PACKETS = 1 << 28
SWEEP_S = 30.0


class PeerTable:
    def __init__(self, clock: Clock, paths: Paths) -> None:
        self._clock = clock
        self._paths = paths
        self._peers: dict[NodeId, Peer] = {}
        # A packet finds its session by this index, never by its source.
        self.sessions: dict[int, tuple[Peer, Session]] = {}
        self._keyed_at: dict[int, float] = {}
        self.admitted: Signal[Peer, Arrival] = Signal()
        self.record_changed: Signal[Peer] = Signal()
        # Same key, new process: it has forgotten all that was not stored.
        self.restarted: Signal[Peer] = Signal()
        self.gone: Signal[Peer] = Signal()
        self.expired: Signal[Peer] = Signal()
        self.needs_rekey: Signal[Peer] = Signal()
        # An application began to use a peer.
        self.first_talk: Signal[Peer] = Signal()
        # An application sends to a peer. At most once a second.
        self.talks: Signal[Peer] = Signal()
        # The same, for a peer that has no direct UDP path.
        self.talks_relayed: Signal[Peer] = Signal()
        every(clock, SWEEP_S, self._sweep)
        paths.on_unwanted = self._on_unwanted
        paths.proved.connect(self._trust_connection)
        paths.dropped.connect(self._close_connection)

    def __iter__(self) -> Iterator[Peer]:
        return iter(list(self._peers.values()))

    def __len__(self) -> int:
        return len(self._peers)

    def get(self, peer_id: NodeId) -> Peer | None:
        return self._peers.get(peer_id)

    def is_busy(self, supernode_id: NodeId | None) -> bool:
        """Whether that supernode has lately told us that it has no room to relay more."""
        supernode = self._peers.get(supernode_id) if supernode_id else None
        return supernode is not None and supernode.is_busy(self._clock.now())

    def label(self, peer_id: NodeId | None) -> str | None:
        """A name where we have one, else the id."""
        if peer_id is None:
            return None
        return self._peers[peer_id].name if peer_id in self._peers else peer_id.hex()

    def admit(self, arrival: Arrival) -> Peer | None:
        now = self._clock.now()
        session, record, hello = (
            arrival.established.session,
            arrival.established.record,
            arrival.established.hello,
        )
        peer = self._peers.get(record.id)
        restarted = peer is not None and peer.instance != hello.instance
        if peer is None:
            if len(self._peers) >= MAX_PEERS and not self._make_room():
                return None
            peer = Peer(record.id, record, hello.instance, session, now)
            self._peers[peer.id] = peer
            self._use_first_home(peer, record)
        else:
            peer.older.insert(0, peer.session)
            self._retire(peer, 0 if restarted else MAX_OLDER_SESSIONS)
            peer.session, peer.instance, peer.used_at = session, hello.instance, now
        self.sessions[session.index] = (peer, session)
        self._keyed_at[session.index] = now
        peer.heard(now)
        if restarted:
            self._paths.drop_all(peer)
            self._use_first_home(peer, record)
            self.restarted.emit(peer)
        # A node that was restored from an old image counts from a lower number.
        if record.seq > peer.record.seq or (restarted and record != peer.record):
            self._take_record(peer, record)
        if arrival.way:
            path = self._paths.prove(peer, *arrival.way, arrival.elapsed_s, arrival.repeated)
            if path.round_trip.smoothed is None:
                self._paths.check(peer, path)
        else:
            if peer.relay:
                peer.relay.round_trip.answered(arrival.elapsed_s, repeated=arrival.repeated)
            # By then the packet that names the relay has been handled.
            self._clock.call_later(0, partial(self._time_relay, peer))
        self.admitted.emit(peer, arrival)
        return peer

    def _use_first_home(self, peer: Peer, record: Record) -> None:
        if record.relays:
            self._paths.use_relay(peer, record.relays[0])

    def _time_relay(self, peer: Peer) -> None:
        if peer.relay and peer.relay.round_trip.smoothed is None:
            self._paths.probe_path(peer, peer.relay)

    def update_record(self, peer: Peer, record: Record) -> None:
        if record.id == peer.id and record.seq > peer.record.seq:
            self._take_record(peer, record)

    def _take_record(self, peer: Peer, record: Record) -> None:
        # A relay that we are linked to, and that was not its home, serves whatever homes it has now.
        chosen = peer.via in self._peers and peer.via not in peer.record.relays
        if peer.via not in record.relays and not chosen:
            self._use_first_home(peer, record)
        peer.record = record
        self.record_changed.emit(peer)

    def talk(self, peer: Peer, sending: bool = True) -> None:
        """Notes that an application uses this peer, which makes a direct path worth having."""
        now = self._clock.now()
        first = peer.talked_at == NEVER
        peer.talked_at = now
        if first:
            self.first_talk.emit(peer)
        if sending and now - peer.announced_at > 1.0:
            peer.announced_at = now
            self.talks.emit(peer)
            if not peer.on_udp:
                self.talks_relayed.emit(peer)

    def drop(self, peer: Peer) -> None:
        if peer.closed:
            return
        peer.closed = True
        del self._peers[peer.id]
        self._retire(peer, 0)
        del self.sessions[peer.session.index], self._keyed_at[peer.session.index]
        self._paths.drop_all(peer)
        self.gone.emit(peer)

    def drop_carrier(self, carrier: Carrier) -> None:
        """Forgets the paths on a socket or connection that is closing."""
        for peer in self:
            for path in [each for each in peer.paths.values() if each.carrier is carrier]:
                self._paths.drop(peer, path)

    def drop_epoch(self, epoch: int) -> None:
        """Ends the sessions made with a secret that no longer holds."""
        for peer in self:
            sessions = sorted([peer.session, *peer.older], key=lambda each: each.epoch == epoch)
            if sessions[0].epoch == epoch:
                self.expired.emit(peer)
            else:
                peer.session, *peer.older = sessions
                self._retire(peer, sum(each.epoch != epoch for each in peer.older))

    def _retire(self, peer: Peer, keep: int) -> None:
        for session in peer.older[keep:]:
            del self.sessions[session.index], self._keyed_at[session.index]
        del peer.older[keep:]

    def _make_room(self) -> bool:
        spare = min((each for each in self if not each.holds), key=lambda each: each.used_at, default=None)
        if spare:
            self.expired.emit(spare)
        return spare is not None

    def _on_unwanted(self, peer: Peer) -> None:
        now = self._clock.now()
        if now - peer.used_at > UNWANTED_IDLE_S and not peer.is_wanted(now):
            self.expired.emit(peer)

    def _sweep(self) -> None:
        now = self._clock.now()
        for peer in self:
            # What would pass its age before the next sweep goes now.
            oldest = now - REJECT_S + SWEEP_S
            peer.older.sort(key=lambda session: -self._keyed_at[session.index])
            self._retire(peer, sum(self._keyed_at[each.index] >= oldest for each in peer.older))
            keyed_at = self._keyed_at[peer.session.index]
            if keyed_at < oldest or (now - peer.used_at > IDLE_S and not peer.is_wanted(now)):
                self.expired.emit(peer)
            # The index is random, which keeps the two sides from both starting.
            elif now - keyed_at > REKEY_S + peer.session.index % 300 or peer.session.sent > REKEY_PACKETS:
                self.needs_rekey.emit(peer)

    @staticmethod
    def _trust_connection(peer: Peer, path: Path) -> None:
        if isinstance(path.carrier, TcpCarrier):
            path.carrier.trust()

    @staticmethod
    def _close_connection(peer: Peer, path: Path) -> None:
        if path.tcp:
            path.carrier.close()
