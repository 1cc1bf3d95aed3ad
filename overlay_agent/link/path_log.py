"""Logs each move from one path to another, and each limit, for the peers that an application uses."""

import math

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.path import NoPath, OnPath, OnRelay, PathTransport, SessionEnded, WayFigures
from overlay_agent.base.decisions.stream import Limit, Limited
from overlay_agent.link.path import NEVER, Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from peers.wire.codec import NodeId
from planner.estimator import LOSSY, Load
from planner.score import Move, PathFacts


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 1)


def _figures(path: PathFacts) -> WayFigures:
    quality = path.quality
    if quality is None:
        return WayFigures()
    if quality.bytes_per_s in (None, math.inf):
        return WayFigures(_milliseconds(quality.rtt_s))
    return WayFigures(_milliseconds(quality.rtt_s), round(quality.bytes_per_s or 0), round(quality.loss, 3))


class PathLog:
    def __init__(self, own_id: NodeId, peers: PeerTable, paths: Paths, recorder: Recorder) -> None:
        self._own_id = own_id
        self._peers = peers
        self._recorder = recorder
        peers.first_talk.connect(self._log)
        peers.gone.connect(self._log_end)
        paths.moved.connect(self._log)

    def _log(self, peer: Peer, before: Path | None = None, move: Move | None = None) -> None:
        # A link that only carries others' packets is logged when it moves for its quality.
        tested = move and move.left.quality and move.left.quality.bytes_per_s is not None
        if peer.closed or (peer.talked_at == NEVER and not tested):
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

    def limited(self, peer: Peer, path: Path, load: Load) -> None:
        if self._peers.is_busy(path.via):
            relay = self._peers.label(path.via)
            limit, why = Limit.RELAY_SHARE, f"{relay} is busy, and relays no more for this node"
        elif load.loss >= LOSSY:
            limit, why = Limit.LOSS, f"the path loses {load.loss:.0%} of it"
        else:
            limit, why = Limit.LINE, "more would only fill a queue on the path, or be lost"
        reason = f"Traffic is held to {load.rate / 1000:,.0f} kB/s: {why}."
        self._recorder.log(Limited(limit, round(load.rate), round(load.loss, 3)), reason, peer)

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
