"""Saying so when the node has no network, finds no way into the overlay, or hears nobody any more.

This module repairs nothing. It gives `status` one problem at most, the most basic of these:

- The machine has no live address, which the node knows at once.
- A supernode's peers have all fallen silent. Its clients normally probe it, so it has no traffic of its own
  that would fail. When it has heard nobody for a while it therefore probes a few, at different sites.
- A round of tries reached no supernode. The planner names the likely cause, which is logged when it changes.
"""

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.route import NoWayIn
from overlay_agent.base.host import Timer
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from overlay_agent.link.tcp import TcpTransport
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.other_versions import OtherVersions
from peers.bounded import put_newest
from planner.causes import Diagnosis
from planner.diagnosis import diagnose_no_way_in
from planner.scope import Scope, scope_of

# Clients probe their first home every 20 s. A supernode that has heard nobody for longer asks a few.
QUIET_S = 22.0
LOOK_S = 15.0
PEERS_ASKED = 4
# One client that falls silent has most likely been shut down or suspended.
SITES_FOR_AN_OUTAGE = 2
ADDRESSES_NAMED = 4
LATE_MEMORY_S = 60.0


class Isolation:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        supernodes: LinkedSupernodes,
        tcp: TcpTransport,
        versions: OtherVersions,
    ) -> None:
        self._context = context
        self._clock = context.host.clock
        self._own = local.own
        self._book = local.peer_cache.book
        self._has_seeds = bool(local.peer_cache.seeds)
        self._link = link
        self._supernodes = supernodes
        self._tcp = tcp
        self._versions = versions
        self._timer: Timer | None = None
        # Why the latest round of tries found no supernode.
        self._no_way_in: str | None = None
        self._logged: tuple[Diagnosis, bool] | None = None
        # The IP addresses that fell silent since any peer was last heard, and whether each is a supernode's.
        self._silent: dict[str, bool] = {}
        self._silent_since = self._unlinked_at = 0.0
        link.paths.changed.connect(self._on_path)
        supernodes.removed.connect(self._on_unlinked)
        supernodes.added.connect(self._on_supernode)
        local.own.changed.connect(lambda _: self._look_later())
        context.problems.watch(self._problem)

    def on_stranded(self) -> None:
        """Logs the first round of tries that fails, and each later one that fails in another way."""
        if self._link.handshakes.denial:
            # A closed overlay has answered, and said no.
            self._no_way_in = self._logged = None
            return
        entries = list(self._book)
        tried = tuple(dict.fromkeys(each for entry in entries for each in entry.contact.udp))[
            :ADDRESSES_NAMED
        ]
        tcp, other_version = self._tcp.last_failure, self._versions.of_supernodes()
        found = diagnose_no_way_in(
            has_network=self._link.sockets.has_network,
            tcp_refused=bool(tcp and tcp.refused),
            heard_late=self._heard_late(),
            other_version=other_version is not None,
        )
        over_tcp = f" Over TCP, {tcp.reason}." if tcp else ""
        silence = (
            f"No supernode answers, at {', '.join(map(str, tried)) or 'any known address'}.{over_tcp} "
            f"{found.settled_by}"
        )
        reason = self._no_network() or other_version or silence
        # Another version is among the problems already.
        self._no_way_in = None if other_version else reason
        if (found, tcp is None) != self._logged:
            self._logged = found, tcp is None
            entry = NoWayIn(tried, len(entries), tcp.reason if tcp else None, found)
            self._context.recorder.log(entry, reason)

    def _on_supernode(self, peer: Peer) -> None:
        self._no_way_in = self._logged = None

    def _on_unlinked(self, peer: Peer) -> None:
        self._unlinked_at = self._clock.now()

    def _heard_late(self) -> bool:
        since = max(self._unlinked_at, self._clock.now() - LATE_MEMORY_S)
        return any(peer.record.supernode and peer.heard_at > since for peer in self._link.peers)

    def _problem(self) -> str | None:
        no_way_in = self._no_way_in if self._is_alone() or not self._own.is_supernode else None
        return self._no_network() or self._outage() or no_way_in

    def _is_alone(self) -> bool:
        """For a founder that is no fault: it waits for members."""
        return self._has_seeds and not any(peer.path for peer in self._link.peers)

    def _no_network(self) -> str | None:
        if self._link.sockets.has_network:
            return None
        return "This machine has no live address to listen on. Check its cable or Wi-Fi, and --listen."

    def _outage(self) -> str | None:
        enough = self._own.is_supernode and (
            len(self._silent) >= SITES_FOR_AN_OUTAGE or any(self._silent.values())
        )
        if not enough or self._heard_since(self._silent_since, max(map(scope_of, self._silent))):
            return None
        return (
            "This node's peers fell silent with no goodbye, and none has been heard since. Either this "
            "machine's connection is down, or they all are. Check its cable, its router and its firewall."
        )

    def _heard_since(self, time: float, scope: Scope) -> bool:
        """A neighbour on the LAN says nothing about the way out."""
        paths = (peer.path for peer in self._link.peers if peer.path)
        return any(path.proved_at > time and scope_of(path.remote.ip) >= scope for path in paths)

    def _on_path(self, peer: Peer, before: Path | None) -> None:
        if peer.path:
            if self._silent and scope_of(peer.path.remote.ip) >= max(map(scope_of, self._silent)):
                self._silent.clear()
        elif before and not peer.closed and self._own.is_supernode:
            if not self._silent:
                self._silent_since = self._clock.now()
            put_newest(self._silent, before.remote.ip, peer.record.supernode, PEERS_ASKED)

    def _look_later(self) -> None:
        if self._own.is_supernode and self._timer is None:
            self._timer = self._clock.call_later(LOOK_S, self._look)

    def _look(self) -> None:
        self._timer = None
        self._look_later()
        if self._silent and self._heard_since(self._silent_since, max(map(scope_of, self._silent))):
            self._silent.clear()
        if self._is_alone() and not self._silent:
            self.on_stranded()
        by_site = {peer.path.remote.ip: (peer, peer.path) for peer in self._link.peers if peer.path}
        widest = max(map(scope_of, by_site), default=Scope.PUBLIC)
        if not self._heard_since(self._clock.now() - QUIET_S, widest):
            for ip in sorted(by_site, key=scope_of)[-PEERS_ASKED:]:
                self._link.paths.check(*by_site[ip])
