"""Initiations that a member made for another key or another wire version, and the notices that answer them.

The first leads members back to a supernode that was rebuilt at its old address. The second can only be
reported, since an operator has to upgrade one of the two nodes.
"""

from collections.abc import Mapping

from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.route import NewKey
from overlay_agent.base.signals import Signal
from overlay_agent.link.handshakes import Handshakes
from overlay_agent.link.peer import Carrier
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.other_versions import OtherVersions
from peers.bounded import Recent
from peers.handshake import secret_of
from peers.mismatch import MISMATCH_BYTES, NONCE_BYTES, Mismatch, open_mismatch, seal_mismatch
from peers.packets import INITIATION_HEADER, TAG_BYTES, WIRE_VERSION
from peers.record import Contact
from peers.wire.codec import MalformedError, NodeId
from planner.address import Address

# Initiations of other versions that are remembered, so that a recording is not taken for one more node.
MAX_SEEN = 4096


class Mismatches:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        handshakes: Handshakes,
        versions: OtherVersions,
        seeds: Mapping[NodeId, Contact],
    ) -> None:
        self._context = context
        self._own = local.own
        self._secrets = local.membership.secrets
        self._book = local.peer_cache.book
        self._handshakes = handshakes
        self._versions = versions
        self._seeds = seeds
        self._seen: Recent[bytes, None] = Recent(MAX_SEEN)
        self.learned_key: Signal[[]] = Signal()

    def on_unreadable(self, initiation: bytes, carrier: Carrier, source: Address) -> None:
        secret = secret_of(initiation, self._secrets())
        # The source may be forged, so the answer is never the larger packet.
        if secret is None or len(initiation) < MISMATCH_BYTES:
            return
        _, version, _, index = INITIATION_HEADER.unpack_from(initiation)
        if version != WIRE_VERSION and (mac := initiation[-TAG_BYTES:]) not in self._seen:
            self._seen[mac] = None
            self._versions.note(source, version)
        if version != WIRE_VERSION or self._own.is_supernode:
            nonce = self._context.host.rng.randbytes(NONCE_BYTES)
            notice = Mismatch(WIRE_VERSION, index, self._own.record.contact)
            carrier.send(seal_mismatch(secret, nonce, notice), source)

    def on_notice(self, packet: bytes, source: Address) -> None:
        try:
            notice = open_mismatch(packet, self._secrets())
        except MalformedError:
            self._context.counts["unauthenticated"] += 1
            return
        if (dialled := self._handshakes.dialled(notice.index)) is None:
            return
        peer_id, address = dialled
        if notice.version == WIRE_VERSION:
            self._try_key(notice.contact, source)
        else:
            self._versions.note(address, notice.version, is_way_in=self._book.get(peer_id) is not None)

    def _try_key(self, new: Contact, source: Address) -> None:
        """The old key stays in the book: the new one is only one more supernode to try."""
        known = (*(entry.contact for entry in self._book), *self._seeds.values())
        old = next((each for each in known if source in (*each.udp, *each.tcp, *each.private)), None)
        if old and new.id != self._own.id and self._book.get(new.id) is None:
            self._book.hear_of(evolve(old, id=new.id, dh=new.dh))
            reason = f"A supernode with another key answers at {source}, so that one is tried."
            self._context.recorder.log(NewKey(source, old.id, new.id), reason)
            self.learned_key.emit()
