"""A node as an end of a punch: its sessions carry the probes and the signalling, and supernodes vouch."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio
from attrs import frozen

from overlay_agent.base.errors import OverlayError, RefusedError
from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import Carrier, Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.sockets import Sockets
from overlay_agent.nat.traversal.budget import SetbackError, SocketPool
from overlay_agent.nat.traversal.end import PunchEnd
from overlay_agent.nat.traversal.own_advertisement import OwnAdvertisement
from overlay_agent.nat.traversal.pair import PeerPair
from peers.round_trip import Deadline, RoundTrip
from peers.wire.traversal import RoundFailed, Turn, TurnDone
from planner.address import Address, Family
from planner.traversal.plan import Finding

# A socket that has answered the peer may be its path already, though our own proof is still on its way.
_GRACE = Deadline(3.0, 3)
# Under the shortest bindings seen, which last 10 s.
REFRESH_S = 8.0
_WITNESS = Deadline(5.0, 5)

# Asks where supernodes other than the peer itself see it.
SeenAt = Callable[[Peer], Awaitable[tuple[Address, ...]]]


class SpareSockets(SocketPool):
    """The sockets that punching opens beside the main ones. Only those that carry a path stay open."""

    def __init__(self, host: Host, sockets: Sockets, paths: Paths, limit: int) -> None:
        super().__init__(host, lambda family: sockets.main[family].local.ip, limit)
        # Sockets whose punch is over.
        self._kept: dict[Carrier, Peer] = {}
        paths.dropped.connect(self._on_path_dropped)

    def keep(self, socket: Carrier, peer: Peer, refresh: Callable[[], object] | None) -> None:
        """Leaves a socket open for as long as it carries a path to the peer."""
        self._kept[socket] = peer
        grace_s = peer.round_trip.allow(_GRACE)
        self._host.clock.call_later(grace_s, partial(self._close_if_unused, socket))
        if refresh:
            self._host.clock.call_later(_GRACE.floor_s, partial(self._refresh, socket, refresh))

    def _refresh(self, socket: Carrier, refresh: Callable[[], object]) -> None:
        if socket in self._kept:
            refresh()
            self._host.clock.call_later(REFRESH_S, partial(self._refresh, socket, refresh))

    def _on_path_dropped(self, peer: Peer, path: Path) -> None:
        self._close_if_unused(path.carrier)

    def _close_if_unused(self, socket: Carrier) -> None:
        peer = self._kept.get(socket)
        if peer and not _carries_path(socket, peer):
            del self._kept[socket]
            self.close([socket])


def _carries_path(socket: Carrier, peer: Peer) -> bool:
    return any(path.carrier is socket for path in peer.paths.values())


def signalling_finding(error: OverlayError) -> Finding:
    return Finding.REFUSED if isinstance(error, RefusedError) else Finding.NO_SIGNAL


@frozen(kw_only=True)
class PunchContext:
    host: Host
    link: LinkLayer
    seen_at: SeenAt
    spare: SpareSockets
    own: OwnAdvertisement
    mapping_lock: trio.Lock

    def end_towards(self, pair: PeerPair) -> PunchEnd:
        return PunchEnd(
            host=self.host,
            own=self.own,
            probing=_SessionProbing(self, pair),
            peer=_RelayedPeer(self, pair),
            sockets=self.spare,
            budget=pair.budget,
            knocks=pair.knocks,
            mapping_lock=self.mapping_lock,
        )


@frozen
class _SessionProbing:
    node: PunchContext
    pair: PeerPair

    def main(self, family: Family) -> Carrier:
        return self.node.link.sockets.main[family]

    def may_contact(self, address: Address) -> bool:
        return self.node.link.sockets.towards(address) is not None

    def adopt(self, socket: UdpSocket) -> None:
        self.node.link.links.adopt(socket)

    def probe(self, carrier: Carrier, target: Address, ttl: int | None = None) -> None:
        if not self.pair.peer.closed:
            self.node.link.paths.probe(self.pair.peer, carrier, target, ttl)

    def release(self, socket: UdpSocket, *, heard: bool, held: Address | None) -> None:
        if heard or _carries_path(socket, self.pair.peer):
            self.node.spare.keep(socket, self.pair.peer, partial(self.probe, socket, held) if held else None)
        else:
            self.node.spare.close([socket])


@frozen
class _RelayedPeer:
    node: PunchContext
    pair: PeerPair

    @property
    def round_trip(self) -> RoundTrip:
        return self.pair.peer.round_trip

    @property
    def witnessed(self) -> tuple[str, ...]:
        return self.pair.witnessed

    async def witness(self) -> None:
        """Asks the peer's homes where they see it."""
        if self.pair.witnessed:
            return
        try:
            with trio.fail_after(self.round_trip.allow(_WITNESS)):
                self.pair.seen_at(tuple(each.ip for each in await self.node.seen_at(self.pair.peer)))
        except (OverlayError, trio.TooSlowError):
            raise SetbackError(Finding.NO_SIGNAL) from None

    async def ask(self, message: Turn | RoundFailed, deadline: Deadline) -> TurnDone:
        try:
            return await self.node.link.requests.ask(
                self.pair.peer, message, TurnDone, self.round_trip.allow(deadline)
            )
        except OverlayError as error:
            raise SetbackError(signalling_finding(error)) from None
