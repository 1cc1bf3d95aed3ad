"""A supernode's clients: taking them in, telling others of them, and passing them on."""

from statistics import fmean

from overlay_agent.base.errors import RefusedError
from overlay_agent.base.host import Host
from overlay_agent.base.signals import Coalescer, Signal
from overlay_agent.link.peer import Hold, Peer
from overlay_agent.link.requests import Requests, Respond
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import put_newest
from peers.record import Record
from peers.refusal import RefusalCode
from peers.routing import BUCKET_SIZE, table_for
from peers.wire.codec import NodeId
from peers.wire.general import Ok, Refused
from peers.wire.overlay import (
    Attach,
    Detach,
    Introduce,
    Move,
    SeenMember,
    Survey,
    Surveyed,
    Witness,
    Witnessed,
)
from peers.wire.serving import Dismiss

REVIEW_S = 10.0
# A client whose NAT lost its table is back with its next keep-alive.
ABSENCE_S = 60.0
# Clients that choose homes at random seldom pass this multiple of the mean, plus the slack.
LOAD_FACTOR, LOAD_SLACK = 1.5, 6
LOAD_SAMPLES = 8
MAX_MEMBERS = 120


class Clients:
    def __init__(
        self,
        host: Host,
        own: OwnRecord,
        peers: PeerTable,
        supernodes: LinkedSupernodes,
        requests: Requests,
        router: KeyRouter,
        limit: int,
    ) -> None:
        self._host = host
        self._own = own
        self._peers = peers
        self._supernodes = supernodes
        self._requests = requests
        self.limit = limit
        self._linked_at: dict[Peer, float] = {}
        self._loads: dict[NodeId, int] = {}
        self.supports_pmtud: Signal[Peer] = Signal()
        requests.serve(Attach, self._on_attach)
        requests.serve(Detach, lambda peer, _: self._remove(peer))
        router.serve(Survey, Surveyed, self._on_survey, stops_here=lambda request: request.key == own.id)
        router.serve(Witness, Witnessed, self._on_witness)
        peers.gone.connect(self._remove)
        own.changed.connect(self._on_own_record)
        supernodes.added.connect(self._on_new_supernode)
        self._review_soon = Coalescer(host.clock, REVIEW_S, self._review)

    def __len__(self) -> int:
        return len(self._linked_at)

    def set_limit(self, limit: int) -> None:
        """Those over a lower limit stay until they leave."""
        self.limit = limit

    def present(self) -> list[Peer]:
        return [peer for peer in self._linked_at if peer.path]

    @property
    def usual_load(self) -> int | None:
        """The mean of the clients on the supernodes that were last asked."""
        return round(fmean(self._loads.values())) if self._loads else None

    @property
    def crowded(self) -> bool:
        usual = self.usual_load
        return len(self) >= (self.limit if usual is None else min(self.limit, LOAD_FACTOR * usual + 1))

    def note_load(self, found: Surveyed) -> None:
        if found.supernode.id != self._own.id:
            put_newest(self._loads, found.supernode.id, min(max(found.clients, 0), self.limit), LOAD_SAMPLES)

    def _on_attach(self, peer: Peer, request: Attach) -> Refused | None:
        if not self._own.is_supernode:
            return Refused("it is not a supernode", RefusalCode.NOT_A_SUPERNODE)
        is_full = peer not in self._linked_at and len(self) >= self.limit
        if is_full and (request.spare or not self._make_room()):
            return Refused("it has all the clients that it takes", RefusalCode.FULL)
        peer.hold(Hold.CLIENT)
        self._linked_at[peer] = self._host.clock.now()
        self._review_soon()
        if request.pmtud:
            self.supports_pmtud.emit(peer)
        return None

    def _make_room(self) -> bool:
        """A first home goes before anyone's second. Those who list this node last go first, so that two
        full supernodes do not both dismiss one client."""
        housed = [peer for peer in self.present() if len(peer.record.homes) > 1]
        if not housed:
            return False
        client = max(housed, key=lambda peer: peer.record.homes[-1] == self._own.id)

        def done(result: object) -> None:
            if isinstance(result, RefusedError):
                self._ask_to_move(client)

        self._remove(client)
        self._requests.call(client, Dismiss(), Ok, done)
        return True

    def _remove(self, peer: Peer) -> None:
        peer.release(Hold.CLIENT)
        self._linked_at.pop(peer, None)

    def _review(self) -> None:
        if self._linked_at:
            self._review_soon()
        now = self._host.clock.now()
        for peer, linked_at in list(self._linked_at.items()):
            # One that left during an outage could not say so, but its record does.
            if peer.path and self._own.id in peer.record.homes:
                self._linked_at[peer] = now
            elif now - linked_at > ABSENCE_S:
                if peer.path:
                    self._remove(peer)
                else:
                    self._peers.drop(peer)
        if (usual := self.usual_load) is not None and len(self._supernodes) >= 2:
            present = self.present()
            excess = len(present) - int(LOAD_FACTOR * usual) - LOAD_SLACK
            for peer in self._host.rng.sample(present, max(0, (excess + 1) // 2)):
                self._ask_to_move(peer)

    def _ask_to_move(self, client: Peer) -> None:
        usable = [peer for peer in self._supernodes if peer.linked and (client.on_udp or peer.record.tcp)]
        others = [peer.record.contact for peer in usable]
        self._requests.tell(client, Move(tuple(self._host.rng.sample(others, min(4, len(others))))))

    def _on_own_record(self, before: Record) -> None:
        if before.supernode and not self._own.is_supernode:
            for client in self.present():
                self._ask_to_move(client)

    def _on_new_supernode(self, supernode: Peer) -> None:
        for client in self.present():
            if len(client.record.homes) < 2 and client is not supernode and not client.record.supernode:
                self._requests.notify(client, Introduce(supernode.record.contact))

    def _on_survey(self, request: Survey, respond: Respond) -> None:
        linked = {
            peer.id: peer for peer in self._supernodes if peer.linked and (peer.record.tcp or not request.tcp)
        }
        table = (
            table_for(request.key, linked, min(request.contacts, BUCKET_SIZE)) if request.contacts > 0 else []
        )
        contacts = tuple(linked[each].record.contact for each in table[:128])
        members = self._members(min(request.members, MAX_MEMBERS)) if request.members > 0 else []
        respond(Surveyed(self._own.record.contact, len(self), contacts, tuple(members)))

    def _members(self, most: int) -> list[SeenMember]:
        """This node, and a sample each of its clients and of its neighbours."""
        own = self._own.record
        members = [SeenMember(own.id, own.id, address) for address in own.udp]
        for group in (self.present(), list(self._supernodes)):
            for peer in self._host.rng.sample(group, min(most, len(group))):
                if peer.path and peer.linked:
                    home: NodeId = peer.id if peer.record.supernode else own.id
                    # No port: it does not speak UDP.
                    seen = peer.path.remote._replace(port=0) if peer.path.tcp else peer.path.remote
                    members.append(SeenMember(peer.id, home, seen))
        return members

    def _on_witness(self, request: Witness, respond: Respond) -> None:
        peer = self._peers.get(request.peer)
        paths = peer.paths.values() if peer else ()
        respond(Witnessed(tuple(path.remote for path in paths if not path.tcp)))
