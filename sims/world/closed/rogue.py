"""An admin whose key is stolen. It signs anything at all, and its node pays no heed to its removal."""

from collections.abc import Sequence
from contextlib import suppress
from random import Random
from typing import Any

import trio
from attrs import evolve

from overlay_agent.trust.gate import summary_of
from peers.identity import Identity, id_of
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import (
    TAG_BYTES,
    Certificate,
    Dismissal,
    HandOver,
    Heir,
    Inheritance,
    Removal,
    Retirement,
    Signed,
    Term,
    TermsEnded,
    sign,
)
from peers.wire.codec import ID_BYTES, Key, MalformedError, NodeId
from peers.wire.trust import Compare
from sims.overlay import Overlay, SimulatedPeer
from sims.world.closed.record import Record

PAUSES_S = (0.0, 0.5, 2.0, 5.0, 10.0)
# It slows down, so that a long run is not all about it.
SLOW_AFTER_S, SLOW_PAUSE_S = 150.0, 20.0
LARGEST = 2**64 - 1
# How many invented keys it plays with, so that its statements bear on each other.
PUPPETS = 4


class Rogue:
    def __init__(
        self, member: SimulatedPeer, overlay: Overlay, record: Record, groups: Sequence[str], rng: Random
    ) -> None:
        self._member = member
        self._overlay = overlay
        self._record = record
        self._groups = groups
        self._rng = rng
        self._puppets = [Identity(Key(rng.randbytes(32))) for _ in range(PUPPETS)]
        # Told to some peers only. Its own node never takes these in, and so never passes them on.
        self._whispered: set[bytes] = set()
        # Each thief has its own habits, or all would shut everybody out within seconds.
        self._moves = (self._remove, self._certify, self._end_terms, self._withdraw, self._usurp)
        self._habits = [rng.choice((0.2, 1, 4)) for _ in self._moves]

    async def run(self, flood: int) -> None:
        member, began = self._member, self._overlay.elapsed
        self._overlay.on_start.connect(self._deafen)
        if member.running:
            self._deafen(member)
        while True:
            if member.running and member.machine.online and member.node.trust.credentials.ledger:
                # No node would accept some of what it draws, and then it cannot be signed either.
                with suppress(MalformedError):
                    self._spread(self._rng.choices(self._moves, self._habits)[0]())
                self._flood(flood)
                flood = 0
            is_tired = self._overlay.elapsed - began > SLOW_AFTER_S
            await trio.sleep(SLOW_PAUSE_S if is_tired else self._rng.choice(PAUSES_S))

    def _deafen(self, member: SimulatedPeer) -> None:
        if member is not self._member:
            return
        credentials = member.node.trust.credentials
        add = credentials.add

        def add_some(statements: Sequence[Signed[Any]], source: NodeId | None = None) -> None:
            heeded = (each for each in statements if each.digest not in self._whispered)
            add([each for each in heeded if not isinstance(each.body, Dismissal)], source)

        credentials.add = add_some  # type: ignore[method-assign]

    def _sign(self, kind: type, by: OwnerKey | None = None, **fields: Any) -> Signed[Any]:
        return self._member.node.trust.credentials.sign(kind, by, **fields)

    def _spread(self, statement: Signed[Any]) -> None:
        node, rng = self._member.node, self._rng
        credentials = node.trust.credentials
        serial = rng.choice((None, None, None, 0, 2**63, LARGEST))
        if serial is not None and not statement.owner:
            statement = sign(credentials.identity, evolve(statement.body, serial=serial))
        self._record.note(statement, self._member)
        # Its own node would turn away a false owner's word, and could not count on from the largest serial.
        if statement.owner or serial == LARGEST or rng.random() < 0.5:
            self._whispered.add(statement.digest)
            assert credentials.ledger
            share, news = rng.choice((0.3, 1)), Compare(summary_of(credentials.ledger), (statement.raw,))
            for peer in node.link.peers:
                if rng.random() < share:
                    node.link.requests.notify(peer, news)
        else:
            credentials.add([statement])

    def _flood(self, count: int) -> None:
        for number in range(count):
            key, member = self._rng.randbytes(32), self._rng.randbytes(ID_BYTES)
            statement = (
                self._sign(Removal, member=member)
                if number % 4
                else self._sign(Certificate, key=key, name=f"flood-{number}")
            )
            self._member.node.trust.credentials.add([statement])

    def _certificates(self) -> list[Signed[Certificate]]:
        """Those of real members, as far as it has heard."""
        real = {each.id for each in self._overlay.members if each.has_joined}
        held = self._member.node.trust.credentials.in_order_heard()
        return [each for each in held if isinstance(each.body, Certificate) and each.body.id in real]

    def _victim(self) -> Key:
        keys = [each.body.key for each in self._certificates()]
        is_real = keys and self._rng.random() < 0.8
        return self._rng.choice(keys) if is_real else self._rng.choice(self._puppets).key

    def _tag(self) -> bytes:
        """Also of invitations that are not used yet, which it may have seen go by."""
        tickets = (each.settings.join for each in self._overlay.members)
        tags = [each.invitation.terms.body.tag for each in tickets if each and each.invitation]
        return self._rng.choice([*tags, self._rng.randbytes(TAG_BYTES)])

    def _remove(self, by: OwnerKey | None = None) -> Signed[Any]:
        signers = [each.body.signer for each in self._certificates()] or [self._victim()]
        term = Term(self._rng.choice(signers), self._rng.choice((0, LARGEST)), self._rng.choice((0, LARGEST)))
        return self._sign(
            Removal,
            by,
            member=id_of(self._victim()),
            invitation=self._rng.choice((b"", self._tag())),
            lapses=self._rng.choice((None, None, term)),
        )

    def _withdraw(self) -> Signed[Any]:
        return self._sign(Removal, invitation=self._tag())

    def _certify(self, by: OwnerKey | None = None) -> Signed[Any]:
        rng, key = self._rng, self._victim()
        held = [each for each in self._certificates() if each.body.key == key]
        other_name = rng.choice(self._overlay.members).name
        now = int(self._member.node.host.clock.wall())
        real = tuple(each.digest for each in held[-8:])
        terms = {"guest": rng.random() < 0.3, "expires": rng.choice((None, None, 0, now + 20, LARGEST))}
        return self._sign(
            Certificate,
            by,
            key=key,
            name=held[0].body.name if held and rng.random() < 0.6 else other_name,
            named=rng.random() < 0.8,
            groups=rng.sample(self._groups, rng.randint(0, min(len(self._groups), 4))),
            invitation=rng.choice((b"", self._tag())),
            replaces=rng.choice(((), real, real, (rng.randbytes(ID_BYTES),))),
            lasting=rng.random() < 0.3,
            **({"admin": True} if by and rng.random() < 0.5 else terms),
        )

    def _end_terms(self) -> Signed[Any]:
        now = int(self._member.node.host.clock.wall())
        mark = self._rng.choice((5, LARGEST, LARGEST)), self._rng.choice((now + 100, LARGEST, LARGEST))
        return self._sign(TermsEnded, marks=(mark,))

    def _usurp(self) -> Signed[Any]:
        """Its own key poses as the owner's."""
        own = self._member.node.trust.credentials.own_key_as_owner
        key = own.identity.key
        match self._rng.randrange(6):
            case 0:
                return self._sign(Dismissal, own, member=id_of(self._victim()), invitation=self._tag())
            case 1:
                return self._sign(HandOver, own, to=self._victim())
            case 2:
                return self._sign(Retirement, own)
            case 3:
                return self._sign(
                    Inheritance, self._rng.choice((own, None)), owner=key, admins=(Heir(key, "heir"),)
                )
            case 4:
                return self._remove(own)
        return self._certify(own)
