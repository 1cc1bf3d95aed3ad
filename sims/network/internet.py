"""The virtual Internet as a whole: its addresses, its names, and what can be done to it during a run."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from itertools import count
from random import Random
from typing import Any

from attrs import evolve

from overlay_agent.base.host import Host, SrvRecord
from overlay_agent.base.tasks import open_background
from planner.errors import InputError
from sims.network.core import Attached
from sims.network.datagrams import DatagramNetwork, site_of
from sims.network.lines import Conditions, Impairment, LineQueues, Link
from sims.network.machine import Machine
from sims.network.models import NatModel
from sims.network.router import NatDevice
from sims.network.segments import Segment
from sims.network.station import Station
from sims.network.trace import Trace

# Public addresses come from the benchmarking range, 198.18.0.0/15, spread over its /24s.
_SUBNETS, _HOSTS = 512, 254


class Internet(DatagramNetwork, Segment):
    def __init__(self, seed: int, conditions: Conditions) -> None:
        super().__init__(Random(f"weather {seed}"), conditions)
        self.internet = self
        self.started = self.scheduler.now()
        # Each new router and process seeds its own stream from this one. No packet draws from it.
        self.rng = Random(f"internet {seed}")
        self.names: dict[str, list[str]] = {}
        self.srv: dict[str, list[SrvRecord]] = {}
        self._seed = seed
        self._ipv4_count = count()
        self._partition_count = count()
        self._ipv6_count = count(1)

    def draw_for(self, label: str) -> None:
        """What is built or started next depends on the seed and on `label`, and not on what came before."""
        self.rng.seed(f"{label} {self._seed}")

    def machine(
        self, nat: str | NatModel | None = None, *, ipv6: bool = False, link: Link | None = None
    ) -> Machine:
        """A new machine: on the core, or alone behind a new router."""
        if nat is None:
            return self.add_machine(ipv6=ipv6, link=link)
        return self.add_router(nat, link=link).add_machine(ipv6=ipv6)

    def host(
        self, nat: str | NatModel | None = None, *, ipv6: bool = False, link: Link | None = None
    ) -> Host:
        """A process on a new machine, which lasts as long as the Internet does."""
        return self.machine(nat, ipv6=ipv6, link=link).start().host

    def lease(self, member: Attached) -> str:
        host, subnet = divmod(next(self._ipv4_count), _SUBNETS)
        if host >= _HOSTS:
            raise InputError(f"The virtual Internet has only {_SUBNETS * _HOSTS} addresses: use fewer peers.")
        ip = f"198.{18 + subnet // 256}.{subnet % 256}.{host + 1}"
        self.members[ip] = member
        return ip

    def lease_ipv6(self, member: Attached) -> str:
        high, low = divmod(next(self._ipv6_count), 0xFFFF)
        ip = f"2001:db8:{high + 1:x}:{low + 1:x}::2"
        self.members[ip] = member
        return ip

    def release(self, ip: str) -> None:
        self.members.pop(ip, None)

    def set_line(self, member: Station | NatDevice, **changes: Any) -> None:
        """Changes fields of the `Link` between this site and the core."""
        site = site_of(member)
        site.link = evolve(site.link, **changes)

    def add_delay(self, member: Station | NatDevice, seconds: float) -> Callable[[], None]:
        """Makes this site's line that much slower each way, for UDP and TCP. Returns what undoes that."""

        def add(change: float) -> None:
            # Rounding lets delays that overlap add up to exactly nothing when all have ended.
            self.set_line(member, added_s=round(site_of(member).link.added_s + change, 9))

        add(seconds)
        return lambda: add(-seconds)

    def line(self, member: Station | NatDevice) -> LineQueues:
        """The queues of the link between this site and the core. Only a direction with a rate counts."""
        return self.lines.queues(site_of(member))

    def impair(
        self,
        one: Station | NatDevice,
        other: Station | NatDevice | None = None,
        *,
        mbit: float | None = None,
        queue_s: float = 0.05,
        max_bytes: int | None = None,
        loss: float = 0.0,
        delay_s: float = 0.0,
    ) -> Callable[[], None]:
        """Harms the UDP, both ways, between two sites or between one and all. Returns what undoes that."""
        link = Link(latency_s=delay_s, loss=loss, uplink=mbit, downlink=mbit, queue_s=queue_s)
        added = Impairment(one=site_of(one), other=other and site_of(other), link=link, max_bytes=max_bytes)
        self.lines.impairments.append(added)

        def undo() -> None:
            self.lines.impairments = [each for each in self.lines.impairments if each is not added]

        return undo

    def follow(self, name: str, machine: Machine) -> None:
        """From the second call on, `trace` has each packet between the sites that are followed."""
        self.trace = self.trace or Trace(lambda: self.scheduler.now() - self.started, self.members.get)
        self.trace.follow(name, machine, site_of(machine))

    def partition(self, members: Iterable[Station | NatDevice]) -> Callable[[], None]:
        """Cuts these sites off from all others, but not from each other. Returns what undoes that."""
        # A bit for each partition, so that several can overlap and end in any order.
        side, edges = 1 << next(self._partition_count), [site_of(member) for member in members]
        for edge in edges:
            edge.side |= side

        def heal() -> None:
            for edge in edges:
                edge.side &= ~side

        return heal

    def cut(self, one: Station | NatDevice, other: Station | NatDevice) -> None:
        """Two sites cannot reach each other, though both reach the rest."""
        self._cuts |= {(site_of(one), site_of(other)), (site_of(other), site_of(one))}

    def heal(self) -> None:
        self._cuts.clear()
        self.lines.impairments.clear()
        for member in self.members.values():
            member.side = 0

    def connected(self, one: Station | NatDevice, other: Station | NatDevice) -> bool:
        one, other = site_of(one), site_of(other)
        return one.side == other.side and (one, other) not in self._cuts


@asynccontextmanager
async def open_internet(seed: int = 0, conditions: Conditions | None = None) -> AsyncIterator[Internet]:
    """Works under any Trio clock, and fastest under a MockClock that jumps."""
    internet = Internet(seed, conditions or Conditions())
    async with open_background() as nursery:
        nursery.start_soon(internet.scheduler.pump)
        yield internet
