"""One punch from beginning to end: discovery, the rounds, and handing the socket over."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Generic, TypeVar

import trio
from attrs import frozen

from overlay_agent.base.errors import OverlayError, PeerUnreachableError
from overlay_agent.base.host import Host
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.base.tasks import open_background
from overlay_agent.nat.traversal.budget import PunchBudget
from overlay_agent.nat.traversal.end import PunchEnd, knock_allowance
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.nat.traversal.standalone.channel import Signalling, SignallingChannel, TrustedPeer
from overlay_agent.nat.traversal.standalone.lone_nat import LoneNat
from overlay_agent.nat.traversal.standalone.prober import HoleProber
from overlay_agent.nat.traversal.standalone.rounds import LoneRounds
from peers.address_text import HostPort
from peers.packets import WIRE_VERSION
from peers.wire.standalone import NONCE_BYTES, HoleHello, HoleReady
from peers.wire.traversal import NatAdvertisement
from planner.address import Address
from planner.traversal.plan import Method, Plan

T = TypeVar("T")

# Beside a round trip, for the last probes to land before the socket is the caller's.
_QUIET_S = 0.02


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

    prober = HoleProber(host.clock, own.pool, own.main, nonce, peer_nonce)
    async with open_background() as nursery:
        counterpart = TrustedPeer(peer, theirs, nursery)
        end = PunchEnd(
            host=host,
            own=own,
            probing=prober,
            peer=counterpart,
            sockets=own.pool,
            budget=PunchBudget(
                host.clock, settings.peer_packets_per_second, settings.peer_mappings_per_minute
            ),
            knocks=knock_allowance(),
            mapping_lock=trio.Lock(),
        )
        rounds = LoneRounds(end, counterpart, prober, ours, theirs, nursery)
        proof, plan = await (rounds.lead() if nonce < peer_nonce else rounds.follow())
    prober.fall_silent()
    await trio.sleep(proof.rtt_s + _QUIET_S)
    refresh = tuple(dict.fromkeys([proof.remote, prober.held.get(proof.socket, proof.remote)]))
    hole = OpenedHole(take(proof.socket), proof.remote, plan, refresh)
    await peer.send(HoleReady())
    await peer.receive(HoleReady)
    return hole
