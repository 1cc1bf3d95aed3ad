"""Telling a path that runs through this node itself, which must never be used.

A VPN may run through a forward between two nodes. Each then has the VPN's address, and probes to it are
answered. But traffic that moved there would carry the VPN inside itself, round and round.

The VPN hides what it carries, so only the order of arrival gives it away. A probe that enters the VPN
comes back to its sender's forward, and is sealed into a later packet of the same session. The receiver
must open that later packet before the VPN can hand it the probe. So such a probe is always overtaken.
A probe on a true path is overtaken only if that path is the slower one, and little is lost by ignoring it.
"""

from overlay_agent.link.path import Carrier
from overlay_agent.link.peer import Peer
from peers.session import Session
from planner.address import Address
from planner.scope import Scope, scope_of


def may_have_looped(peer: Peer, session: Session, packet: bytes, way: tuple[Carrier, Address]) -> bool:
    """Whether an authentic packet must not count as proof of the path by which it came."""
    if not session.was_overtaken(packet) or scope_of(way[1].ip) is not Scope.PRIVATE:
        return False
    # A path that works may just be slower than another. If its VPN moves into a forward while traffic is
    # on it, nothing gets through any more, so it becomes suspect and is then judged like a new one.
    path = peer.paths.get(way)
    return path is None or path.suspect
