"""What discovery needs to know of the overlay around a node."""

from collections.abc import Awaitable, Callable, Iterable, Sequence

from attrs import frozen

from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.peer import Path, Peer
from peers.scope import scope_of
from peers.wire.codec import NodeId
from planner.address import Address, Family


@frozen(kw_only=True)
class OverlayView:
    own_id: NodeId
    # The addresses in this node's own record.
    advertised: Callable[[], tuple[Address, ...]]
    # Where supernodes other than the peer itself see it.
    seen_at: Callable[[Peer], Awaitable[tuple[Address, ...]]]
    # Peers with a direct path: homes and supernodes first.
    helpers: Callable[[], Sequence[Peer]]
    # Those that it is linked to.
    supernodes: Iterable[Peer]
    is_supernode: Callable[[], bool]
    # The main socket's address as peers see it.
    mapped: Callable[[Family], Address | None]
    # The UDP addresses of the supernodes that the node tries to join through.
    seeds: Callable[[], Sequence[Address]]


def main_path(peer: Peer, family: Family) -> Path | None:
    """The widest live UDP path from our main socket, whether or not it is the one in use."""
    live = (
        path
        for path in (peer.path, *peer.paths.values())
        if path and isinstance(path.carrier, MainSocket) and path.remote.family is family and not path.suspect
    )
    return max(live, key=lambda path: scope_of(path.remote.ip), default=None)
