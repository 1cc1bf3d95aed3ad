"""Handshakes in progress, in both directions: retries, duplicates and limits."""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import partial

from attrs import Factory, define, frozen

from overlay_agent.base.host import Host
from overlay_agent.base.signals import every
from overlay_agent.link.gate import Gate
from overlay_agent.link.path import Carrier, is_tcp
from overlay_agent.link.peer import Peer
from peers.bounded import Recent, TokenBucket
from peers.handshake import Established, Hello, Initiation, Responder, secret_of
from peers.identity import Identity
from peers.packets import DATA_HEADER, RESPONSE_HEADER, TAG_BYTES
from peers.record import Contact, Record
from peers.round_trip import Deadline, RoundTrip
from peers.ticket import Secret
from peers.trust.denial import Denial
from peers.wire.codec import MalformedError, NodeId
from planner.address import Address

FIRST_RETRY_S = 0.3
RETRY_BACKOFF = 1.4
MAX_RETRY_S = 2.0
# Time-outs of this node's line that a handshake may take. TCP connects first, and a relay is two lines.
DIRECT_TIMEOUTS, INDIRECT_TIMEOUTS = 2, 4
# Until a line is measured each failure doubles the time allowed, up to this time-out.
MAX_BACKOFF_S = 3.0
# How long each side waits for the other's next packet, also after the caller has given up.
HALF_OPEN_S = 15.0
# About a third of one core. With HALF_OPEN_S it also bounds the table of half-open sessions.
ANSWERS_PER_S = 400.0
# What one IP address may take of that. All relayed initiations count as one address.
SOURCE_ANSWERS_PER_S = 100.0
MAX_SOURCES = 1024
# Initiations that were answered are remembered for one to two times this long, or this many.
SEEN_S, MAX_SEEN = 12 * 3600.0, 16384
# An honest initiator repeats itself no more often than this, from no more addresses.
MAX_COPIES, MAX_WAYS = 16, 4

# How a packet travels: on a carrier to or from an address, or (None) across the overlay.
Way = tuple[Carrier, Address] | None


@frozen
class Arrival:
    """A finished handshake. `way` is the direct way that it went there and back on, if any."""

    established: Established
    way: Way
    # Since our message was first sent. If it was repeated, that is only a bound on the round trip.
    elapsed_s: float
    repeated: bool
    # The version of our own record that it carried.
    own_seq: int
    # It came from an address that we had never sent to.
    unsolicited: bool = False


@define
class _Outgoing:
    initiation: Initiation
    peer_id: NodeId
    way: Way
    transmit: Callable[[bytes], object]
    done: Callable[[Peer | None], None] | None
    sent_at: float
    deadline: float
    own_seq: int
    copies: int = 0

    def finish(self, peer: Peer | None) -> None:
        done, self.done = self.done, None
        if done:
            done(peer)


@define
class _HalfOpen:
    established: Established
    initiation: bytes
    response: bytes
    sent_at: float
    own_seq: int
    # The responses sent by each way, and the ways that we had never sent to before.
    copies: Counter[Way] = Factory(Counter)
    unsolicited: list[Way] = Factory(list)


class Handshakes:
    def __init__(
        self,
        host: Host,
        identity: Identity,
        secrets: Callable[[], Sequence[Secret]],
        own_record: Callable[[], Record],
        blocked: Container[bytes],
        taken: Container[int],
        admit: Callable[[Arrival], Peer | None],
        counts: Counter[str],
    ) -> None:
        self._clock = host.clock
        self._rng = host.rng
        self._identity = identity
        self._secrets = secrets
        self._own_record = own_record
        self._blocked = blocked
        self._taken = taken
        self._admit = admit
        self._counts = counts
        self._instance = host.rng.getrandbits(63)
        self._outgoing: dict[int, _Outgoing] = {}
        self._half_open: dict[int, _HalfOpen] = {}
        self._answered: dict[bytes, _HalfOpen] = {}
        # By their MACs. A timestamp would tell a replay too, but would lock out a node whose clock went back.
        self._seen: Recent[bytes, None] = Recent(MAX_SEEN)
        self._source_budgets: Recent[str | None, TokenBucket] = Recent(MAX_SOURCES)
        self._budget = TokenBucket(ANSWERS_PER_S, ANSWERS_PER_S)
        self._gate = Gate()
        self.round_trip = RoundTrip()
        every(host.clock, SEEN_S, self._seen.age)

    def guard_with(self, gate: Gate) -> None:
        self._gate = gate

    @property
    def denial(self) -> Denial | None:
        return self._gate.denial

    def _admit_if_valid(self, arrival: Arrival) -> Peer | None:
        """The peer may have been blocked, or the secret changed, while the handshake was under way."""
        established = arrival.established
        current = any(secret.epoch == established.session.epoch for secret in self._secrets())
        if not current or established.record.id in self._blocked:
            return None
        return self._admit(arrival) if self._gate.admits(established.record, established.hello) else None

    def _new_index(self) -> int:
        while True:
            index = self._rng.getrandbits(32)
            if index not in self._taken and index not in self._outgoing and index not in self._half_open:
                return index

    def begin(
        self,
        to: Contact | Record,
        way: Way,
        transmit: Callable[[bytes], object],
        timeout: float,
        done: Callable[[Peer | None], None],
        *,
        attempt_from: Address | None = None,
        direct_failed: bool = False,
    ) -> None:
        """Calls `done` once: with the peer, or with None when the time is up.

        `timeout` is stretched on a slow line. A response that comes later still makes the session.
        """
        timeouts = _timeouts(way)
        timeout = self.round_trip.allow(Deadline(timeout, timeouts))
        wait = FIRST_RETRY_S
        if self.round_trip.smoothed is not None:
            wait = self.round_trip.allow(Deadline(wait, timeouts / INDIRECT_TIMEOUTS))
        own = self._own_record()
        hello = self._gate.introduce(Hello(own.signed, self._instance, attempt_from, direct_failed), to.id)
        # While the secret is being changed, the peer may have either.
        secrets = () if to.id in self._blocked else self._secrets()
        report = first_success(len(secrets), done)
        for secret in secrets:
            index = self._new_index()
            try:
                initiation = Initiation(self._identity, secret, to.dh, index, hello)
            except MalformedError:
                report(None)
                continue
            now = self._clock.now()
            self._outgoing[index] = _Outgoing(
                initiation, to.id, way, transmit, report, now, now + timeout, own.seq
            )
            self._send(index, wait)

    def _send(self, index: int, wait: float) -> None:
        if (attempt := self._outgoing.get(index)) is None:
            return
        left = attempt.deadline - self._clock.now()
        if left < 0.01:
            if self.round_trip.smoothed is None:
                waited = attempt.deadline - attempt.sent_at
                self.round_trip.back_off(min(MAX_BACKOFF_S, 2 * waited / _timeouts(attempt.way)))
            self._clock.call_later(HALF_OPEN_S, partial(self._outgoing.pop, index, None))
            attempt.finish(None)
            return
        attempt.copies += 1
        again = partial(self._send, index, min(wait * RETRY_BACKOFF, max(wait, MAX_RETRY_S)))
        self._clock.call_later(min(wait, left), again)
        attempt.transmit(attempt.initiation.packet)

    def dialled(self, index: int) -> tuple[NodeId, Address] | None:
        """Whom and where the initiation with that index seeks, if it is direct and may still be answered."""
        attempt = self._outgoing.get(index)
        return (attempt.peer_id, attempt.way[1]) if attempt and attempt.way else None

    def on_response(self, packet: bytes, way: Way) -> Peer | None:
        if len(packet) < RESPONSE_HEADER.size:
            raise MalformedError("a response is cut short")
        index = RESPONSE_HEADER.unpack_from(packet)[1]
        attempt = self._outgoing.get(index)
        if attempt is None or not attempt.initiation.is_answered_by(packet):
            self._counts["unauthenticated"] += 1
            return None
        del self._outgoing[index]
        peer = None
        try:
            established = attempt.initiation.finish(packet)
            if established.record.id == attempt.peer_id:
                elapsed_s, repeated = self._clock.now() - attempt.sent_at, attempt.copies > 1
                same_way = way if way == attempt.way else None
                if same_way:
                    self.round_trip.answered(elapsed_s, repeated=repeated)
                peer = self._admit_if_valid(
                    Arrival(established, same_way, elapsed_s, repeated, attempt.own_seq)
                )
        finally:
            attempt.finish(peer)
        return peer

    def on_initiation(self, packet: bytes, way: Way, unsolicited: bool) -> tuple[NodeId, bytes] | None:
        """Who asks, and the response to send back the way that the initiation came."""
        half = self._answered.get(packet) or self._answer(packet, way)
        if half is None:
            return None
        if way not in half.copies and unsolicited and len(half.copies) < MAX_WAYS:
            half.unsolicited.append(way)
        if half.copies[way] >= MAX_COPIES or (way not in half.copies and len(half.copies) >= MAX_WAYS):
            self._counts["unauthenticated"] += 1
            return None
        half.copies[way] += 1
        return half.established.record.id, half.response

    def _answer(self, packet: bytes, way: Way) -> _HalfOpen | None:
        secret, now = secret_of(packet, self._secrets()), self._clock.now()
        if secret is None or packet[-TAG_BYTES:] in self._seen:
            self._counts["unauthenticated"] += 1
            return None
        if not self._may_answer(way[1].ip if way else None, now):
            self._counts["rate_limited"] += 1
            return None
        responder, own = Responder(self._identity, secret, packet), self._own_record()
        if responder.record.id in self._blocked or responder.record.id == self._identity.id:
            self._seen[packet[-TAG_BYTES:]] = None
            return None
        ours = Hello(own.signed, self._instance)
        hello = self._gate.respond(
            responder.record, responder.hello, ours, partial(self._answer_late, packet, way)
        )
        if hello is None:
            return None
        self._seen[packet[-TAG_BYTES:]] = None
        index = self._new_index()
        response, established = responder.answer(index, hello)
        half = _HalfOpen(established, packet, response, now, own.seq)
        self._half_open[index] = self._answered[packet] = half
        self._clock.call_later(HALF_OPEN_S, partial(self._forget, index))
        return half

    def _answer_late(self, packet: bytes, way: Way) -> None:
        if way and (answer := self.on_initiation(packet, way, unsolicited=False)):
            way[0].send(answer[1], way[1])

    def _may_answer(self, source: str | None, now: float) -> bool:
        """While there is little to do, nobody is counted."""
        if self._budget.take(now, reserve=ANSWERS_PER_S / 2):
            return True
        share = self._source_budgets.get(source) or TokenBucket(SOURCE_ANSWERS_PER_S, SOURCE_ANSWERS_PER_S)
        self._source_budgets[source] = share
        return share.take(now) and self._budget.take(now)

    def _forget(self, index: int) -> None:
        if half := self._half_open.pop(index, None):
            del self._answered[half.initiation]

    def confirm(self, index: int, packet: bytes, way: Way) -> tuple[Peer, bytes] | None:
        """A session's first packet shows that its initiation was no replay. Only now does state change."""
        half = self._half_open.get(index)
        if half is None or (frame := half.established.session.open(packet)) is None:
            return None
        self._forget(index)
        # Only the session's very first packet is sent at once on our response.
        repeated = half.copies.total() > 1 or DATA_HEADER.unpack_from(packet)[2] > 0
        elapsed_s, same_way = self._clock.now() - half.sent_at, way if way in half.copies else None
        peer = self._admit_if_valid(
            Arrival(half.established, same_way, elapsed_s, repeated, half.own_seq, way in half.unsolicited)
        )
        return (peer, frame) if peer else None


def _timeouts(way: Way) -> int:
    return DIRECT_TIMEOUTS if way and not is_tcp(way[0]) else INDIRECT_TIMEOUTS


def first_success(tries: int, done: Callable[[Peer | None], None]) -> Callable[[Peer | None], None]:
    """Joins several tries: `done` gets the first peer, or None once all have failed."""

    def report(peer: Peer | None) -> None:
        nonlocal tries
        if tries > 0:
            tries = 0 if peer else tries - 1
            if not tries:
                done(peer)

    if not tries:
        done(None)
    return report
