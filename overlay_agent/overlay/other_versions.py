"""Handshakes that a member made for another wire version or another key, with which there can be no session.

A node that cannot read an initiation can still tell whether it was made with the overlay's secret. If so it
answers with a notice of its own version and key. Another key leads members back to a supernode that was
rebuilt at its old address. Another version can only be reported, since an operator has to upgrade one of the
two nodes.
"""

from collections.abc import Callable, Mapping, Sequence

from attrs import evolve, frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.route import NewKey, OtherVersion
from overlay_agent.link.handshakes import Arrival, Handshakes
from overlay_agent.link.path import Carrier
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.local_node import LocalNode
from peers.bounded import Recent, TokenBucket, put_newest
from peers.handshake import secret_of
from peers.mismatch import MISMATCH_BYTES, NONCE_BYTES, Mismatch, open_mismatch, seal_mismatch
from peers.packets import INITIATION_HEADER, TAG_BYTES, WIRE_VERSION
from peers.record import Contact
from peers.wire.codec import MalformedError, NodeId
from planner.address import Address

# A node that finds no way in pauses for at most two minutes, so one that is silent for this long has gone.
MEMORY_S = 300.0
MAX_REMEMBERED = 256
ADDRESSES_NAMED = 4
# An address gets a row when it first appears. Many addresses together get no more than this.
ROWS_PER_S, ROWS_AT_ONCE = 1 / 60, 16
# Initiations of other versions that are remembered, so that a recording is not taken for one more node.
MAX_SEEN = 4096


@frozen
class _Heard:
    address: Address
    version: int
    time: float
    # It is a supernode that this node dialled.
    is_way_in: bool
    is_logged: bool


class OtherVersions:
    def __init__(self, context: NodeContext, peers: PeerTable) -> None:
        self._now = context.host.clock.now
        self._recorder = context.recorder
        # By IP address, since each of a node's tries over TCP comes from another port.
        self._heard: dict[str, _Heard] = {}
        self._rows = TokenBucket(ROWS_PER_S, ROWS_AT_ONCE)
        peers.admitted.connect(self._on_admitted)
        context.problems.watch(lambda: _describe(self._current()))

    def note(self, address: Address, version: int, *, is_way_in: bool = False) -> None:
        """A holder of the overlay's secret at that address has shown its version."""
        now = self._now()
        before = next((each for each in self._current() if each.address.ip == address.ip), None)
        is_logged = before is not None and before.version == version and before.is_logged
        if before and before.version == version and before.is_way_in > is_way_in:
            # The address at which a supernode is dialled says more than the one that its own tries come from.
            return
        if not is_logged and self._rows.take(now):
            is_logged = True
            self._recorder.log(OtherVersion(address, version, WIRE_VERSION), _sentences([address], version))
        heard = _Heard(address, version, now, is_way_in, is_logged)
        put_newest(self._heard, address.ip, heard, MAX_REMEMBERED)

    def of_supernodes(self) -> str | None:
        """The sentences about the supernodes that have answered this node with another version, if any."""
        return _describe([each for each in self._current() if each.is_way_in])

    def _current(self) -> list[_Heard]:
        oldest = self._now() - MEMORY_S
        self._heard = {ip: each for ip, each in self._heard.items() if each.time > oldest}
        return list(self._heard.values())

    def _on_admitted(self, peer: Peer, arrival: Arrival) -> None:
        """It has been upgraded. If another node behind that address has not, its next try shows that."""
        if arrival.way:
            self._heard.pop(arrival.way[1].ip, None)


def _describe(heard: Sequence[_Heard]) -> str | None:
    by_version: dict[int, list[Address]] = {}
    for each in heard:
        by_version.setdefault(each.version, []).append(each.address)
    return " ".join(_sentences(sorted(by_version[each]), each) for each in sorted(by_version)) or None


def _sentences(addresses: Sequence[Address], version: int) -> str:
    named = ", ".join(map(str, addresses[:ADDRESSES_NAMED]))
    if more := len(addresses[ADDRESSES_NAMED:]):
        named += f" and {more} more"
    who = f"The node at {named} speaks" if len(addresses) == 1 else f"The nodes at {named} speak"
    where = "there" if version < WIRE_VERSION else "on this machine"
    return (
        f"{who} wire version {version}, and this node speaks {WIRE_VERSION}, so they cannot connect. "
        f"Upgrade overlay-agent {where}, and restart the node."
    )


class Mismatches:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        handshakes: Handshakes,
        versions: OtherVersions,
        seeds: Mapping[NodeId, Contact],
        dial_again: Callable[[], object],
    ) -> None:
        self._context = context
        self._own = local.own
        self._secrets = local.membership.secrets
        self._book = local.peer_cache.book
        self._handshakes = handshakes
        self._versions = versions
        self._seeds = seeds
        self._seen: Recent[bytes, None] = Recent(MAX_SEEN)
        self._dial_again = dial_again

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
            self._dial_again()
