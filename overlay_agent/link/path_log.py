"""Logs each move from one way to another, for the peers that an application uses."""

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.path import NoPath, OnPath, OnRelay, PathTransport, SessionEnded, WayFigures
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import NEVER, Path, Peer
from overlay_agent.link.table import PeerTable
from peers.wire.codec import NodeId
from planner.ways import WayFacts, WayMove


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 1)


def _figures(way: WayFacts) -> WayFigures:
    if way.load is None:
        return WayFigures(_milliseconds(way.rtt_s))
    return WayFigures(_milliseconds(way.rtt_s), round(way.load.rate), round(way.load.loss, 3))


class PathLog:
    def __init__(self, own_id: NodeId, peers: PeerTable, paths: Paths, recorder: Recorder) -> None:
        self._own_id = own_id
        self._peers = peers
        self._recorder = recorder
        peers.first_talk.connect(self._log)
        peers.gone.connect(self._log_end)
        paths.moved.connect(self._log)

    def _log(self, peer: Peer, before: Path | None = None, move: WayMove | None = None) -> None:
        # A link that only carries others' packets is logged when it moves for its quality.
        if peer.closed or (peer.talked_at == NEVER and not (move and move.left.load)):
            return
        cause, left, taken = (move.cause, _figures(move.left), _figures(move.taken)) if move else (None,) * 3
        entry: OnPath | OnRelay | NoPath
        if path := peer.path_in_use:
            entry = OnPath(
                address=path.remote,
                transport=PathTransport.TCP if path.tcp else PathTransport.UDP,
                rtt_ms=_milliseconds(path.round_trip.smoothed),
                cause=cause,
                left=left,
                taken=taken,
            )
            way = f"{path.remote}{' over TCP' if path.tcp else ''}"
            reason = f"A reply from {path.remote} proved a direct path."
        else:
            via = self._relay_of(peer)
            name = relay.name if via and (relay := self._peers.get(via)) else None
            instead_of = peer.path.remote if peer.path else None
            entry = OnRelay(via=name, via_id=via, instead_of=instead_of, cause=cause, left=left, taken=taken)
            if not (via or peer.path or self._overlay_leads_to(peer)):
                entry = NoPath()
            way = f"the relay {self._peers.label(via)}" if via else "a relay"
            reason = "No direct path is open."
            if before:
                reason = f"The direct path to {before.remote} stopped answering."
        self._recorder.log(entry, f"Traffic moved to {way}. {move.reason}" if move else reason, peer)

    def _relay_of(self, peer: Peer) -> NodeId | None:
        """Packets may be addressed to one of the pair, as a supernode or as a home. That one is no relay."""
        named = (peer.via, *peer.record.relays)
        return next((each for each in named if each not in (None, peer.id, self._own_id)), None)

    def _overlay_leads_to(self, peer: Peer) -> bool:
        return peer.record.supernode and any(each.linked and each.record.supernode for each in self._peers)

    def _log_end(self, peer: Peer) -> None:
        if peer.talked_at != NEVER:
            self._recorder.log(
                SessionEnded(), "The session has ended: one side stopped, or it was idle.", peer
            )
