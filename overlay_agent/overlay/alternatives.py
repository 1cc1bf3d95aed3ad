"""Probing the other addresses of peers that have a direct path, so that the best path can be measured."""

from functools import partial

from overlay_agent.base.host import Host, Timer
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import NEVER, Path
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.dialer import Dialer
from peers.bounded import Backoff
from planner.address import Address
from planner.net_report import sees_private
from planner.scope import is_private

# By then the handshakes that raced for this link have ended, and need no probe.
FIRST_PAUSE_S = 0.3
# Shorter than most bindings, since the probes also keep the one that shows our public address.
MAX_PAUSE_S = 20.0
# An address that has not answered this many probes is given up, until something changes.
PROBES = 2


class Alternatives:
    def __init__(self, host: Host, link: LinkLayer, dialer: Dialer) -> None:
        self._clock, self._rng = host.clock, host.rng
        self._sockets = link.sockets
        self._peers = link.peers
        self._paths = link.paths
        self._dialer = dialer
        self._timers: dict[Peer, Timer] = {}
        link.paths.changed.connect(self._on_path)
        link.peers.record_changed.connect(self._explore)
        link.sockets.changed.connect(lambda _: self._on_addresses())

    def _on_path(self, peer: Peer, before: Path | None) -> None:
        # The private addresses of a peer that advertises nothing were tried when its path was punched.
        if peer.record.udp and (before is None or self._outside_addresses(peer)):
            self._explore(peer)

    def _on_addresses(self) -> None:
        for peer in self._peers:
            if peer.path:
                self._paths.check(peer, peer.path)
                self._explore(peer)

    def _explore(self, peer: Peer) -> None:
        if peer.path and (peer.record.udp or peer.talked_at != NEVER):
            if timer := self._timers.pop(peer, None):
                timer.cancel()
            self._probe_later(peer, Backoff(FIRST_PAUSE_S, MAX_PAUSE_S, rng=self._rng), 0)

    def _probe_later(self, peer: Peer, pauses: Backoff, sent: int) -> None:
        addresses = self._outside_addresses(peer)
        if sent < PROBES:
            proven = [path.remote for path in peer.paths.values() if not path.tcp]
            # Homes number their machines alike, so an address of our own is hardly ever the peer's too.
            own = [each.ip for each in self._sockets.local_addresses()]
            addresses += [
                each
                for each in self._dialer.udp_candidates(peer.record.contact)
                if each not in proven and each.ip not in own
            ]
        if addresses and peer.path:
            probe = partial(self._probe, peer, addresses, pauses, sent)
            self._timers[peer] = self._clock.call_later(pauses.next_pause(), probe)

    def _probe(self, peer: Peer, addresses: list[Address], pauses: Backoff, sent: int) -> None:
        del self._timers[peer]
        if not peer.closed:
            for address in dict.fromkeys(addresses):
                self._paths.probe(peer, self._sockets.main[address.family], address)
            self._probe_later(peer, pauses, sent + 1)

    def _outside_addresses(self, peer: Peer) -> list[Address]:
        """Worth trying for as long as a supernode is reached by TCP, or sees this node only from inside."""
        path = peer.path
        if (
            path is None
            or not peer.record.supernode
            or not (path.tcp or sees_private(path.remote, path.observed))
        ):
            return []
        usable = [each for each in peer.record.udp if self._sockets.towards(each)]
        return (
            usable
            if path.tcp
            else [each for each in usable if not is_private(each.ip) and each != path.remote]
        )
