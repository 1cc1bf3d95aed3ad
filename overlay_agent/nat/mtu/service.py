"""Sets each direct path's `max_datagram`, and notices when its MTU changes.

Only paths that carry large frames are probed, so an idle or chatty overlay pays nothing.
"""

from enum import StrEnum
from functools import partial
from typing import cast

from attrs import define

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.nat import MtuMeasured, MtuOutcome
from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.base.tasks import StartSoon
from overlay_agent.link.links import Links
from overlay_agent.link.path import NEVER, Carrier, Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Peer
from overlay_agent.nat.mtu.prober import Prober
from overlay_agent.nat.mtu.responder import ProbeResponder, shows_support
from peers import stun
from peers.packets import SAFE_DATAGRAM
from planner.address import Address
from planner.mtu import MtuSearch

# The interface's MTU bounds a search, within these: the system may tell what an earlier path's was.
ETHERNET, CEILING = 1500, 16384
# Where DF cannot be set, a search ends at IPv6's minimum: few links split that, and a QUIC packet fits.
CEILING_WITHOUT_DF = 1280
CONFIRM_S = 5.0  # while large frames flow, one probe this often; a black hole lasts little longer
SEARCH_AGAIN_S = 600.0  # RFC 4821 §7.3: the MTU may have risen
RETRY_S = 30.0  # after a search that was inconclusive, or that found less than before
MAX_PROBERS = 32


class Support(StrEnum):
    """How we learnt that the other end answers probes (§6)."""

    IMPLICIT = "it probed us"
    ATTACHMENT = "it said so when it attached"
    BINDING = "PMTUD-SUPPORTED in a Binding transaction"


@define(eq=False)
class _Watch:
    peer: Peer
    path: Path
    support: Support | None = None
    # The result of the last search that came to an end.
    mtu: int | None = None
    search_at: float = NEVER
    confirm_at: float = NEVER


_Way = tuple[Carrier, Address]


class PathMtu:
    def __init__(
        self, host: Host, start_soon: StartSoon, links: Links, paths: Paths, recorder: Recorder
    ) -> None:
        self._host = host
        self._recorder = recorder
        self._responder = ProbeResponder()
        self._watches: dict[_Way, _Watch] = {}
        self._probers: dict[_Way, Prober] = {}
        self._start_soon = start_soon
        paths.proved.connect(self._on_proved)
        paths.dropped.connect(self._on_dropped)
        links.large_frame.connect(self._on_large_frame)
        links.stun.connect(self._on_stun)

    def attached_with_support(self, peer: Peer) -> None:
        """§6.2, where attaching to a supernode stands for TURN's Allocate."""
        for way in peer.paths:
            if watch := self._watches.get(way):
                watch.support = watch.support or Support.ATTACHMENT

    def _on_proved(self, peer: Peer, path: Path) -> None:
        if not path.tcp:
            self._watches[path.carrier, path.remote] = _Watch(peer, path)

    def _on_dropped(self, peer: Peer, path: Path) -> None:
        way = path.carrier, path.remote
        # A restarted node may be back at the same address under another key.
        if way in self._watches and self._watches[way].path is path:
            del self._watches[way]
            self._responder.arrivals.pop(path.remote, None)

    def _on_stun(self, socket: UdpSocket, data: bytes, source: Address) -> None:
        """Answers only on proven paths: strangers are the STUN server's business, if this node is one."""
        watch = self._watches.get((socket, source))
        if watch is None:
            return
        try:
            message = stun.decode(data)
        except stun.StunError:
            return
        if message.kind >= stun.MessageClass.SUCCESS:
            if prober := self._probers.get((socket, source)):
                prober.on_response(data)
        elif shows_support(message):
            watch.support = watch.support or (
                Support.BINDING if message.pmtud_supported else Support.IMPLICIT
            )
            if reply := self._responder.serve(message, data, source):
                socket.send(reply, source)

    def _on_large_frame(self, peer: Peer, path: Path) -> None:
        way, now = (path.carrier, path.remote), self._host.clock.now()
        watch = self._watches.get(way)
        if watch is None or way in self._probers or len(self._probers) >= MAX_PROBERS:
            return
        if now >= watch.search_at or (now >= watch.confirm_at and path.max_datagram > SAFE_DATAGRAM):
            socket = cast(UdpSocket, path.carrier)
            prober = Prober(self._host, socket, path.remote)
            prober.round_trip.back_off(path.round_trip.timeout)
            self._probers[way] = prober
            socket.on_too_big = partial(self._on_too_big, socket)
            self._start_soon(partial(self._probe, watch, prober, socket))

    def _on_too_big(self, socket: UdpSocket, destination: Address, mtu: int) -> None:
        if prober := self._probers.get((socket, destination)):
            prober.on_too_big(mtu)

    async def _probe(self, watch: _Watch, prober: Prober, socket: UdpSocket) -> None:
        path = watch.path
        in_use = path.max_datagram + path.remote.family.header_bytes
        try:
            if self._host.clock.now() >= watch.search_at or not await prober.arrives(in_use):
                await self._search(watch, prober)
        finally:
            watch.confirm_at = self._host.clock.now() + CONFIRM_S
            del self._probers[socket, path.remote]
            if not any(carrier is socket for carrier, _ in self._probers):
                socket.on_too_big = None

    async def _search(self, watch: _Watch, prober: Prober) -> None:
        path, header = watch.path, watch.path.remote.family.header_bytes

        def use_at_once(fits: int) -> None:
            path.set_max_datagram(max(path.max_datagram, fits - header))

        watch.search_at = self._host.clock.now() + RETRY_S
        if watch.support is None:
            if not await prober.ask_support():
                return
            watch.support = Support.BINDING
        safe = SAFE_DATAGRAM + header
        ceiling = min(max(self._host.network.route_mtu(path.remote.ip) or 0, ETHERNET), CEILING)
        search = MtuSearch(fits=safe, ceiling=ceiling, hint=watch.mtu or ceiling)
        if prober.sets_df:
            search = await prober.run(search, use_at_once)
        if not prober.sets_df:
            limited = MtuSearch(fits=safe, ceiling=CEILING_WITHOUT_DF, hint=CEILING_WITHOUT_DF)
            search = await prober.run(limited, use_at_once)
        if search.done and search.fits == safe:
            # Nothing larger arrived, and that this much does was only assumed.
            search = await prober.run(MtuSearch(ceiling=safe, hint=safe))
        if not search.done:
            return  # plain loss, or a dying path: neither says anything about size
        before, watch.mtu = watch.mtu, search.fits
        # Smaller pieces would keep the path in use at a crawl, where the relay does better.
        path.set_max_datagram(max(search.fits, safe) - header)
        shrank = before is not None and search.fits < before
        if not shrank and search.fits >= safe:
            watch.search_at = self._host.clock.now() + SEARCH_AGAIN_S
        if search.fits != before:
            change = MtuOutcome.FOUND if before is None else MtuOutcome.SHRANK if shrank else MtuOutcome.GREW
            self._log(watch, prober, change if search.fits >= safe else MtuOutcome.TOO_SMALL, before)

    def _log(self, watch: _Watch, prober: Prober, outcome: MtuOutcome, before: int | None) -> None:
        path, mtu = watch.path, prober.search.fits
        was = "" if before is None else f", where it was {before}"
        reason = f"The largest packet that reaches {path.remote} whole is {mtu} bytes{was}."
        if not prober.sets_df:
            reason = (
                f"Packets of {mtu} bytes reach {path.remote}, perhaps in fragments{was}. This system cannot "
                f"forbid fragments, so the node uses no more than {CEILING_WITHOUT_DF}."
            )
        if outcome is MtuOutcome.TOO_SMALL:
            reason += " That passes probes, but not data."
        measured = MtuMeasured(
            outcome=outcome,
            path_mtu=mtu,
            max_datagram=path.max_datagram,
            address=path.remote,
            mechanism=prober.mechanism,
            support=watch.support,
            probes=prober.probes,
            icmp_mtu=prober.icmp_mtu,
        )
        self._recorder.log(measured, reason, watch.peer)
