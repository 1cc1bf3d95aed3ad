"""Leaving a UDP port whose replies the network drops, while it lets those to other ports through."""

from collections.abc import Sequence
from contextlib import suppress

import trio

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.host import HostOutcome, PortChange
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.netcheck.stun_client import Client
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.local_node import LocalNode
from peers.bounded import Backoff
from peers.round_trip import Deadline
from planner.address import Address
from planner.main_port import PortVerdict, TrialRound, judge_port

# Most spells without UDP are over by then.
FIRST_PAUSE_S = 3.0
MAX_PAUSE_S = 300.0
ANSWER = Deadline(0.5, 1.5)
SUPERNODES_ASKED = 2


class DeadPort:
    """Asks supernodes for a STUN Binding from the main socket and from a fresh one, and compares."""

    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        netcheck: NetCheck,
        supernodes: LinkedSupernodes,
    ) -> None:
        self._context = context
        self._local = local
        self._link = link
        self._netcheck = netcheck
        self._sockets = link.sockets
        self._supernodes = supernodes
        self._watching = False
        self._problem: str | None = None
        context.problems.watch(lambda: None if netcheck.report.udp_to_supernode else self._problem)
        link.paths.changed.connect(self._on_path)

    def _on_path(self, peer: Peer, before: Path | None) -> None:
        if peer.path and peer.path.tcp:
            self.suspect()

    def suspect(self) -> None:
        if not self._watching and not self._netcheck.report.udp_to_supernode:
            self._watching = True
            self._context.tasks.start_soon(self._watch)

    async def _watch(self) -> None:
        try:
            pauses = Backoff(FIRST_PAUSE_S, MAX_PAUSE_S, growth=3, rng=self._context.host.rng)
            await trio.sleep(pauses.next_pause())
            while not self._netcheck.report.udp_to_supernode:
                with suppress(OSError):
                    await self._try_another_port()
                await trio.sleep(pauses.next_pause())
        finally:
            self._watching, self._problem = False, None

    def _targets(self) -> list[Address]:
        """Those that are known to be alive first, and all of one family."""
        entries = sorted(self._local.peer_cache.book, key=lambda entry: entry.failures)
        contacts = [*(peer.record.contact for peer in self._supernodes), *(each.contact for each in entries)]
        usable = [address for each in contacts for address in each.udp if self._sockets.towards(address)]
        return [each for each in dict.fromkeys(usable) if each.family is usable[0].family][:SUPERNODES_ASKED]

    async def _try_another_port(self) -> None:
        if not (targets := self._targets()):
            return
        main, spare = self._sockets.main[targets[0].family], self._sockets.open_beside(targets[0].family)
        try:
            rounds: list[TrialRound] = []
            while (verdict := judge_port(rounds)) is PortVerdict.UNDECIDED:
                rounds.append(await self._ask(main, spare, targets))
            if verdict is PortVerdict.DEAD and not self._netcheck.report.udp_to_supernode:
                spare = self._leave(main.local.port, spare)
            else:
                self._problem = None
        finally:
            spare.close()

    async def _ask(self, main: UdpSocket, spare: UdpSocket, targets: Sequence[Address]) -> TrialRound:
        client = Client(self._context.host, main.local.ip)

        def on_stun(socket: UdpSocket, data: bytes, source: Address) -> None:
            client.receive(data, source, socket.local)

        client.listen_on(spare)
        self._link.links.stun.connect(on_stun)
        try:
            asked = await client.burst([(socket, target) for socket in (main, spare) for target in targets])
            await trio.sleep(self._link.round_trip.allow(ANSWER))
        finally:
            self._link.links.stun.disconnect(on_stun)
        answered = [each.socket for each in asked if each.to in each.sources]
        return TrialRound(main=main in answered, other=spare in answered)

    def _leave(self, port: int, spare: UdpSocket) -> UdpSocket:
        """Returns the socket that is left over."""
        seen = f"Supernodes' answers reach UDP port {spare.local.port}, but never the main port, {port}"
        if self._local.port_is_given or self._local.own.is_supernode:
            if self._problem is None:
                self._problem = (
                    f"{seen}. Give --listen another port, or have the network let this one through."
                )
                self._context.recorder.log(
                    PortChange(HostOutcome.PORT_DEAD, port, spare.local.port), self._problem
                )
            return spare
        entry = PortChange(HostOutcome.PORT_MOVED, port, spare.local.port)
        self._context.recorder.log(entry, f"{seen}, so the node has moved.")
        return self._sockets.move_to(spare)
