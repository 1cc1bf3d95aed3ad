"""What a node remembers of the overlay from one run to the next.

That is the ways back in (the ticket's seeds, the supernodes that it has met, its own port), and the key that
each name is tied to. Most changes are saved after a delay, so that many cost one write.
"""

from collections.abc import Callable, Iterable

from attrs import frozen

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Coalescer
from overlay_agent.base.storage import Storage
from overlay_agent.overlay.documents import save
from peers.bounded import put_newest
from peers.contact_book import ContactBook
from peers.record import Contact, Record, name_key
from peers.ticket import HostName, Seed
from peers.wire.codec import NodeId
from planner.address import Address
from planner.scope import is_private

PEERS_FILE = "peers.json"
SAVE_DELAY_S = 20.0
# For what a node needs even after a power cut that follows at once.
URGENT_SAVE_DELAY_S = 1.0
MAX_SAVED_CONTACTS = 32
MAX_NAMES = 4096
MAX_PARTNERS = 256
# Sequence numbers are reserved in blocks, so that none is used twice though few are saved.
SEQ_BLOCK = 1 << 20


@frozen
class Pin:
    name: str
    id: NodeId
    # The key holds the name only while it runs. A list that was tied to it stays so.
    transient: bool = False


@frozen
class Forgotten:
    name: str
    # None if the name was tied to no key, and several claimed it.
    id: NodeId | None


@frozen(kw_only=True)
class KnownPeers:
    seeds: tuple[Seed, ...] = ()
    supernodes: tuple[Contact, ...] = ()
    names: tuple[Pin, ...] = ()
    # Names that the operator freed, until they are tied anew.
    forgotten: tuple[Forgotten, ...] = ()
    # Members that an application used, each at the address of its last direct path.
    partners: tuple[Contact, ...] = ()
    was_supernode: bool = False
    # The port to take again when none is asked for: tickets and peers remember it.
    port: int = 0
    seq_floor: int = 0

    @property
    def has_met_peers(self) -> bool:
        return bool(self.supernodes or self.names)


class PeerCache:
    def __init__(
        self,
        own_id: NodeId,
        clock: Clock,
        storage: Storage,
        known: KnownPeers,
        seeds: tuple[Seed, ...],
        port: int,
    ) -> None:
        self._storage = storage
        self.port = port
        self.seeds = seeds
        self.was_supernode = known.was_supernode
        self.book = ContactBook(own_id)
        for contact in known.supernodes:
            self.book.met(contact)
        self._pins = {name_key(pin.name): pin for pin in known.names}
        # Who has a name for now: a node that keeps no state, or one that a list was not tied to.
        self._holders: dict[NodeId, Pin] = {}
        self._forgotten = {name_key(pin.name): pin for pin in known.forgotten}
        self._guarded: set[NodeId] = set()
        self._partners = {contact.id: contact for contact in known.partners}
        # From the wall clock as well, in case the state folder was restored from a backup.
        self.first_seq = max(known.seq_floor, int(clock.wall()) * SEQ_BLOCK)
        self.save_soon = Coalescer(clock, SAVE_DELAY_S, self.save)
        self._save_urgently = Coalescer(clock, URGENT_SAVE_DELAY_S, self.save)
        self._saved: KnownPeers | None = None
        self.save()

    def remember_role(self, supernode: bool) -> None:
        self.was_supernode = supernode
        self.save()

    def remember_port(self, port: int) -> None:
        self.port = port
        self.save()

    def reserve_from(self, seq: int) -> None:
        self.first_seq = max(self.first_seq, seq)
        self.save()

    def remember_partner(self, record: Record, address: Address) -> None:
        contact = Contact(record.id, record.dh, udp=(address,), private=record.private)
        if self._partners.get(record.id) != contact:
            (self._save_urgently if is_private(address.ip) else self.save_soon)()
        put_newest(self._partners, record.id, contact, MAX_PARTNERS)

    def partner(self, peer_id: NodeId) -> Contact | None:
        return self._partners.get(peer_id)

    def names_of(self, peer_id: NodeId) -> tuple[HostName, ...]:
        """The DNS names that the ticket gave a supernode."""
        return next((seed.names for seed in self.seeds if seed.contact.id == peer_id), ())

    def holder(self, name: str) -> Pin | None:
        """Whom the name means as an address."""
        key = name_key(name)
        return self._holders.get(key) or self._pins.get(key)

    def pinned(self, name: str) -> NodeId | None:
        pin = self.holder(name)
        return pin.id if pin else None

    def tied(self, name: str) -> NodeId | None:
        """Whom the name means in a list. Only `unpin` and `unpin_where` change that."""
        pin = self._pins.get(name_key(name))
        return pin.id if pin else None

    def pinned_name(self, peer_id: NodeId) -> str | None:
        return next((pin.name for pin in self._all_pins() if pin.id == peer_id), None)

    def pinned_ids(self) -> list[NodeId]:
        return [pin.id for pin in self._all_pins()]

    def _all_pins(self) -> list[Pin]:
        return [*self._pins.values(), *self._holders.values()]

    def meet(self, record: Record) -> None:
        """A name belongs to the first key seen with it."""
        if self.holder(record.name) is None:
            self.pass_name_to(record)

    def pass_name_to(self, record: Record) -> None:
        """Takes the name from a holder that has ended, if it has one. It never changes whom a list admits."""
        key = name_key(record.name)
        if (pin := self._pins.get(key)) and not pin.transient:
            return
        if pin or record.transient or key in self._guarded:
            put_newest(self._holders, key, Pin(record.name, record.id, transient=True), MAX_NAMES)
            # A list that has yet to be tied must still pass the dead keys over.
            if key in self._forgotten and key not in self._guarded:
                del self._forgotten[key]
                self.save_soon()
        else:
            self.pin(record)

    def pin(self, record: Record) -> None:
        """Ties a name that is not tied yet, from this run to the next."""
        key = name_key(record.name)
        if key not in self._pins:
            self._pins[key] = Pin(record.name, record.id, record.transient)
            self._holders.pop(key, None)
            self._forgotten.pop(key, None)
            if len(self._pins) > MAX_NAMES:
                del self._pins[next((each for each in self._pins if each not in self._guarded), key)]
            (self._save_urgently if key in self._guarded else self.save_soon)()

    def guard(self, names: Iterable[str]) -> None:
        self._guarded = set(map(name_key, names))

    def is_guarded(self, name: str) -> bool:
        return name_key(name) in self._guarded

    def unpin_where(self, is_gone: Callable[[NodeId], bool]) -> None:
        self._pins = {key: pin for key, pin in self._pins.items() if not is_gone(pin.id)}
        self._holders = {key: pin for key, pin in self._holders.items() if not is_gone(pin.id)}
        self.save_soon()

    def unpin(self, name: str) -> NodeId | None:
        """Frees a name, whether or not it is tied. Returns the key that it was tied to."""
        key = name_key(name)
        holder = self._holders.pop(key, None)
        pin = self._pins.pop(key, holder)
        put_newest(self._forgotten, key, Forgotten(name, pin.id if pin else None), MAX_NAMES)
        if pin:
            self._partners.pop(pin.id, None)
        self.save()
        return pin.id if pin else None

    def forgotten(self, name: str) -> Forgotten | None:
        return self._forgotten.get(name_key(name))

    def save(self) -> None:
        met = sorted((entry for entry in self.book if entry.met), key=lambda entry: entry.failures)
        known = KnownPeers(
            seeds=self.seeds,
            supernodes=tuple(entry.contact for entry in met[:MAX_SAVED_CONTACTS]),
            names=tuple(self._pins.values()),
            forgotten=tuple(self._forgotten.values()),
            partners=tuple(self._partners.values()),
            was_supernode=self.was_supernode,
            port=self.port,
            seq_floor=self.first_seq + SEQ_BLOCK,
        )
        if known != self._saved:
            self._saved = known
            save(self._storage, PEERS_FILE, known)
