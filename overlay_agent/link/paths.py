"""The life of a peer's paths: proving them, keeping them alive, moving traffic and giving them up.

There is one probe. Its reply proves a path, measures its round trip, tells us our public address, and
says how much of our data has arrived. So a probe is a keep-alive, a punch, a check and a measurement.

A path is trusted for a few seconds after each reply. Traffic after that, or its keep-alive timer, starts a
check: probes at growing intervals until one is answered.

- A direct path is suspect after two lost probes. Its traffic is then relayed as well, and the peer's other
  paths are checked. After seven it is dropped, and the best of the others takes over, or else the relay.
- A relay has no keep-alive, and any packet that the peer sends through it renews the trust. After one lost
  probe it is dropped for the peer's next home.

Both ends keep to one path. An end that moves for a measured reason says so in its probes, and the other
follows. Otherwise the choice of the lower id holds, and answers go back through the relay that was used.

Whoever listens to the signals here is called only after the change of state has ended, in the order of the
events. A listener may therefore call back in, and never sees a peer half way between two paths.
"""

from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from ipaddress import ip_address

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.handshakes import Way
from overlay_agent.link.path import (
    NEVER,
    NOWHERE,
    Carrier,
    LeftBy,
    Path,
    PathEvent,
    PathState,
    PathTimer,
    RelayCarrier,
    SendAcross,
    tag_of,
)
from overlay_agent.link.peer import Peer
from peers.packets import COUNT_MODULUS, PROBE, PROBE_REPLY, Frame, ProbeFlag
from peers.round_trip import Deadline
from peers.stun.attributes import pack_ip
from peers.wire.codec import MalformedError, NodeId
from planner.address import Address, Family
from planner.estimator import Counts
from planner.scope import is_private
from planner.score import Move, MoveCause, PathFacts, PathKind, Timing, choose_path

TRUST_S = 3.0
# Two lost probes in a row are rare on a path that lives.
SUSPECT_AFTER_PROBES = 2
# Seven probes take about 4 s on a short path; at 10% loss all fail once in 100,000 checks.
DEAD_AFTER_PROBES = 7
MIN_PROBE_WAIT_S = 0.25
PROBE_BACKOFF = 1.3
# A relay's check waits this long for the answer to the traffic itself, and as long again for its one probe.
RELAY_WAIT = Deadline(0.75, 1)
# After a change of relay, the peer's packets still come by the old one for about this long.
SETTLING = Deadline(2.0, 4)
# A change of relay is worth a row in the log if an application has used the peer within this time.
IN_USE_S = 15.0
# The weight of one probe in a path's share of lost ones.
LOSS_GAIN = 1 / 16
# One short round trip may be luck, so a rival must win this many in a row.
WINS_TO_MOVE = 3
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
MAX_PATHS, MAX_RELAYS = 4, 8
# No clock shows more, and sums of larger numbers could overflow.
MAX_CLOCK_S = 1e12
# Plain numbers, because flags are slow to combine.
_IN_USE, _WANTED, _BACK, _CHOSEN, _TRAIN, _ECHO, _DETOUR = (int(flag) for flag in ProbeFlag)
_A_RELAY = PathFacts(PathKind.RELAY)


@lru_cache(maxsize=16384)
def _unpacked(ip: bytes) -> str:
    return str(ip_address(ip))


def _is_worth_keeping(peer: Peer, spare: Path) -> bool:
    """Traffic may come back from TCP to UDP, or from a private address that turns out to be a slow VPN's."""
    current = peer.path
    if current is None or spare.tcp:
        return False
    if current.tcp:
        return spare.left_by is not None
    return peer.talked_at != NEVER and is_private(current.remote.ip) and not is_private(spare.remote.ip)


class Paths:
    def __init__(self, own_id: NodeId, clock: Clock) -> None:
        self._own_id = own_id
        self._clock = clock
        self._keepalive = dict.fromkeys(Family, UNMEASURED_KEEPALIVE_S)
        self._vital: Peer | None = None
        self._events: deque[Callable[[], object]] = deque()
        self._telling = False
        # The overlay puts its relay here.
        self.send_across: SendAcross = lambda peer_id, via, packets: None
        self.proved: Signal[Peer, Path] = Signal()
        self.dropped: Signal[Peer, Path] = Signal()
        # `peer.path` changed; gives the one before.
        self.changed: Signal[Peer, Path | None] = Signal()
        # Traffic took another path. Gives the direct one before, and the move if that had a measured cause.
        self.moved: Signal[Peer, Path | None, Move | None] = Signal()
        # A reply has updated the path's round trip, its estimator and its pacer.
        self.measured: Signal[Peer, Path] = Signal()
        # The peer reports our address on a path for the first time, or another than before (given).
        self.observed: Signal[Peer, Path, Address | None] = Signal()
        # An authentic probe or reply arrived directly, and is about to be handled.
        self.heard: Signal[Peer, Carrier, Address] = Signal()
        # One more relay has gone unanswered, and the next has taken its place.
        self.silent: Signal[Peer] = Signal()
        # A keep-alive said that the peer has no use for the session.
        self.on_unwanted: Callable[[Peer], object] = lambda peer: None

    def _tell(self) -> None:
        """Handles the queued events, unless a listener that is further up the stack is doing so."""
        if self._telling:
            return
        self._telling = True
        try:
            while self._events:
                self._events.popleft()()
        finally:
            self._telling = False

    # Probes and replies

    def probe(
        self,
        peer: Peer,
        carrier: Carrier,
        remote: Address,
        ttl: int | None = None,
        flags: int = 0,
        size: int = 0,
    ) -> None:
        """Sends one probe, padded to `size`. It is also an invitation, and a reply proves the path."""
        now, sent = self._clock.now(), 0
        via = carrier.via if isinstance(carrier, RelayCarrier) else None
        if path := peer.relays.get(via) if via else peer.paths.get((carrier, remote)):
            sent = path.pacer.probed() % COUNT_MODULUS
            in_use = path is peer.relay if via else path is peer.path and path.unanswered <= 1
            flags |= _IN_USE if in_use else 0
            if path.announcing:
                flags |= _CHOSEN | (_DETOUR if peer.detoured else 0)
        flags |= _WANTED if peer.is_wanted(now) else 0
        frame = PROBE.pack(Frame.PROBE, flags, now, tag_of(carrier, remote), remote.port, sent)
        carrier.send(peer.session.seal(frame.ljust(size, b"\0")), remote, ttl=ttl)

    def probe_path(self, peer: Peer, path: Path, flags: int = 0, size: int = 0) -> None:
        if not path.closed:
            self.probe(peer, path.carrier, path.remote, None, flags, size)

    def consider(self, peer: Peer, carrier: Carrier, source: Address) -> None:
        """An authentic packet came by a path that is not proven: see whether it works backwards."""
        if peer.probe_backs.take(self._clock.now()):
            self.probe(peer, carrier, source, flags=_BACK)

    def _reply_to(self, peer: Peer, probe: bytes, received: int, source: Address) -> bytes:
        """Parses outside bytes."""
        if len(probe) < PROBE.size:
            raise MalformedError("a probe is cut short")
        ip = b"" if source is NOWHERE else pack_ip(source.ip)
        said = PROBE.unpack_from(probe)[1:]
        seen = self._clock.now(), received % COUNT_MODULUS, source.port, len(ip)
        reply = PROBE_REPLY.pack(Frame.PROBE_REPLY, *said, *seen) + ip
        return peer.session.seal(reply.ljust(len(probe), b"\0") if probe[1] & _ECHO else reply)

    def on_probe(self, peer: Peer, frame: bytes, carrier: Carrier, source: Address) -> None:
        self.heard.emit(peer, carrier, source)
        carrier.send(self._reply_to(peer, frame, peer.received_directly, source), source)
        now, flags = self._clock.now(), frame[1]
        if flags & _WANTED:
            peer.used_at = now
        path = peer.paths.get((carrier, source))
        if path is None:
            if not (flags & _BACK and peer.linked and peer.on_udp):
                self.consider(peer, carrier, source)
        elif flags & _CHOSEN and path is not peer.in_use:
            self._follow(peer, path)
        elif flags & _IN_USE and path.state is PathState.PROVEN:
            # Our last reply got through, so the path works both ways.
            path.proved_at = now
            if peer.path and path is not peer.path and peer.id < self._own_id:
                self._give_way(peer, peer.path, path)
            # The peer must hear now and then that we still want it, and only a probe says so.
            if flags & _WANTED or not peer.is_wanted(now):
                self._rest(peer, path, 1.0)
            if not flags & _WANTED:
                self.on_unwanted(peer)
        self._tell()

    def on_relayed_probe(self, peer: Peer, frame: bytes, home: NodeId) -> None:
        self.send_across(peer.id, home, [self._reply_to(peer, frame, peer.received_relayed, NOWHERE)])
        # Unless the peer says that it has left a direct path, it may just not have found ours yet.
        chosen = frame[1] & _CHOSEN and (peer.path_in_use is None or frame[1] & _DETOUR)
        if chosen and (path := self.relay_path(peer, home)) is not peer.in_use:
            self._follow(peer, path)
        # A probe that only tests a relay does not say that the traffic comes through it.
        if frame[1] & _IN_USE:
            self.heard_through(peer, home)
        self._tell()

    def on_reply(self, peer: Peer, frame: bytes, way: Way) -> None:
        """Parses outside bytes. `way` is None if the reply was relayed."""
        if len(frame) < PROBE_REPLY.size:
            raise MalformedError("a probe's reply is cut short")
        _, flags, sent_at, tag, probed_port, sent, at, arrived, port, length = PROBE_REPLY.unpack_from(frame)
        ip, now = frame[PROBE_REPLY.size : PROBE_REPLY.size + length], self._clock.now()
        if (way and len(ip) not in (4, 16)) or not abs(at) < MAX_CLOCK_S:
            raise MalformedError("a probe's reply has a bad address or time")
        rtt_s, path = now - sent_at, None
        timely = 0 <= rtt_s < SPARE_PATH_S
        if way is None:
            path = next((each for each in peer.relays.values() if tag_of(each.carrier, NOWHERE) == tag), None)
            if path is None or not timely:
                return
            path.round_trip.add(rtt_s)
            self._trust_relay(peer, path, now)
        else:
            self.heard.emit(peer, *way)
            if tag != tag_of(*way) or not timely:
                # Another host must not vouch for the address that was probed.
                self.consider(peer, *way)
                return
            # The reply may come from another port than the probe went to (Takeda §6.5).
            path = self._prove(peer, way[0], Address(way[1].ip, probed_port), rtt_s)
            before, path.observed = path.observed, Address(_unpacked(ip), port)
            if before != path.observed:
                self._events.append(partial(self.observed.emit, peer, path, before))
        if flags & _CHOSEN:
            path.announcing = False
        if flags & _TRAIN and path.train is not None:
            # Replies may bunch up in a queue on their way back, unless they are padded too.
            path.train.append(Timing(sent_at, now if flags & _ECHO else at, now))
        self._count(peer, path, Counts(sent_at, sent, at, arrived), now)
        self._events.append(partial(self.measured.emit, peer, path))
        self._tell()

    def _count(self, peer: Peer, path: Path, said: Counts, now: float) -> None:
        """The wire carries only the low bits of each count."""
        pacer, estimator = path.pacer, path.estimator
        sent, arrived = pacer.sent - (pacer.sent - said.sent) % COUNT_MODULUS, said.arrived
        if last := estimator.last:
            half = COUNT_MODULUS // 2
            arrived = last.arrived + (arrived - last.arrived + half) % COUNT_MODULUS - half
        waiting = peer.backlog is not None and path is peer.in_use and peer.backlog.is_waiting()
        ended = estimator.add(Counts(said.sent_at, sent, said.arrived_at, arrived), now, waiting)
        pacer.landed(sent, now - said.sent_at, estimator)
        if ended:
            pacer.adjust(ended, now)

    # Direct paths

    def prove(self, peer: Peer, carrier: Carrier, remote: Address, elapsed_s: float, repeated: bool) -> Path:
        """A handshake's answer came back this long after its packet, or after the first of several copies."""
        path = self._prove(peer, carrier, remote, elapsed_s, repeated)
        self._tell()
        return path

    def _prove(
        self, peer: Peer, carrier: Carrier, remote: Address, elapsed_s: float, repeated: bool = False
    ) -> Path:
        known = peer.paths.get((carrier, remote))
        if known is None and len(peer.paths) >= MAX_PATHS:
            self._drop(peer, next(each for each in peer.paths.values() if each is not peer.path))
        path = peer.paths[carrier, remote] = known or Path.direct(carrier, remote)
        path.round_trip.answered(elapsed_s, repeated=repeated)
        path.loss -= LOSS_GAIN * path.loss
        self._trust(path, self._clock.now())
        self._rest(peer, path, DRIVING_SHARE)
        current = peer.path
        if current is None or (current.suspect and current is not path):
            self._select(peer, path)
        elif path is not current and not self._contest(peer, current, path) and not known:
            # A new path often means that the old one is gone. The probe also names our choice.
            self.check(peer, current)
        if not known:
            self._events.append(partial(self.proved.emit, peer, path))
        return path

    def _trust(self, path: Path, now: float) -> None:
        path.advance(PathEvent.REPLY)
        path.proved_at, path.trusted_until, path.unanswered = now, now + TRUST_S, 0

    def _contest(self, peer: Peer, current: Path, rival: Path) -> bool:
        """The rival's fresh sample meets the other's best, so that a queue which both share moves nothing."""
        if current.left_by or rival.left_by:
            return False
        move = choose_path(current.timed(current.round_trip.least), rival.timed(rival.round_trip.latest))
        rival.wins = rival.wins + 1 if move else 0
        if move and (rival.wins >= WINS_TO_MOVE or rival.kind < current.kind):
            self._select(peer, rival, move)
            return True
        if move:
            self.probe_path(peer, current)
            self.check(peer, rival)
        return False

    def _give_way(self, peer: Peer, ours: Path, theirs: Path) -> None:
        """Both ends settle on the choice of the lower id, so that one pair of sockets is enough."""
        left, taken = ours.timed(ours.round_trip.least), theirs.timed(theirs.round_trip.least)
        if not theirs.left_by and not ours.left_by and not choose_path(taken, left):
            self._select(peer, theirs, Move(MoveCause.PEER, "The other end chose it.", left, taken))

    def _select(self, peer: Peer, path: Path | None, move: Move | None = None) -> None:
        before, detoured = peer.path, peer.detoured
        peer.path = path
        if path:
            path.left_by, path.wins = None, 0
        if path is not before or detoured:
            self._note_move(peer, before, move)
        if path is not before:
            self._events.append(partial(self.changed.emit, peer, before))

    def _note_move(self, peer: Peer, before: Path | None, move: Move | None) -> None:
        if path := peer.in_use:
            path.estimator.restart()
        peer.last_relay = peer.relay if peer.last_relay else None
        self._events.append(partial(self.moved.emit, peer, before, move))

    # Relays

    def relay_path(self, peer: Peer, via: NodeId) -> Path:
        if via not in peer.relays:
            if len(peer.relays) >= MAX_RELAYS:
                self._close(peer, next(each for each in peer.relays.values() if each is not peer.relay))
            path = peer.relays[via] = Path.relayed(RelayCarrier(self.send_across, peer.id, via))
            if peer.relay:
                # Most of a slow round trip is one of the two ends' own lines.
                path.round_trip.back_off(peer.relay.round_trip.allow(Deadline(0, 1)))
        return peer.relays[via]

    def use_relay(self, peer: Peer, via: NodeId) -> None:
        """From now on whatever is relayed goes through this supernode."""
        before, path = peer.relay, self.relay_path(peer, via)
        if path is not before:
            if before and before.proved_at == NEVER and path.round_trip.smoothed is None:
                # The handshake's round trip belongs to whichever relay turns out to have carried it.
                path.round_trip, before.round_trip = before.round_trip, path.round_trip
            peer.relay = path
            path.estimator.restart()

    def heard_through(self, peer: Peer, home: NodeId) -> None:
        """Answers go back the way that the peer's packets came, so the two ends share one relay."""
        now, path = self._clock.now(), peer.relay
        if path is None or path.via != home:
            if path and now < path.settles_at:
                return
            self.use_relay(peer, home)
            path = peer.relays[home]
            # If both ends always followed, two streams that crossed would swap their relays for ever.
            if self._own_id < peer.id and peer.last_relay:
                path.settles_at = now + path.round_trip.allow(SETTLING)
        self._trust_relay(peer, path, now)
        if self._events:
            self._tell()

    def _trust_relay(self, peer: Peer, path: Path, now: float) -> None:
        if path.state is not PathState.PROVEN:
            path.disarm(PathTimer.LIVENESS)
        self._trust(path, now)
        # The peer's packets do not show that ours arrive, so the next that we send is doubted sooner.
        path.trusted_until = now + RELAY_WAIT.floor_s
        last = peer.last_relay
        if path is not peer.relay or path is last:
            return
        if last is None or last.via == path.via or peer.path_in_use:
            peer.last_relay = path
        elif now - peer.talked_at < IN_USE_S:
            reason = "The relay before it had stopped working for one of the two."
            self._note_move(peer, peer.path, Move(MoveCause.FAILOVER, reason, _A_RELAY, _A_RELAY))

    def _await_relay(self, peer: Peer, path: Path) -> None:
        wait = path.round_trip.allow(RELAY_WAIT)
        path.arm(PathTimer.LIVENESS, self._clock, wait, partial(self._check_relay, peer, path))

    def _check_relay(self, peer: Peer, path: Path) -> None:
        if not path.unanswered:
            path.unanswered = 1
            self._await_relay(peer, path)
            self.probe_path(peer, path)
            return
        self._close(peer, path)
        if path is peer.relay:
            self._replace_relay(peer, path)
        self._tell()

    def _replace_relay(self, peer: Peer, dead: Path) -> None:
        homes = peer.record.relays or (dead.via,)
        after = homes[(homes.index(dead.via) + 1) % len(homes) if dead.via in homes else 0]
        assert after is not None
        self.use_relay(peer, after)
        peer.silences += 1
        if peer.path and peer.detoured and (after == dead.via or dead.proved_at == NEVER):
            self._select(
                peer, peer.path, Move(MoveCause.FAILOVER, "No relay answers.", _A_RELAY, peer.path.facts())
            )
            self._announce(peer, peer.path)
        self._events.append(partial(self.silent.emit, peer))

    # Moves for a measured reason

    def move(self, peer: Peer, path: Path, move: Move) -> None:
        """A direct path that is left stays open, so that traffic can come back with no new punch."""
        self._take(peer, path, move, LeftBy.US)
        self._announce(peer, path)
        self._tell()

    def _announce(self, peer: Peer, path: Path) -> None:
        path.announcing = True
        self.probe_path(peer, path)
        self.check(peer, path)

    def _follow(self, peer: Peer, path: Path) -> None:
        current = peer.in_use
        avoided = peer.path if path.via and peer.detoured else None
        if current and path.left_by is not LeftBy.US and not (avoided and avoided.left_by is LeftBy.US):
            reason = "The other end measured it as the better path."
            self._take(peer, path, Move(MoveCause.PEER, reason, current.facts(), path.facts()), LeftBy.PEER)

    def _take(self, peer: Peer, path: Path, move: Move, left_by: LeftBy) -> None:
        if left := peer.in_use:
            left.announcing = False
        before = peer.path_in_use
        if path.via is None:
            self._select(peer, path, move)
        else:
            self.use_relay(peer, path.via)
            path.settles_at = self._clock.now() + path.round_trip.allow(SETTLING)
        if before and path.kind >= before.kind:
            before.left_by = left_by
        if path.via:
            self._note_move(peer, peer.path, move)
            peer.last_relay = path

    # Liveness

    def set_lifetime(self, family: Family, lifetime_s: float | None) -> None:
        interval = UNMEASURED_KEEPALIVE_S
        if lifetime_s is not None:
            interval = max(0.45 * lifetime_s, lifetime_s - LIFETIME_MARGIN_S)
        self._keepalive[family] = min(MAX_KEEPALIVE_S, max(MIN_KEEPALIVE_S, interval))

    def set_vital(self, peer: Peer | None) -> None:
        """Names the one peer whose path is watched closely."""
        if peer is not self._vital:
            self._vital = peer
            if peer and peer.path:
                self.check(peer, peer.path)

    def check_if_stale(self, peer: Peer, path: Path | None) -> None:
        if path and self._clock.now() > path.trusted_until:
            self.check(peer, path)

    def check(self, peer: Peer, path: Path, *, at_once: bool = False) -> None:
        """Probes until a reply comes or the path counts as dead."""
        if path.state is not PathState.PROVEN:
            return
        path.advance(PathEvent.DOUBT)
        if path.via and at_once:
            self._check_relay(peer, path)
        elif path.via:
            self._await_relay(peer, path)
        else:
            self._probe_again(peer, path)

    def _probe_again(self, peer: Peer, path: Path) -> None:
        if path.unanswered:
            path.loss += LOSS_GAIN * (1 - path.loss)
        if path.unanswered >= DEAD_AFTER_PROBES:
            self.drop(peer, path)
            return
        if path.unanswered == SUSPECT_AFTER_PROBES:
            path.advance(PathEvent.PROBES_LOST)
            for spare in list(peer.paths.values()):
                self.check(peer, spare)
        wait = path.round_trip.allow(Deadline(MIN_PROBE_WAIT_S * PROBE_BACKOFF**path.unanswered, 1))
        path.unanswered += 1
        path.arm(PathTimer.LIVENESS, self._clock, wait, partial(self._probe_again, peer, path))
        self.probe_path(peer, path)

    def _rest(self, peer: Peer, path: Path, share: float) -> None:
        interval = VITAL_KEEPALIVE_S if path.tcp else self._keepalive[path.remote.family]
        if peer is self._vital:
            interval = min(interval, VITAL_KEEPALIVE_S)
        path.arm(PathTimer.LIVENESS, self._clock, interval * share, partial(self._wake, peer, path))

    def _wake(self, peer: Peer, path: Path) -> None:
        if path is peer.path or _is_worth_keeping(peer, path):
            self.check(peer, path)
        elif self._clock.now() - path.proved_at >= SPARE_PATH_S:
            self.drop(peer, path)
        else:
            self._rest(peer, path, 1.0)

    def drop(self, peer: Peer, path: Path) -> None:
        self._drop(peer, path)
        self._tell()

    def drop_all(self, peer: Peer) -> None:
        """The peer has restarted, or its session has ended."""
        for path in list(peer.relays.values()):
            self._close(peer, path)
        peer.relay = peer.last_relay = None
        # The one in use goes last, or each of the others would take its place for a moment.
        for path in sorted(peer.paths.values(), key=lambda each: each is peer.path):
            self._drop(peer, path)
        self._tell()

    def _drop(self, peer: Peer, path: Path) -> None:
        if path.closed:
            return
        self._close(peer, path)
        if path is peer.path:
            spares = [each for each in peer.paths.values() if not each.suspect]
            spares.sort(key=lambda each: (each.left_by is not None, each.kind, -each.proved_at))
            self._select(peer, next(iter(spares), None))
            # Their replies decide among them.
            for spare in spares:
                self.check(peer, spare)
        self._events.append(partial(self.dropped.emit, peer, path))

    def _close(self, peer: Peer, path: Path) -> None:
        path.advance(PathEvent.END)
        for name in PathTimer:
            path.disarm(name)
        if path.via:
            del peer.relays[path.via]
        else:
            del peer.paths[path.carrier, path.remote]
