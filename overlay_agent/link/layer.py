"""The link layer's parts, wired together."""

from collections.abc import Callable, Container, Sequence

from overlay_agent.base.context import NodeContext
from overlay_agent.link.handshakes import Handshakes
from overlay_agent.link.links import Links
from overlay_agent.link.pacing import Pacing
from overlay_agent.link.path import Path
from overlay_agent.link.path_log import PathLog
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.sleep_watch import SleepWatch
from overlay_agent.link.sockets import Sockets
from overlay_agent.link.steering import Steering
from overlay_agent.link.table import PeerTable
from peers.identity import Identity
from peers.record import Record
from peers.ticket import Secret


class LinkLayer:
    def __init__(
        self,
        context: NodeContext,
        sockets: Sockets,
        identity: Identity,
        secrets: Callable[[], Sequence[Secret]],
        own_record: Callable[[], Record],
        blocked: Container[bytes],
    ) -> None:
        host, counts = context.host, context.counts
        self.sockets = sockets
        self.blocked = blocked
        self.paths = Paths(identity.id, host.clock)
        self.paths.proved.connect(lambda peer, path: sockets.know_of_member_at(path.remote))
        self.peers = PeerTable(host.clock, self.paths)
        self.handshakes = Handshakes(
            host, identity, secrets, own_record, blocked, self.peers.sessions, self.peers.admit, counts
        )
        # This node's own line, as its direct paths show it: for a peer that has no session yet.
        self.round_trip = self.handshakes.round_trip
        self.pacing = pacing = Pacing(host.clock, self.paths)
        self.links = Links(host.clock, sockets, self.peers, self.paths, pacing, self.handshakes, counts)
        self.requests = Requests(host, context.tasks.start_soon, self.links, pacing, counts)
        log = PathLog(identity.id, self.peers, self.paths, context.recorder)
        self.steering = Steering(context, identity.id, self.peers, self.paths, self.requests, log)
        self.sleep_watch = SleepWatch(host.clock, self.peers, self.paths, context.recorder)
        self.paths.measured.connect(self._on_measured)
        self.paths.moved.connect(lambda peer, before, move: pacing.release(peer))
        for changed in (self.paths.silent, self.peers.restarted, self.peers.gone):
            changed.connect(pacing.release)

    def _on_measured(self, peer: Peer, path: Path) -> None:
        if path.via is None and path.round_trip.latest is not None:
            self.round_trip.add(path.round_trip.latest)
        if path.pacer.sent:
            self.pacing.release(peer)
            self.steering.review(peer)
