"""Whole nodes on the virtual Internet: the simulator's and the tests' one way to start and stop them.

async with open_overlay(seed=1) as overlay:
    await overlay.add_supernodes(3)
    alice, bob = await overlay.add("alice", "ps-seq2"), await overlay.add("bob", "port-restricted")
    await alice.send(bob, b"hello")
    await overlay.until(lambda: alice.is_direct_to(bob))
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from itertools import chain
from math import inf
from random import Random
from typing import Any

import trio
from attrs import Factory, evolve, frozen

from overlay_agent.base.decisions import Decision, DecisionSink, Kind
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.base.signals import Signal
from overlay_agent.base.storage import InboxMessage
from overlay_agent.base.tasks import open_background
from overlay_agent.node import NodeCore
from overlay_agent.settings import Settings
from peers.ticket import Ticket
from peers.wire.codec import NodeId
from planner.address import Family
from planner.profile import NatProfile
from planner.role import PolicyFunction, Role
from sims.network import Conditions, Internet, Machine, NatModel, Process, open_internet

POLL_S = 0.05
TICKET_DRAWS = 20


@frozen(kw_only=True)
class Beliefs:
    """What a node believes."""

    role: Role = Role.CLIENT
    profile: NatProfile = Factory(NatProfile)
    joined: bool = False
    homes: tuple[NodeId, ...] = ()
    # Since its first start.
    relayed_bytes: int = 0


class SimulatedPeer:
    """One identity on one machine. It keeps its storage from one start to the next."""

    id: NodeId
    _process: Process

    def __init__(self, overlay: "Overlay", name: str, machine: Machine, settings: Settings) -> None:
        self.name = name
        # Names its stream of random numbers.
        self.label = name
        self.machine = machine
        self.settings = evolve(settings, name=name)
        self.storage = MemoryStorage()
        # Whether it tells its peers that it keeps no state.
        self.transient = False
        self.role_policy = overlay.role_policy
        self.sinks: list[DecisionSink] = [overlay.record]
        self._overlay = overlay
        self._node: NodeCore | None = None
        self._nursery: trio.Nursery | None = None
        self._ended = trio.Event()
        self._last_state = Beliefs()
        self._has_joined = False
        # When each run began, and when it was told to end.
        self._runs: list[tuple[float, float]] = []

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @property
    def node(self) -> NodeCore:
        if self._node is None:
            raise OverlayError(f"{self.name} is not running.")
        return self._node

    @property
    def running(self) -> bool:
        """False from the moment at which it is told to stop."""
        return bool(self._runs) and self._runs[-1][1] == inf

    @property
    def joined(self) -> bool:
        return self.running and self.node.joined

    @property
    def has_joined(self) -> bool:
        """It was seen joined at some time, whatever has happened to it since."""
        self._has_joined = self._has_joined or self.joined
        return self._has_joined

    @property
    def role(self) -> Role:
        return self._node.roles.role if self._node else self._last_state.role

    @property
    def is_supernode(self) -> bool:
        return self.running and self.role is Role.SUPERNODE

    @property
    def state(self) -> Beliefs:
        """Now, or when it last ran."""
        node = self._node
        if node is None:
            return self._last_state
        return Beliefs(
            role=node.roles.role,
            profile=node.discovery.profile(Family.of(self.machine.ip) if self.machine.ips else Family.IPV4),
            joined=node.joined,
            homes=node.own.record.homes,
            relayed_bytes=self.relayed_bytes,
        )

    @property
    def relayed_bytes(self) -> int:
        """Since its first start."""
        return self._last_state.relayed_bytes + (self._node.counts["relayed_bytes"] if self._node else 0)

    @property
    def started_s(self) -> float:
        return self._runs[0][0]

    @property
    def ended_s(self) -> float | None:
        """When its last run was told to end."""
        return None if self.running else self._runs[-1][1]

    def ran(self, start: float, end: float) -> bool:
        """Whether it ran without a break between two times of `Overlay.elapsed`."""
        return any(began <= start and end < ended for began, ended in self._runs)

    def decisions(self, kind: Kind | None = None, peer: "SimulatedPeer | None" = None) -> list[Decision]:
        return [
            each
            for each in self._overlay.decisions
            if each.node_name == self.name
            and kind in (None, each.kind)
            and (peer is None or each.peer == peer.id.hex())
        ]

    def is_direct_to(self, other: "SimulatedPeer") -> bool:
        peer = self.node.link.peers.get(other.id)
        path = peer.path_in_use if peer else None
        return path is not None and not path.tcp

    async def send(self, to: "SimulatedPeer", data: bytes) -> None:
        await self.node.messaging.send(to.id, data)

    async def receive(self) -> InboxMessage:
        return await self.node.messaging.receive()

    def start_soon(self, task: Callable[..., Awaitable[object]], *args: Any) -> None:
        """Runs a task as a part of this node's process, which it does not outlive."""
        if self._nursery is None:
            raise OverlayError(f"{self.name} is not running.")
        self._nursery.start_soon(task, *args)

    async def start(self) -> None:
        """Returns once the node runs, which is before it has joined."""
        if self._node is not None:
            raise OverlayError(f"{self.name} is running already.")
        await self._overlay.nursery.start(self._run)

    async def stop(self) -> None:
        await self.leave(cleanly=True)

    async def kill(self) -> None:
        """SIGKILL: no goodbyes, but the kernel closes its sockets."""
        await self.leave(cleanly=False)

    def stall(self, seconds: float) -> None:
        """SIGSTOP now, and SIGCONT after that time. It holds the node's tasks, and those of `start_soon`."""
        if self.running:
            self._process.stall(seconds)

    @property
    def stalled(self) -> bool:
        return self.running and self._process.overdue is not None

    def begin_to_stop(self) -> None:
        if self._nursery is not None and self.running:
            self._end_run()
            self._nursery.start_soon(self._say_goodbye, self._nursery)

    async def leave(self, cleanly: bool) -> None:
        if self._nursery is None:
            return
        if cleanly:
            self.begin_to_stop()
        else:
            self._end_run()
            self._process.close()
            self._nursery.cancel_scope.cancel()
        await self._ended.wait()

    def _end_run(self) -> None:
        if self.running:
            # Asking makes it remember.
            self._has_joined = self.has_joined
            self._runs[-1] = (self._runs[-1][0], self._overlay.elapsed)

    async def _say_goodbye(self, nursery: trio.Nursery) -> None:
        await self.node.leave()
        nursery.cancel_scope.cancel()

    async def _run(self, task_status: trio.TaskStatus[None]) -> None:
        self._overlay.internet.draw_for(f"{self.label} run {len(self._runs)}")
        self._process = self.machine.start()
        self._process.main_task = trio.lowlevel.current_task()
        self._ended = trio.Event()
        try:
            self._node = NodeCore(
                self.settings, self._process.host, self.storage, self.sinks, self.role_policy, self.transient
            )
            self.id = self._node.id
            async with trio.open_nursery() as self._nursery:
                await self._nursery.start(self._node.run)
                self._runs.append((self._overlay.elapsed, inf))
                self._overlay.on_start.emit(self)
                task_status.started()
        finally:
            self._last_state = self.state
            self._node = self._nursery = None
            self._process.close()
            self._ended.set()


class Overlay:
    def __init__(self, internet: Internet, nursery: trio.Nursery, keep_decisions: bool) -> None:
        self.internet = internet
        self.nursery = nursery
        # All that ever ran, the founder first.
        self.members: list[SimulatedPeer] = []
        self.decisions: list[Decision] = []
        self.sinks: list[DecisionSink] = [self.decisions.append] if keep_decisions else []
        self.on_start: Signal[SimulatedPeer] = Signal()
        # For the members that are made from now on. None is the built-in one.
        self.role_policy: PolicyFunction | None = None
        self._rng = Random(internet.rng.getrandbits(64))
        self._ticket: Ticket | None = None

    @property
    def elapsed(self) -> float:
        return self.internet.scheduler.now() - self.internet.started

    @property
    def running(self) -> list[SimulatedPeer]:
        return [member for member in self.members if member.running]

    def call_at(self, elapsed: float, action: Callable[..., object], *args: Any) -> None:
        self.internet.scheduler.at(self.internet.started + max(elapsed, self.elapsed), action, *args)

    async def sleep_until(self, elapsed: float) -> None:
        await trio.sleep_until(self.internet.started + elapsed)

    def record(self, decision: Decision) -> None:
        for sink in self.sinks:
            sink(decision)

    def ticket(self) -> Ticket | None:
        """From some member that has joined, as a friend would give it; None before there is any."""
        drawn = self._rng.sample(self.members, min(TICKET_DRAWS, len(self.members)))
        for member in chain(drawn, reversed(self.members)):
            if member.joined or member.is_supernode:
                with suppress(OverlayError):
                    self._ticket = member.node.ticket()
                    break
        return self._ticket

    def member(self, name: str, machine: Machine, settings: Settings) -> SimulatedPeer:
        """Not yet started. The first one founds the overlay, and the others join it."""
        member = SimulatedPeer(self, name, machine, evolve(settings, join=settings.join or self.ticket()))
        self.members.append(member)
        return member

    async def add(
        self,
        name: str,
        place: Machine | NatModel | str | None = None,
        *,
        wait: bool = True,
        role_policy: PolicyFunction | None = None,
        **settings: Any,
    ) -> SimulatedPeer:
        """Starts a node on a machine, behind a new NAT or in the open, and waits until it has joined."""
        machine = place if isinstance(place, Machine) else self.internet.machine(place)
        member = self.member(name, machine, Settings(**settings))
        member.role_policy = role_policy or self.role_policy
        await member.start()
        if wait:
            await self.until(lambda: member.joined, what=f"{name} to join")
        return member

    async def add_supernodes(
        self, count: int = 3, *, ipv6: bool = False, **settings: Any
    ) -> list[SimulatedPeer]:
        """Public nodes, once each has earned the role."""
        members = [
            await self.add(f"public-{len(self.members)}", self.internet.machine(ipv6=ipv6), **settings)
            for _ in range(count)
        ]
        await self.until(lambda: all(each.is_supernode for each in members), what="the supernodes' promotion")
        return members

    async def until(self, condition: Callable[[], object], timeout: float = 60.0, what: str = "") -> float:
        """Returns the virtual seconds that it took. Raises TimeoutError."""
        began = self.elapsed
        while not condition():
            if self.elapsed - began >= timeout:
                raise TimeoutError(f"Waited {timeout:g} virtual seconds for {what or 'a condition'}.")
            await trio.sleep(POLL_S)
        return self.elapsed - began


@asynccontextmanager
async def open_overlay(
    seed: int = 0,
    conditions: Conditions | None = None,
    *,
    keep_decisions: bool = True,
    role_policy: PolicyFunction | None = None,
) -> AsyncIterator[Overlay]:
    async with open_internet(seed, conditions) as internet, open_background() as nursery:
        overlay = Overlay(internet, nursery, keep_decisions)
        overlay.role_policy = role_policy
        yield overlay
