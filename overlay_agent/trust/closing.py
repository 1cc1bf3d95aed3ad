"""Turning an open overlay into a closed one: the admin's half, and each member's."""

from collections import Counter
from collections.abc import Sequence

from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.errors import InputError, OverlayError, RefusedError
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.trust.credentials import Credentials, open_all
from overlay_agent.trust.owner import Owner
from overlay_agent.trust.roster import Attendance
from peers.record import Record, name_key
from peers.refusal import RefusalCode
from peers.trust.ledger import Ledger
from peers.trust.owner_key import MOVE_THE_KEY, OwnerKey
from peers.trust.statements import Certificate, Inheritance
from peers.wire.codec import ID_BYTES, Key, NodeId
from peers.wire.general import Refused
from peers.wire.trust import AskRoot, Root, Sighting

PATIENCE_S = 15.0


@frozen
class ClosingPlan:
    certified: tuple[Record, ...]
    not_reached: tuple[Sighting, ...]
    excepted: tuple[Sighting, ...]


class Closing:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        credentials: Credentials,
        link: LinkLayer,
        overlay: OverlayLayer,
        owner: Owner,
        roster: Attendance,
    ) -> None:
        self._recorder = context.recorder
        self._rng = context.host.rng
        self._requests = link.requests
        self._peer_cache = local.peer_cache
        self._owner = owner
        self._overlay_id = local.membership.secret.overlay
        self._own = local.own
        self._credentials = credentials
        self._connector = overlay.connector
        self._roster = roster
        link.requests.serve(AskRoot, self._on_ask_root)

    def _require_open(self) -> None:
        if self._credentials.ledger:
            raise OverlayError(
                "This overlay is closed already. An admin adds members with 'overlay-agent invite'."
            )

    async def plan(self, excepted: Sequence[str]) -> ClosingPlan:
        self._require_open()
        seen = await self._roster.sightings()
        left_out = {}
        for typed in excepted:
            if not (matches := [each for each in seen.values() if is_meant(typed, each.id, each.name)]):
                raise InputError(f"No member is called {typed!r}. 'overlay-agent members' lists them.")
            left_out.update({each.id: each for each in matches})
        wanted = [each for each in seen.values() if each.id not in left_out]
        answers = await self._roster.ask_each([each.id for each in wanted if each.ago_s is None], PATIENCE_S)
        able = [answer.record for answer in answers.values()]
        names = Counter(name_key(each.name) for each in (self._own.record, *able))
        if clashing := [f"{each.name} ({each.id.hex()})" for each in able if names[name_key(each.name)] > 1]:
            raise InputError(
                f"A name must belong to one member: {', '.join(clashing)}. Leave one out with --except ID."
            )
        if not any(each.supernode for each in (self._own.record, *able)):
            raise OverlayError(
                "No supernode would stay a member, so the others would lose each other. Keep one in."
            )
        return ClosingPlan(
            tuple(able),
            tuple(each for each in wanted if each.id not in answers),
            tuple(left_out.values()),
        )

    def close(self, members: Sequence[Record]) -> None:
        """With a new owner key, and this node as the first admin."""
        self._require_open()
        key, sign, own = OwnerKey(Key(self._rng.randbytes(32))), self._credentials.sign, self._own.record
        statements = [sign(Certificate, key, key=own.key, name=own.name, named=True, admin=True)]
        for each in members:
            # The operator has seen the name, but this node knows better if it has met another key under it.
            named = self._peer_cache.pinned(each.name) in (None, each.id)
            statements.append(sign(Certificate, key=each.key, name=each.name, named=named))
        self._owner.deposit(key)
        self._credentials.close(key.identity.key, statements)
        reason = (
            f"The overlay is closed. This node is its admin; other members: {len(members)}. {MOVE_THE_KEY}"
        )
        self._recorder.log(TrustEntry(TrustOutcome.CLOSED, admin=own.id), reason)

    def _on_ask_root(self, peer: Peer, request: AskRoot) -> Root | Refused:
        if (ledger := self._credentials.ledger) is None or not self._credentials.is_admin:
            return Refused("it is no admin of a closed overlay", RefusalCode.UNABLE)
        certificates = [each.raw for each in ledger.heads(peer.id)]
        signers = [
            proof for each in ledger.heads(peer.id) for proof in self._credentials.proofs(each.body.signer)
        ]
        proofs = dict.fromkeys([*self._credentials.proofs_for_newcomer(), *signers, *certificates])
        return Root(ledger.root, tuple(proofs))

    async def accept(self, typed: str) -> Record:
        """Only the whole id will do: any member can make a key with its first digits, or take its name."""
        self._require_open()
        try:
            admin_id = NodeId(bytes.fromhex(typed))
        except ValueError:
            admin_id = NodeId(b"")
        if len(admin_id) != ID_BYTES:
            raise InputError(
                f"Give the admin's whole id, {2 * ID_BYTES} digits, as 'overlay-agent close' printed it."
            )
        absent = (
            f"It must be online, and must have run 'overlay-agent close' while {self._own.record.name} was."
        )
        try:
            admin = await self._connector.connect(admin_id, PATIENCE_S)
            root = await self._requests.ask(admin, AskRoot(), Root, PATIENCE_S)
        except OverlayError:
            raise OverlayError(f"That admin gave this node no certificate. {absent}") from None
        statements = open_all(root.proofs)
        inherited = next((each.body for each in statements if isinstance(each.body, Inheritance)), None)
        ledger = Ledger(self._overlay_id, root.key, inherited)
        ledger.add(statements)
        if ledger.denial(self._own.id, self._own.record.name, 0):
            raise RefusedError(
                f"{admin.name} did not close the overlay, or not with this node in it. {absent}"
            )
        self._require_open()
        self._credentials.close(root.key, statements, inherited)
        reason = f"The operator agreed to a closed overlay, with {admin.name} as its admin."
        self._recorder.log(TrustEntry(TrustOutcome.CLOSED, admin=admin_id), reason)
        return admin.record


def is_meant(typed: str, member: NodeId, name: str) -> bool:
    typed = typed.strip()
    return name_key(typed) == name_key(name) or (len(typed) >= 4 and member.hex().startswith(typed.lower()))
