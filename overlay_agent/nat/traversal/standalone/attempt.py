"""One punch with no node, from beginning to end.

The two sides greet each other over the caller's signalling, measure their NATs, and exchange the results. The
one with the lower nonce then leads the rounds of `driver.py`. Nodes can keep several paths, but here both
callers must get the two ends of the same one. So the leader names the first that it has proven, and the punch
ends when the follower has proven that one too.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Generic, Protocol, TypeVar

import trio
from attrs import frozen

from overlay_agent.base.errors import OverlayError, PeerUnreachableError
from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.base.tasks import open_background
from overlay_agent.link.path import Carrier
from overlay_agent.link.requests import awaited
from overlay_agent.nat.traversal.advertisement import shared_families, steps_of
from overlay_agent.nat.traversal.budget import PunchBudget
from overlay_agent.nat.traversal.driver import Driver, Onlooker
from overlay_agent.nat.traversal.end import PunchEnd, knock_allowance
from overlay_agent.nat.traversal.planning import PunchRound, plan_followed, plan_given_up
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.nat.traversal.standalone.lone_nat import LoneNat
from overlay_agent.nat.traversal.standalone.prober import HoleProber, Proof
from peers.address_text import HostPort
from peers.packets import WIRE_VERSION
from peers.round_trip import Deadline, RoundTrip
from peers.wire.codec import MalformedError, decode, encode
from peers.wire.general import Refused
from peers.wire.standalone import NONCE_BYTES, HoleChosen, HoleHello, HoleReady
from peers.wire.traversal import GaveUp, NatAdvertisement, RoundFailed, Turn, TurnDone
from planner.address import Address, Family
from planner.traversal.attempts import may_follow
from planner.traversal.plan import USUAL_TRIP_S, Failure, Finding, Method, Plan
from planner.traversal.wording import FINDINGS

M = TypeVar("M")
T = TypeVar("T")

MAX_MESSAGE_BYTES = 8192
# Signalling may be a polled file or a person, so its round trip says little. This outlasts any one step.
PATIENCE_S = 60.0
# Beside a round trip, for the last probes to land before the socket is the caller's.
_QUIET_S = 0.02
_CONFIRMING = Deadline(5.0, 5)
_CONFIRM_AGAIN_S = 0.2
_FROM_THE_LEADER: tuple[type[object], ...] = (Turn, RoundFailed, HoleChosen, GaveUp)


class Signalling(Protocol):
    """A way to the peer that delivers each message whole, once and in order."""

    async def send(self, message: bytes, /) -> None: ...

    async def receive(self) -> bytes: ...


class SignallingChannel:
    def __init__(self, signalling: Signalling) -> None:
        self._signalling = signalling

    async def send(self, message: object) -> None:
        await self._signalling.send(encode(message))

    async def receive(self, kinds: type[M] | tuple[type[M], ...], patience_s: float = PATIENCE_S) -> M:
        with trio.move_on_after(patience_s) as waiting:
            data = await self._signalling.receive()
        if waiting.cancelled_caught:
            raise PeerUnreachableError(f"The peer said nothing over the signalling for {patience_s:g} s.")
        if not data:
            raise PeerUnreachableError("The signalling ended before the punch did.")
        try:
            message = decode(bytes(data)) if len(data) <= MAX_MESSAGE_BYTES else None
        except MalformedError:
            message = None
        if not isinstance(message, kinds):
            raise OverlayError(
                "The signalling brought something other than the peer's next message. "
                "It must deliver each one whole, once and in order."
            )
        return message


class TrustedPeer:
    """With no supernode to vouch for the peer's addresses, its own word must do."""

    def __init__(self, channel: SignallingChannel, theirs: NatAdvertisement, nursery: trio.Nursery) -> None:
        self.channel = channel
        self.round_trip = RoundTrip()
        self.witnessed = [address.ip for nat in theirs.nats for address in nat.mapped]
        self._nursery = nursery
        self._asking = trio.Lock()

    async def witness(self) -> None:
        """There is nobody to ask."""

    async def ask(self, message: Turn | RoundFailed | HoleChosen, deadline: Deadline) -> TurnDone:
        """A path that opens cancels the round, which the caller's `send` or `receive` may not survive."""
        answers, answer = trio.open_memory_channel[TurnDone](1)

        async def exchange() -> None:
            async with self._asking:
                began = trio.current_time()
                await self.channel.send(message)
                done = await self.channel.receive(TurnDone, max(PATIENCE_S, self.round_trip.allow(deadline)))
                self.round_trip.add(trio.current_time() - began)
                answers.send_nowait(done)

        self._nursery.start_soon(exchange)
        return await answer.receive()


class _LoneSide(Onlooker):
    def __init__(
        self,
        host: Host,
        own: LoneNat,
        settings: TraversalSettings,
        peer: TrustedPeer,
        nonces: tuple[bytes, bytes],
    ) -> None:
        self._peer = peer
        self._leading = trio.CancelScope()
        # The latest in each family.
        self.plans: dict[Family, Plan] = {}
        self.prober = HoleProber(
            host.clock, own.pool, own.main, *nonces, on_heard=self._on_heard, on_proved=self._on_proved
        )
        limits = settings.peer_packets_per_second, settings.peer_mappings_per_minute
        end = PunchEnd(
            host=host,
            own=own,
            probing=self.prober,
            peer=peer,
            sockets=own.pool,
            budget=PunchBudget(host.clock, *limits),
            knocks=knock_allowance(),
            mapping_lock=trio.Lock(),
        )
        self._driver = Driver(end, self)

    def planned(self, now: PunchRound) -> None:
        if now.plan.method is not Method.RELAY:
            self.plans[now.family] = now.plan

    async def lead(self, ours: NatAdvertisement, theirs: NatAdvertisement) -> Proof:
        families = shared_families(ours, theirs) or [Family.IPV4]
        failures: dict[Family, list[Failure]] = {family: [] for family in families}
        while True:
            with trio.CancelScope() as self._leading:
                trip_s = self._peer.round_trip.least or USUAL_TRIP_S
                ending = await self._driver.lead(ours, theirs, failures, trip_s)
            if not self.prober.proofs:
                await self._peer.channel.send(ending.message(retry_s=0))
                raise _no_path(ending.last, ending.cut_short_by)
            proof = next(iter(self.prober.proofs.values()))
            done = await self._peer.ask(HoleChosen(proof.own_number, proof.peer_number), _CONFIRMING)
            if not done.finding:
                return proof
            # The path works only one way, so its round counts as failed.
            self.prober.proofs.clear()
            lessons = failures[proof.remote.family]
            lessons.append(Failure(self.plans[proof.remote.family].technique))

    async def follow(self, ours: NatAdvertisement, theirs: NatAdvertisement, nursery: trio.Nursery) -> Proof:
        def take(message: Turn | RoundFailed, answer: Callable[[TurnDone | Refused], object]) -> None:
            if isinstance(message, Turn) and message.plan:
                now = plan_followed(ours, theirs, message.family, message.plan)
                # The signalling has a time-out of its own.
                nursery.start_soon(self._driver.follow(now, message, answer, patience_s=inf))
            else:
                self._driver.go_on(message, answer)

        channel = self._peer.channel
        while True:
            message = await channel.receive(_FROM_THE_LEADER)
            if isinstance(message, GaveUp):
                raise _no_path(*plan_given_up(ours, theirs, message))
            if isinstance(message, Turn) and message.plan:
                allowed = may_follow(ours.max_method, message.plan.method, steps_of(message.plan))
                if not allowed or message.family not in shared_families(ours, theirs):
                    raise OverlayError("The peer asked for a round that this side has not agreed to.")
            if isinstance(message, Turn | RoundFailed):
                await channel.send(await awaited(partial(take, message)))
            elif isinstance(message, HoleChosen):
                proof = await self._confirm(message)
                await channel.send(TurnDone(finding=None if proof else Finding.NO_REPLY))
                if proof:
                    return proof

    async def _confirm(self, chosen: HoleChosen) -> Proof | None:
        with trio.move_on_after(_CONFIRMING.floor_s):
            proof = await self.prober.confirm(chosen.follower_socket, chosen.leader_socket, _CONFIRM_AGAIN_S)
            if proof.remote.family in self.plans:
                self._driver.stop()
                self.prober.fall_silent()
                return proof
        return None

    def _on_heard(self, carrier: Carrier, source: Address) -> None:
        self._driver.heard(carrier, source)

    def _on_proved(self) -> None:
        self._driver.stop()
        self._leading.cancel()


def _no_path(last: PunchRound, finding: Finding | None) -> PeerUnreachableError:
    reason = FINDINGS[finding] if finding else last.conclusion
    return PeerUnreachableError(f"No direct path opened. {reason}")


@frozen
class OpenedHole(Generic[T]):
    socket: T
    remote: Address
    plan: Plan
    # Where keep-alives must go.
    refresh: tuple[Address, ...]


async def open_hole(
    host: Host,
    signalling: Signalling,
    servers: Sequence[HostPort],
    settings: TraversalSettings,
    take: Callable[[UdpSocket], T],
) -> OpenedHole[T]:
    """`take` is given the socket that carries the path. All sockets are the host's until then."""
    own, nonce = LoneNat(host, settings), host.rng.randbytes(NONCE_BYTES)
    peer = SignallingChannel(signalling)
    # Mappings age, so nothing is measured before the peer is there, however long that takes.
    await peer.send(HoleHello(nonce, WIRE_VERSION))
    hello = await peer.receive(HoleHello, inf)
    if hello.version != WIRE_VERSION:
        raise OverlayError(
            f"The peer speaks wire version {hello.version}, and this side speaks {WIRE_VERSION}. "
            f"Upgrade overlay-agent {'there' if hello.version < WIRE_VERSION else 'on this machine'}."
        )
    peer_nonce = hello.nonce
    if peer_nonce == nonce:
        raise OverlayError("The signalling gave this side its own message back. It must lead to the peer.")
    try:
        ours = await own.measure(servers)
    except OverlayError:
        await peer.send(NatAdvertisement(max_method=Method.RELAY, max_sockets=1, priming_ttl=1))
        raise
    await peer.send(ours)
    theirs = await peer.receive(NatAdvertisement)
    if not own.main:
        raise PeerUnreachableError(f"No STUN server told this host its address: {'; '.join(own.troubles)}.")
    if not any(nat.mapped for nat in theirs.nats):
        raise PeerUnreachableError(
            "No STUN server told the peer its address. The error on its side says why."
        )

    async with open_background() as nursery:
        side = _LoneSide(host, own, settings, TrustedPeer(peer, theirs, nursery), (nonce, peer_nonce))
        proof = await (side.lead(ours, theirs) if nonce < peer_nonce else side.follow(ours, theirs, nursery))
    prober, plan = side.prober, side.plans[proof.remote.family]
    prober.fall_silent()
    await trio.sleep(proof.rtt_s + _QUIET_S)
    refresh = tuple(dict.fromkeys([proof.remote, prober.held.get(proof.socket, proof.remote)]))
    hole = OpenedHole(take(proof.socket), proof.remote, plan, refresh)
    await peer.send(HoleReady())
    await peer.receive(HoleReady)
    return hole
