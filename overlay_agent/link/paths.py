"""Proving direct paths, choosing among them, keeping them alive and giving them up."""

import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from ipaddress import ip_address

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.path_state import PathEvent, PathState
from overlay_agent.link.peer import Carrier, Path, Peer, is_tcp
from peers.packets import PROBE, PROBE_REPLY, Frame, ProbeFlag
from peers.round_trip import Deadline, RoundTrip
from peers.stun.attributes import pack_ip
from peers.wire.codec import MalformedError, NodeId
from planner.address import Address, Family
from planner.ways import MoveCause, WayMove, choose_way

# Traffic on a path whose last proof is older than this starts a check.
TRUST_S = 3.0
# Two lost probes in a row are rare on a path that lives.
SUSPECT_AFTER_PROBES = 2
# Seven probes take about 4 s on a short path; at 10% loss all fail once in 100,000 checks.
DEAD_AFTER_PROBES = 7
MIN_PROBE_WAIT_S = 0.25
PROBE_BACKOFF = 1.3
# The weight of one probe in a path's share of lost ones.
LOSS_GAIN = 1 / 16
# For one home and for TCP: short enough to be back within 30 s of a home's death or a NAT's restart.
VITAL_KEEPALIVE_S = 20.0
# Other paths are checked when they are used, so their keep-alives need only hold the binding.
MAX_KEEPALIVE_S = 55.0
# Time for a keep-alive's retries, and for a lifetime that varies.
LIFETIME_MARGIN_S = 8.0
# Until the lifetime is measured: some bindings last 10 s.
UNMEASURED_KEEPALIVE_S = 9.0
MIN_KEEPALIVE_S = 2.0
# The side that probed last does so again a little early, and spares the other side its own probe.
DRIVING_SHARE = 0.9
# A path that we do not use stays for as long as the peer may be keeping it alive.
SPARE_PATH_S = MAX_KEEPALIVE_S + 5
MAX_PATHS = 4
TCP_DATAGRAM = 16384
_IN_USE, _WANTED, _BACK = int(ProbeFlag.IN_USE), int(ProbeFlag.WANTED), int(ProbeFlag.BACK)


@lru_cache(maxsize=16384)
def _unpacked(ip: bytes) -> str:
    return str(ip_address(ip))


def _tag(carrier: Carrier, remote: Address) -> int:
    return zlib.crc32(remote.ip.encode(), carrier.local.port)


class Paths:
    def __init__(self, own_id: NodeId, clock: Clock) -> None:
        self._own_id = own_id
        self._clock = clock
        self._keepalive = dict.fromkeys(Family, UNMEASURED_KEEPALIVE_S)
        self._vital: Peer | None = None
        # `peer.path` changed; gives the one before.
        self.changed: Signal[Peer, Path | None] = Signal()
        # Traffic took another path or relay. The move is given if the way before still worked.
        self.moved: Signal[Peer, Path | None, WayMove | None] = Signal()
        # A probe's own round trip.
        self.sampled: Signal[Peer, Path, float] = Signal()
        # An authentic probe or reply arrived, and is about to be handled.
        self.heard: Signal[Peer, Carrier, Address] = Signal()
        # A keep-alive said that the peer has no use for the session.
        self.unwanted: Signal[Peer] = Signal()
        self.proved: Signal[Peer, Path] = Signal()
        self.dropped: Signal[Peer, Path] = Signal()
        # The peer reports our address on a path for the first time, or another than before (given).
        self.observed: Signal[Peer, Path, Address | None] = Signal()

    def set_lifetime(self, family: Family, lifetime_s: float | None) -> None:
        interval = UNMEASURED_KEEPALIVE_S
        if lifetime_s is not None:
            interval = max(0.45 * lifetime_s, lifetime_s - LIFETIME_MARGIN_S)
        self._keepalive[family] = min(MAX_KEEPALIVE_S, max(MIN_KEEPALIVE_S, interval))

    def probe(
        self, peer: Peer, carrier: Carrier, remote: Address, ttl: int | None = None, flags: int = 0
    ) -> None:
        """Sends one probe, which is also an invitation. A reply proves the path."""
        path = peer.path
        in_use = path and path.carrier is carrier and path.remote == remote and path.unanswered <= 1
        now = self._clock.now()
        flags |= (_IN_USE if in_use else 0) | (_WANTED if peer.is_wanted(now) else 0)
        frame = PROBE.pack(Frame.PROBE, flags, now, _tag(carrier, remote), remote.port)
        carrier.send(peer.session.seal(frame), remote, ttl=ttl)

    def consider(self, peer: Peer, carrier: Carrier, source: Address) -> None:
        """An authentic packet came by a way that is not proven: see whether it works backwards."""
        if peer.probe_backs.take(self._clock.now()):
            self.probe(peer, carrier, source, flags=_BACK)

    def on_probe(self, peer: Peer, frame: bytes, carrier: Carrier, source: Address) -> None:
        if len(frame) < PROBE.size:
            raise MalformedError("a probe is cut short")
        self.heard.emit(peer, carrier, source)
        _, flags, sent_at, tag, port = PROBE.unpack_from(frame)
        reply = PROBE_REPLY.pack(Frame.PROBE_REPLY, sent_at, tag, port, source.port) + pack_ip(source.ip)
        carrier.send(peer.session.seal(reply), source)
        now = self._clock.now()
        if flags & _WANTED:
            peer.used_at = now
        path = peer.paths.get((carrier, source))
        if path is None:
            if not (flags & _BACK and peer.linked and peer.on_udp):
                self.consider(peer, carrier, source)
        elif flags & _IN_USE and path.state is PathState.PROVEN:
            # Our last reply got through, so the path works both ways.
            path.proved_at = now
            if peer.path and path is not peer.path and peer.id < self._own_id:
                self._follow(peer, peer.path, path)
            # The peer must hear now and then that we still want it, and only a probe says so.
            if flags & _WANTED or not peer.is_wanted(now):
                self._rest(peer, path, 1.0)
            if not flags & _WANTED:
                self.unwanted.emit(peer)

    def _follow(self, peer: Peer, ours: Path, theirs: Path) -> None:
        """Both ends settle on the choice of the lower id, so that one pair of sockets is enough."""
        left, taken = ours.facts(ours.round_trip.least), theirs.facts(theirs.round_trip.least)
        if not theirs.impaired and not peer.detoured and not choose_way(taken, left):
            self.select(peer, theirs, WayMove(MoveCause.PEER, "The other end chose it.", left, taken))

    def on_reply(self, peer: Peer, frame: bytes, carrier: Carrier, source: Address) -> None:
        if len(frame) - PROBE_REPLY.size not in (4, 16):
            raise MalformedError("a probe's reply has the wrong length")
        self.heard.emit(peer, carrier, source)
        _, sent_at, tag, probed_port, port = PROBE_REPLY.unpack_from(frame)
        rtt = self._clock.now() - sent_at
        if tag != _tag(carrier, source) or not 0 <= rtt < SPARE_PATH_S:
            # Another host must not vouch for the address that was probed.
            self.consider(peer, carrier, source)
            return
        # The reply may come from another port than the probe went to (Takeda §6.5).
        path = self.prove(peer, carrier, Address(source.ip, probed_port), rtt)
        before, path.observed = path.observed, Address(_unpacked(frame[PROBE_REPLY.size :]), port)
        if before != path.observed:
            self.observed.emit(peer, path, before)
        self.sampled.emit(peer, path, rtt)

    def prove(
        self, peer: Peer, carrier: Carrier, remote: Address, elapsed_s: float, repeated: bool = False
    ) -> Path:
        """An answer came back this long after its packet, or after the first of several copies."""
        now = self._clock.now()
        known = peer.paths.get((carrier, remote))
        path = known or self._add(peer, Path(carrier, remote, is_tcp(carrier), now))
        path.round_trip.answered(elapsed_s, repeated=repeated)
        path.advance(PathEvent.REPLY)
        path.loss -= LOSS_GAIN * path.loss
        path.proved_at, path.trusted_until, path.unanswered = now, now + TRUST_S, 0
        self._rest(peer, path, DRIVING_SHARE)
        current = peer.path
        if current is None or current.suspect:
            self.select(peer, path)
        elif path is not current and not self._contest(peer, current, path) and not known:
            # A new way often means that the old one is gone. The probe also names our choice.
            self.check(peer, current)
        if not known:
            self.proved.emit(peer, path)
        return path

    def _add(self, peer: Peer, path: Path) -> Path:
        if len(peer.paths) >= MAX_PATHS:
            self.drop(peer, next(each for each in peer.paths.values() if each is not peer.path))
        peer.paths[path.carrier, path.remote] = path
        if path.tcp:
            path.max_datagram = TCP_DATAGRAM
        return path

    def _contest(self, peer: Peer, current: Path, rival: Path) -> bool:
        """The rival's fresh sample meets the other's best, so that a queue which both share moves nothing."""
        if current.impaired or rival.impaired:
            return False
        move = choose_way(current.facts(current.round_trip.least), rival.facts(rival.round_trip.latest))
        if move:
            self.select(peer, rival, move)
        return move is not None

    def set_vital(self, peer: Peer | None) -> None:
        """Names the one peer whose path is watched closely."""
        if peer is not self._vital:
            self._vital = peer
            if peer and peer.path:
                self.check(peer, peer.path)

    def select(self, peer: Peer, path: Path | None, move: WayMove | None = None) -> None:
        before, detoured = peer.path, peer.detoured
        peer.path, peer.detoured = path, False
        if path:
            path.impaired = False
        if path is not before or detoured:
            self.moved.emit(peer, before, move)
        if path is not before:
            self.changed.emit(peer, before)

    def relay_through(self, peer: Peer, relay: NodeId, round_trip: RoundTrip, move: WayMove) -> None:
        """A direct path stays open meanwhile, so that traffic can come back with no new punch."""
        peer.use_relay(relay, round_trip, self._clock.now())
        peer.detoured = peer.path is not None
        self.moved.emit(peer, peer.path, move)

    def check_if_stale(self, peer: Peer, path: Path | None) -> None:
        if path and self._clock.now() > path.trusted_until:
            self.check(peer, path)

    def check(self, peer: Peer, path: Path) -> None:
        """Probes until a reply comes or the path counts as dead."""
        if path.state is PathState.PROVEN:
            path.advance(PathEvent.DOUBT)
            self._probe_again(peer, path)

    def _probe_again(self, peer: Peer, path: Path) -> None:
        if path.unanswered:
            path.loss += LOSS_GAIN * (1 - path.loss)
        if path.unanswered >= DEAD_AFTER_PROBES:
            self.drop(peer, path)
            return
        if path.unanswered >= SUSPECT_AFTER_PROBES and path.advance(PathEvent.PROBES_LOST):
            for spare in list(peer.paths.values()):
                self.check(peer, spare)
        wait = path.round_trip.allow(Deadline(MIN_PROBE_WAIT_S * PROBE_BACKOFF**path.unanswered, 1))
        path.unanswered += 1
        self._arm(path, wait, partial(self._probe_again, peer, path))
        self.probe(peer, path.carrier, path.remote)

    def _rest(self, peer: Peer, path: Path, share: float) -> None:
        interval = VITAL_KEEPALIVE_S if path.tcp else self._keepalive[path.remote.family]
        if peer is self._vital:
            interval = min(interval, VITAL_KEEPALIVE_S)
        self._arm(path, interval * share, partial(self._wake, peer, path))

    def _wake(self, peer: Peer, path: Path) -> None:
        # UDP that was left for TCP stays open, so that traffic can come back.
        if path is peer.path or (path.impaired and peer.path and path.kind < peer.path.kind):
            self.check(peer, path)
        elif self._clock.now() - path.proved_at >= SPARE_PATH_S:
            self.drop(peer, path)
        else:
            self._rest(peer, path, 1.0)

    def _arm(self, path: Path, delay: float, callback: Callable[[], None]) -> None:
        if path.timer:
            path.timer.cancel()
        path.timer = self._clock.call_later(delay, callback)

    def drop(self, peer: Peer, path: Path) -> None:
        if not path.advance(PathEvent.END):
            return
        del peer.paths[path.carrier, path.remote]
        if path.timer:
            path.timer.cancel()
        if path is peer.path:
            spares = [each for each in peer.paths.values() if not each.suspect and not peer.closed]
            spares.sort(key=lambda each: (each.impaired, each.kind, -each.proved_at))
            self.select(peer, next(iter(spares), None))
            # Their replies decide among them.
            for spare in spares:
                self.check(peer, spare)
        self.dropped.emit(peer, path)
