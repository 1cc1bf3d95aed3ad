"""Sends and answers the probes of one punch, and knows which pairs of sockets a reply has proven."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import count

import trio
from attrs import frozen

from overlay_agent.base.host import Clock
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.path import Carrier
from overlay_agent.nat.traversal.budget import SocketPool
from peers.bounded import TokenBucket, put_newest
from peers.hole_probes import HoleProbe, open_probe, probe_key, seal_probe
from planner.address import Address, Family
from planner.scope import Scope, scope_of

# More than any round sends.
_MAX_UNANSWERED = 8192
_MAX_PROOFS = 64


@frozen
class Proof:
    socket: UdpSocket
    remote: Address
    own_number: int
    peer_number: int
    rtt_s: float


class HoleProber:
    def __init__(
        self,
        clock: Clock,
        pool: SocketPool,
        main: Mapping[Family, UdpSocket],
        own_nonce: bytes,
        peer_nonce: bytes,
        *,
        on_heard: Callable[[Carrier, Address], object],
        on_proved: Callable[[], object],
    ) -> None:
        self._clock = clock
        self._pool = pool
        self._main = main
        self._own_key, self._peer_key = probe_key(own_nonce, peer_nonce), probe_key(peer_nonce, own_nonce)
        self._serials = count()
        self._numbers: dict[Carrier, int] = {}
        self._unanswered: dict[int, tuple[Carrier, Address, float]] = {}
        # Someone who sees a probe on its way can replay it from a forged address.
        self._answers = TokenBucket(rate=50, burst=100)
        self._silent = False
        self._changed = trio.Event()
        # By the numbers of our socket and the peer's.
        self.proofs: dict[tuple[int, int], Proof] = {}
        self.held: dict[Carrier, Address] = {}
        self._on_heard, self._on_proved = on_heard, on_proved
        self._sources: dict[tuple[int, int], tuple[UdpSocket, Address]] = {}
        for socket in main.values():
            self.adopt(socket)

    def main(self, family: Family) -> Carrier:
        return self._main[family]

    def may_contact(self, address: Address) -> bool:
        """Loopback only from loopback, and nothing else from there."""
        socket, scope = self._main.get(address.family), scope_of(address.ip)
        if socket is None or not address.port or scope is Scope.UNUSABLE:
            return False
        return (scope is Scope.LOOPBACK) == (scope_of(socket.local.ip) is Scope.LOOPBACK)

    def adopt(self, socket: UdpSocket) -> None:
        self._numbers.setdefault(socket, len(self._numbers))
        socket.on_datagram = partial(self._on_datagram, socket)

    def probe(self, carrier: Carrier, target: Address, ttl: int | None = None) -> None:
        if not self._silent:
            serial = next(self._serials)
            put_newest(self._unanswered, serial, (carrier, target, self._clock.now()), _MAX_UNANSWERED)
            carrier.send(
                seal_probe(HoleProbe(False, self._numbers[carrier], serial), self._own_key), target, ttl=ttl
            )

    def release(self, socket: UdpSocket, *, heard: bool, held: Address | None) -> None:
        if not heard:
            self._pool.close([socket])
        elif held:
            self.held[socket] = held

    def fall_silent(self) -> None:
        self._silent = True

    async def confirm(self, own_number: int, peer_number: int, wait_s: float) -> Proof:
        """Probes between two sockets that the peer has proven, until a reply proves them for us too."""
        while (own_number, peer_number) not in self.proofs:
            if way := self._sources.get((own_number, peer_number)):
                self.probe(*way)
            with trio.move_on_after(wait_s):
                await self._changed.wait()
        return self.proofs[own_number, peer_number]

    def _on_datagram(self, socket: UdpSocket, data: bytes, source: Address) -> None:
        probe = open_probe(data, self._peer_key)
        if probe is None or self._silent:
            return
        numbers = self._numbers[socket], probe.socket
        if probe.is_reply:
            self._on_reply(socket, source, probe.serial, numbers)
        elif self._answers.take(self._clock.now()):
            self._on_heard(socket, source)
            socket.send(seal_probe(HoleProbe(True, numbers[0], probe.serial), self._own_key), source)
            if numbers not in self._sources:
                put_newest(self._sources, numbers, (socket, source), _MAX_PROOFS)
                self.probe(socket, source)

    def _on_reply(self, socket: UdpSocket, source: Address, serial: int, numbers: tuple[int, int]) -> None:
        carrier, target, sent_at = self._unanswered.pop(serial, (None, source, 0.0))
        # The reply may come from another port than the probe went to (Takeda §6.5), but not another host.
        if carrier is not socket or target.ip != source.ip or numbers in self.proofs:
            return
        self._on_heard(socket, source)
        proof = Proof(socket, target, *numbers, self._clock.now() - sent_at)
        put_newest(self.proofs, numbers, proof, _MAX_PROOFS)
        self._changed.set()
        self._changed = trio.Event()
        self._on_proved()
