"""This node's own record, signed anew at each change."""

from attrs import evolve

from overlay_agent.base.signals import Signal
from overlay_agent.link.sockets import Sockets
from peers.identity import Identity
from peers.nat64 import TRANSLATED_IP
from peers.record import MAX_PRIVATE_ADDRESSES, MAX_RECORD_BYTES, Claims, Record
from peers.wire.codec import NodeId
from planner.address import Address
from planner.scope import Scope, scope_of


class OwnRecord:
    def __init__(
        self, identity: Identity, name: str, first_seq: int, sockets: Sockets, transient: bool = False
    ) -> None:
        self._identity = identity
        self._sockets = sockets
        self._claims = Claims(
            key=identity.key,
            dh=identity.dh,
            name=name,
            seq=first_seq,
            private=self._private_addresses(),
            transient=transient,
        )
        self.id = identity.id
        self.record = Record.sign(identity, self._claims)
        # Gives the record before.
        self.changed: Signal[Record] = Signal()
        sockets.changed.connect(
            lambda _: self._claim(evolve(self._claims, private=self._private_addresses()))
        )

    @property
    def is_supernode(self) -> bool:
        return self.record.supernode

    def update(
        self,
        *,
        supernode: bool | None = None,
        homes: tuple[NodeId, ...] | None = None,
        udp: tuple[Address, ...] | None = None,
        tcp: tuple[Address, ...] | None = None,
        certificate: bytes | None = None,
    ) -> None:
        """What is left out stays as it is."""
        old = self._claims
        self._claim(
            evolve(
                old,
                supernode=old.supernode if supernode is None else supernode,
                homes=old.homes if homes is None else homes,
                udp=old.udp if udp is None else udp,
                tcp=old.tcp if tcp is None else tcp,
                certificate=certificate or old.certificate,
            )
        )

    def end(self) -> None:
        self._claim(evolve(self._claims, ended=True))

    def count_from(self, seq: int) -> None:
        """Signs the same claims with a higher number."""
        self._claim(evolve(self._claims, seq=max(seq, self._claims.seq)))

    def _private_addresses(self) -> tuple[Address, ...]:
        local = self._sockets.local_addresses()
        private = [each for each in local if scope_of(each.ip) is Scope.PRIVATE and each.ip != TRANSLATED_IP]
        return tuple(private[:MAX_PRIVATE_ADDRESSES])

    def _claim(self, claims: Claims) -> None:
        if claims == self._claims:
            return
        self._claims = claims = evolve(claims, seq=claims.seq + 1)
        record = Record.sign(self._identity, claims)
        if len(record.signed) > MAX_RECORD_BYTES + len(claims.certificate):
            record = Record.sign(self._identity, evolve(claims, private=()))
        before, self.record = self.record, record
        self.changed.emit(before)
