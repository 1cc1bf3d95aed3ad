"""Who this node is, which overlay it belongs to, and whom it refuses."""

from attrs import evolve, field, frozen

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.host import Host
from overlay_agent.base.signals import Signal
from overlay_agent.base.storage import Storage
from overlay_agent.overlay.documents import load, save
from peers.identity import Identity
from peers.record import check_name, default_name, passes_for_an_id
from peers.ticket import MAX_EPOCH, Secret, Ticket
from peers.wire.codec import Key, NodeId

IDENTITY_FILE = "identity.json"
OVERLAY_FILE = "overlay.json"


@frozen
class StoredIdentity:
    seed: Key = field(repr=False)


@frozen
class MissedChange:
    """A supernode's word that there is a newer secret than this node's."""

    told_by: NodeId
    name: str


@frozen(kw_only=True)
class StoredOverlay:
    name: str
    secret: Secret
    # The secret before the last change, which holds until this wall time.
    previous: Secret | None = None
    previous_until: float = 0.0
    blocked: tuple[NodeId, ...] = ()
    # It needs no ticket: the others come to it.
    founder: bool = False
    missed: MissedChange | None = None
    # Set once the overlay is closed: its first owner key, which every certificate leads back to.
    founder_key: Key | None = None


class Membership:
    def __init__(
        self,
        host: Host,
        storage: Storage,
        stored: StoredOverlay | None,
        name: str | None,
        ticket: Ticket | None,
        *,
        has_met_peers: bool,
        founder: bool,
    ) -> None:
        self._host = host
        self._storage = storage
        if (identity := load(storage, IDENTITY_FILE, StoredIdentity)) is None:
            identity = StoredIdentity(Key(host.rng.randbytes(32)))
            save(storage, IDENTITY_FILE, identity)
        self.seed = identity.seed
        self.identity = Identity(identity.seed)
        invitation = ticket.invitation if ticket else None
        terms = invitation.terms if invitation else None
        if terms and terms.body.name:
            if name not in (None, terms.body.name):
                raise InputError(f"The invitation is for the name {terms.body.name!r}. Leave out --name.")
            name = terms.body.name
        self.name = check_name(name or (stored.name if stored else default_name(self.identity.id)))
        if passes_for_an_id(self.name, self.identity.id) and not (stored and stored.name == self.name):
            raise InputError(f"The name {self.name!r} would be read as another member's id. Choose another.")
        fresh = Secret(host.rng.randbytes(8), 0, Key(host.rng.randbytes(32)))
        self._stored = evolve(
            stored or StoredOverlay(name=self.name, secret=fresh), name=self.name, founder=founder
        )
        if ticket and ticket.secret.overlay != self.secret.overlay and has_met_peers:
            raise InputError(
                "This state folder belongs to another overlay than the ticket. Use another --state for it."
            )
        if ticket and (
            ticket.secret.overlay != self.secret.overlay or ticket.secret.epoch > self.secret.epoch
        ):
            self._stored = evolve(self._stored, secret=ticket.secret, previous=None, missed=None)
        if stored and stored.secret.overlay != self.secret.overlay:
            self._stored = evolve(self._stored, founder_key=None)
        if invitation and self.founder_key is None:
            self._stored = evolve(self._stored, founder_key=invitation.first_owner)
        if self._stored != stored:
            save(storage, OVERLAY_FILE, self._stored)
        self.blocked: set[bytes] = set(self._stored.blocked)
        self.peer_blocked: Signal[NodeId] = Signal()
        self.secret_changed: Signal[[]] = Signal()
        self.epoch_ended: Signal[int] = Signal()
        self._watch_grace()

    @property
    def secret(self) -> Secret:
        return self._stored.secret

    @property
    def missed(self) -> MissedChange | None:
        return self._stored.missed

    def note_missed(self, missed: MissedChange | None) -> None:
        if missed != self._stored.missed:
            self._update(evolve(self._stored, missed=missed))

    @property
    def founder_key(self) -> Key | None:
        return self._stored.founder_key

    def close(self, founder_key: Key) -> None:
        if founder_key != self.founder_key:
            self._update(evolve(self._stored, founder_key=founder_key))

    def secrets(self) -> list[Secret]:
        return [self.secret, self._stored.previous] if self._stored.previous else [self.secret]

    def set_blocked(self, peer_id: NodeId, blocked: bool) -> None:
        others = [each for each in self._stored.blocked if each != peer_id]
        self._update(evolve(self._stored, blocked=(*others, peer_id) if blocked else tuple(others)))
        self.blocked.discard(peer_id)
        if blocked:
            self.blocked.add(peer_id)
            self.peer_blocked.emit(peer_id)

    def change_secret(self, grace_s: float, ticket: Ticket | None = None) -> None:
        """Makes a new secret, or takes the ticket's. The old one still holds for `grace_s`.

        It is never sent to peers: whoever is to be shut out is a peer too.
        """
        old = self.secret
        if ticket is None:
            if old.epoch == MAX_EPOCH:
                raise OverlayError("The secret cannot be changed again. Found a new overlay.")
            new = Secret(old.overlay, old.epoch + 1, Key(self._host.rng.randbytes(32)))
        else:
            new = ticket.secret
        if new == old:
            return
        if new.overlay != old.overlay:
            raise InputError("That ticket is for another overlay. Use one from a member of this one.")
        if new.epoch <= old.epoch:
            raise InputError("That ticket's secret is no newer than this node's. Change it on one node only.")
        ended = self._stored.previous
        until = self._host.clock.wall() + grace_s
        self._update(evolve(self._stored, secret=new, previous=old, previous_until=until, missed=None))
        if ended:
            self.epoch_ended.emit(ended.epoch)
        self.secret_changed.emit()
        self._watch_grace()

    def _watch_grace(self) -> None:
        if (previous := self._stored.previous) is None:
            return
        left = self._stored.previous_until - self._host.clock.wall()
        if left > 0:
            # Not one long timer: the wall clock runs on while the machine sleeps.
            self._host.clock.call_later(min(max(left, 0.1), 30.0), self._watch_grace)
        else:
            # Off the disk too, or a clock that is set back would bring it to life again.
            self._update(evolve(self._stored, previous=None))
            self.epoch_ended.emit(previous.epoch)

    def _update(self, stored: StoredOverlay) -> None:
        save(self._storage, OVERLAY_FILE, stored)
        self._stored = stored
