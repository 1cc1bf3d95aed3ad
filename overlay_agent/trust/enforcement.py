"""Holds the sessions that exist to the ledger.

`gate.py` judges a peer once, at the handshake. A membership can end later, by a removal or by its term, so
this module judges the sessions again after each change of the ledger, and on a timer. It also screens every
request: a guest may only use the services that list it, and a peer that was let in for a hearing may only
exchange statements.
"""

from collections.abc import Iterable

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Signal
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.peer_cache import PeerCache
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.reconciler import Reconciler
from peers.refusal import RefusalCode
from peers.trust.denial import Denial
from peers.trust.ledger import Change, subject_of
from peers.trust.statements import Dismissal, Removal
from peers.wire.codec import NodeId
from peers.wire.general import Deliver, Refused
from peers.wire.overlay import Lookup, Survey
from peers.wire.roles import DialBack
from peers.wire.trust import Compare, Fetch, ListShelf, RollCall

# Time to fetch a long list over a slow line.
HEARING_S = 30.0
# A guest may look a member up by the start of its id, but not walk through all ids.
GUEST_PREFIX_DIGITS = 8
_NOT_FOR_GUESTS = Refused(
    "this node is a guest, and may only use the services that list it", RefusalCode.NOT_ALLOWED
)
_NOT_YET = Refused("it does not count this node as a member", RefusalCode.NOT_ALLOWED)


class Enforcement:
    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        peer_cache: PeerCache,
        link: LinkLayer,
        overlay: OverlayLayer,
        reconciler: Reconciler,
    ) -> None:
        self._clock = context.host.clock
        self._credentials = credentials
        self._peer_cache = peer_cache
        self._peers = link.peers
        self._links = link.links
        self._store = overlay.replicator.store
        self._supernodes = overlay.supernodes
        self._reconciler = reconciler
        self._guests: set[bytes] = set()
        # Those whose membership has a term.
        self._with_terms: set[bytes] = set()
        # When each hearing began.
        self._hearings: dict[bytes, float] = {}
        # No session with this peer will come back, so what waits for one should end.
        self.cut_off: Signal[NodeId] = Signal()
        link.requests.screen = self._refusal
        link.peers.admitted.connect(lambda peer, arrival: self._on_admitted(peer))
        link.peers.record_changed.connect(self._check)
        link.peers.gone.connect(self._forget)
        credentials.changed.connect(lambda change, source: self._on_change(change))
        credentials.closed.connect(self._check_everything)

    def is_full_member(self, peer_id: bytes) -> bool:
        """Of a peer in a session. It is asked for each datagram, so it does not consult the ledger."""
        return peer_id not in self._guests and peer_id not in self._hearings

    def _refusal(self, peer: Peer, request: object) -> Refused | None:
        if peer.id in self._hearings:
            return None if isinstance(request, Compare | ListShelf | Fetch) else _NOT_YET
        if peer.id not in self._guests:
            return None
        forbidden = (
            isinstance(request, Deliver | RollCall | DialBack)
            or (isinstance(request, Survey) and request.members > 0)
            or (isinstance(request, Lookup) and 0 < len(request.prefix) < GUEST_PREFIX_DIGITS)
        )
        return _NOT_FOR_GUESTS if forbidden else None

    def _on_admitted(self, peer: Peer) -> None:
        if self._credentials.admits(peer.record):
            self._check(peer)
        else:
            # The gate lets a peer that is no member in only for that.
            self._hearings.setdefault(peer.id, self._clock.now())

    def _forget(self, peer: Peer) -> None:
        self._guests.discard(peer.id)
        self._with_terms.discard(peer.id)
        self._hearings.pop(peer.id, None)

    def check_sessions(self) -> None:
        """Terms and hearings end with no news."""
        for peer in self._peers:
            if peer.id in self._with_terms or peer.id in self._hearings:
                self._check(peer)

    def _check(self, peer: Peer, change: Change | None = None) -> None:
        if (ledger := self._credentials.ledger) is None or peer.closed:
            return
        if self._credentials.admits(peer.record) and (standing := self._credentials.standing(peer.id)):
            self._forget(peer)
            if standing.guest:
                self._guests.add(peer.id)
            if any(each.body.expires is not None for each in ledger.heads(peer.id)):
                self._with_terms.add(peer.id)
            self._supernodes.review(peer)
            return
        since = self._hearings.get(peer.id)
        has_cause = (
            ledger.charter.awaits_a_list or self._credentials.denial(peer.record) is Denial.GUEST_SUPERNODE
        )
        if since is None or not has_cause or self._clock.now() - since > HEARING_S:
            ends = (
                (each for each in change.added if isinstance(each.body, Removal | Dismissal))
                if change
                else ()
            )
            self._reconciler.say_last_word(peer, [each for each in ends if each.body.member == peer.id])
            self.cut_off.emit(peer.id)
            self._links.close(peer)

    def _on_change(self, change: Change) -> None:
        if change.of_charter:
            self._check_everything(change)
            return
        for peer in filter(None, map(self._peers.get, change.members)):
            self._check(peer, change)
        self._drop_traces(filter(None, map(subject_of, change.dropped + change.removals)))

    def _check_everything(self, change: Change | None = None) -> None:
        for peer in self._peers:
            self._check(peer, change)
        for kept in self._store:
            if not self._credentials.admits(kept.record):
                self._store.remove(kept)
        # A client of a large overlay may have tied a name to a member whose certificate it does not hold.
        self._peer_cache.unpin_where(lambda member: self._credentials.standing(member) is None)

    def _drop_traces(self, members: Iterable[NodeId]) -> None:
        if gone := {each for each in members if self._credentials.standing(each) is None}:
            for kept in self._store:
                if kept.record.id in gone:
                    self._store.remove(kept)
            self._peer_cache.unpin_where(gone.__contains__)
