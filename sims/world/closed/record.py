"""The simulator's own record of who signed what in a closed overlay, and of what each node has heard."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from attrs import frozen

from overlay_agent.base.signals import Signal
from peers.identity import id_of
from peers.trust.owner_key import FILE_NAME, OwnerKey
from peers.trust.statements import Certificate, Dismissal, Removal, Signed, TermsEnded
from peers.wire.codec import NodeId
from sims.overlay import Overlay, SimulatedPeer
from sims.world.roster import Roster

# The digest of a statement -> when it came, in the order in which they came.
Heard = dict[bytes, float]


@frozen(kw_only=True, eq=False)
class Deed:
    """A statement that was signed."""

    statement: Signed[Any]
    time_s: float
    signer: NodeId
    subject: NodeId | None
    # The overlay's real owner key signed it, or invited the admin that it names.
    of_owner: bool
    # Its signer's key had not been stolen.
    honest: bool
    # The certificates of its subject that the signing node had heard of.
    knew: frozenset[bytes]

    @property
    def body(self) -> Any:
        return self.statement.body

    @property
    def digest(self) -> bytes:
        return self.statement.digest


class Record:
    owner: OwnerKey

    def __init__(self, overlay: Overlay, roster: Roster) -> None:
        self.deeds: dict[bytes, Deed] = {}
        # Certificates and removals, by whom they are about.
        self.about: dict[NodeId, list[Deed]] = defaultdict(list)
        # By the admin that signed them.
        self.ends_of_terms: dict[NodeId, list[Deed]] = defaultdict(list)
        # It outlasts a restart. Only a backup takes a node back.
        self.heard: dict[SimulatedPeer, Heard] = defaultdict(dict)
        self.stolen_at: dict[SimulatedPeer, float] = {}
        # With the node that signed it, which has not yet been noted as having heard it.
        self.signed: Signal[Deed, SimulatedPeer] = Signal()
        self._overlay = overlay
        # How far each node's clock was off when it heard something, and when that last was.
        self._offsets: dict[SimulatedPeer, dict[float, float]] = defaultdict(dict)
        self._backups: dict[SimulatedPeer, Heard] = {}
        overlay.on_start.connect(self._listen)
        roster.backed_up.connect(lambda member: self._backups.update({member: dict(self.heard[member])}))
        roster.restored.connect(lambda member: self.heard.update({member: dict(self._backups[member])}))

    def note(self, statement: Signed[Any], member: SimulatedPeer) -> None:
        """The first node to hold a statement is the one that signed it."""
        if statement.digest in self.deeds:
            return
        body, signer = statement.body, id_of(statement.body.signer)
        subject = body.id if isinstance(body, Certificate) else getattr(body, "member", None)
        about = self.about.get(subject, []) if subject else []
        deed = self.deeds[statement.digest] = Deed(
            statement=statement,
            time_s=self._overlay.elapsed,
            signer=signer,
            subject=subject,
            of_owner=statement.owner == self._owner_key,
            honest=all(signer != each.id for each in self.stolen_at),
            knew=frozenset(each.digest for each in about if each.digest in self.heard[member]),
        )
        if subject and isinstance(body, Certificate | Removal | Dismissal):
            self.about[subject].append(deed)
        elif isinstance(body, TermsEnded):
            self.ends_of_terms[signer].append(deed)
        self.signed.emit(deed, member)

    def clock_moved_since(self, member: SimulatedPeer, time_s: float) -> bool:
        offsets = self._offsets[member].items()
        return any(offset != member.machine.wall_offset and time_s <= last for offset, last in offsets)

    def _listen(self, member: SimulatedPeer) -> None:
        if not self.deeds:
            # The owner moves the key off the founder, as the manual says.
            self.owner = OwnerKey.parse((member.storage.read(FILE_NAME) or b"").decode(), FILE_NAME)
            self._owner_key = self.owner.identity.key
            member.storage.remove(FILE_NAME)
        credentials = member.node.trust.credentials
        self._hear(member, credentials.in_order_heard())
        credentials.changed.connect(lambda change, source: self._hear(member, change.added))

    def _hear(self, member: SimulatedPeer, statements: Iterable[Signed[Any]]) -> None:
        self._offsets[member][member.machine.wall_offset] = self._overlay.elapsed
        for each in statements:
            self.note(each, member)
            self.heard[member].setdefault(each.digest, self._overlay.elapsed)
