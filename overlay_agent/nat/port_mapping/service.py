"""Keeps a mapping at the router for as long as the node runs, and reports what the router claims."""

from collections.abc import Callable
from contextlib import suppress

import trio
from attrs import define, field, frozen, validators

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.nat import PortMappingOutcome, RouterAnswer
from overlay_agent.base.host import Host
from overlay_agent.nat.port_mapping.mapper import (
    Lease,
    Mapper,
    MappingError,
    NoOutsideAddressError,
    RouterSilentError,
)
from peers.bounded import Backoff
from planner.address import Address, Family
from planner.lease import next_renewal
from planner.scope import Scope, scope_of

REMOVAL_TIMEOUT_S = 2.0  # how long the node's exit may wait for the router
MIN_PAUSE_S = 1.0  # however short a lease the router grants, and however often `refresh` is called
TIMER_SLACK_S = 0.01  # a timer for a moment must count as that moment
FIRST_RETRY_S = 5.0  # a router that restarts is soon back; one that has no such service never is
RETRY_GROWTH, LAST_RETRY_S = 4, 300.0


@frozen(kw_only=True)
class PortMappingSettings:
    # Short, so that a node that crashes leaves no mapping for long.
    lease_s: float = field(default=600.0, validator=[validators.ge(2), validators.le(86400)])
    # How soon a restarted router or a new outside address is noticed.
    check_interval_s: float = field(default=30.0, validator=validators.ge(MIN_PAUSE_S))


@frozen
class Claim:
    """Where the router says that the node can be reached, or None. Only peers can tell whether it is so."""

    external: Address | None
    reason: str
    protocol: str | None = None


@define
class _Held:
    """A lease that has not run out."""

    mapper: Mapper
    lifetime_s: float
    # By the clock that stands still while the machine sleeps, and by the one that does not.
    since: float
    since_wall: float
    # The lease's age at which it is next renewed.
    renew_at_s: float


class PortMapping:
    """Maps the port of the node's IPv4 socket, which `local` gives. `on_claim` hears of each change."""

    def __init__(
        self,
        host: Host,
        recorder: Recorder,
        local: Callable[[], Address | None],
        on_claim: Callable[[Claim], object],
        settings: PortMappingSettings | None = None,
    ) -> None:
        self.claim = Claim(None, "The router has not been asked yet.")
        self._host = host
        self._recorder = recorder
        self._local = local
        self._on_claim = on_claim
        self._settings = settings or PortMappingSettings()
        self._route: tuple[str, Address] | None = None
        self._mappers: list[Mapper] = []
        # The one that holds a mapping, or may be about to.
        self._active: Mapper | None = None
        self._held: _Held | None = None
        self._wake = trio.Event()

    def refresh(self) -> None:
        """Asks the router again now: the machine has woken, or its network has changed."""
        self._wake.set()

    async def run(self) -> None:
        """Removes the mapping when it is cancelled."""
        retries = Backoff(FIRST_RETRY_S, LAST_RETRY_S, growth=RETRY_GROWTH)
        try:
            while True:
                urgent, self._wake = self._wake.is_set(), trio.Event()
                await self._tend(urgent)
                if held := self._held:
                    due_s = min(held.renew_at_s, held.lifetime_s) - self._age(held)
                    pause = min(due_s, self._settings.check_interval_s)
                    retries.reset()
                else:
                    pause = retries.next_pause()
                await trio.sleep(MIN_PAUSE_S)
                with trio.move_on_after(max(0, pause - MIN_PAUSE_S)):
                    await self._wake.wait()
        finally:
            with trio.CancelScope(shield=True):
                removed = await self._remove()
            if self.claim.external:
                reason = "The node is stopping, and " + (
                    "the router removed its mapping."
                    if removed
                    else "asked the router to remove its mapping."
                )
                self._record(
                    PortMappingOutcome.REMOVED, Claim(self.claim.external, reason, self.claim.protocol)
                )
                # If a bug ended the loop, its next run starts from nothing.
                self.claim = Claim(None, reason)

    def _age(self, held: _Held) -> float:
        clock = self._host.clock
        return max(clock.now() - held.since, clock.wall() - held.since_wall)

    async def _tend(self, urgent: bool) -> None:
        if obstacle := await self._find_router():
            self._held = None
            self._report(PortMappingOutcome.UNAVAILABLE, Claim(None, obstacle))
        elif not (self._held and await self._keep(self._held, urgent)):
            self._held = None
            await self._ask_all()

    async def _keep(self, held: _Held, urgent: bool) -> bool:
        """False once the lease has run out, or the router has refused it."""
        age = self._age(held) + TIMER_SLACK_S
        if age >= held.lifetime_s:
            return False
        due = age >= held.renew_at_s
        try:
            if not (due or urgent) and await held.mapper.stands():
                return True
            return self._take(held.mapper, await held.mapper.map(round(self._settings.lease_s), renewing=due))
        except RouterSilentError:
            if due:
                held.renew_at_s = next_renewal(held.lifetime_s, age, self._host.rng.random())
            return True
        except MappingError:
            return False

    async def _ask_all(self) -> None:
        failures: dict[str, MappingError] = {}
        for mapper in sorted(self._mappers, key=lambda mapper: mapper.name != self.claim.protocol):
            self._active = mapper
            try:
                lease = await mapper.map(round(self._settings.lease_s), renewing=False)
            except MappingError as error:
                # Its traceback refers to this frame, and would keep every socket's queue alive in a cycle.
                failures[mapper.name] = error.with_traceback(None)
                continue
            if self._take(mapper, lease):
                return
            await self._remove()
            scope = scope_of(lease.external.ip)
            if scope is Scope.PRIVATE:
                reason = (
                    f"The router's outside address {lease.external.ip} is private, so there is another NAT "
                    "further out, and a mapping on this router alone would reach no one."
                )
                self._report(PortMappingOutcome.DOUBLE_NAT, Claim(None, reason, mapper.name))
                return
            public = scope is Scope.PUBLIC
            failures[mapper.name] = MappingError("it granted nothing") if public else NoOutsideAddressError()
        self._active = None
        self._report(PortMappingOutcome.UNAVAILABLE, Claim(None, _no_port(failures)))

    def _take(self, mapper: Mapper, lease: Lease) -> bool:
        """Says whether the lease is of any use."""
        if not (scope_of(lease.external.ip) is Scope.PUBLIC and lease.external.port and lease.lifetime_s):
            return False
        clock, renew_at_s = self._host.clock, next_renewal(lease.lifetime_s, None, self._host.rng.random())
        self._held = _Held(mapper, lease.lifetime_s, clock.now(), clock.wall(), renew_at_s)
        self._report_lease(mapper.name, lease)
        return True

    async def _find_router(self) -> str | None:
        """Returns why there is none to ask. A laptop's router changes, so this is looked up each time."""
        # Imported here: XML and HTTP are slow to load, and port mapping is off by default.
        from overlay_agent.nat.port_mapping.datagram_mappers import NatPmpMapper, PcpMapper
        from overlay_agent.nat.port_mapping.upnp_mapper import UpnpMapper

        network, local = self._host.network, self._local()
        if local is None:
            return "The node has no IPv4 socket to which a router could map a port."
        if scope_of(local.ip) is Scope.LOOPBACK:
            return f"The node listens on {local.ip}, to which no router can map an IPv4 port."
        gateway = network.gateway()
        source = gateway and (network.source_ip(gateway) if local.ip == Family.IPV4.wildcard else local.ip)
        if not gateway or not source:
            return "This machine has no IPv4 default gateway to ask for a port."
        if scope_of(source) is Scope.PUBLIC:
            return f"This machine has the public address {source}, so there is no NAT to ask for a port."
        route = gateway, Address(source, local.port)
        if route != self._route:
            await self._remove()
            self._route = route
            self._mappers = [kind(self._host, *route) for kind in (PcpMapper, NatPmpMapper, UpnpMapper)]
        return None

    async def _remove(self) -> bool:
        mapper, self._active, self._held = self._active, None, None
        with trio.move_on_after(REMOVAL_TIMEOUT_S), suppress(MappingError):
            if mapper:
                await mapper.unmap()
                return True
        return False

    def _report_lease(self, protocol: str, lease: Lease) -> None:
        reason = f"The router says that it forwards {lease.external} to this node."
        if lease.restarted:
            reason = f"The router had lost its mappings, and says that it forwards {lease.external} again."
        elif (lease.external, protocol) == (self.claim.external, self.claim.protocol):
            return
        self._report(PortMappingOutcome.MAPPED, Claim(lease.external, reason, protocol), again=True)

    def _report(self, outcome: PortMappingOutcome, claim: Claim, *, again: bool = False) -> None:
        if again or claim != self.claim:
            self.claim = claim
            self._record(outcome, claim)
            self._on_claim(claim)

    def _record(self, outcome: PortMappingOutcome, claim: Claim) -> None:
        gateway = self._route[0] if self._route else None
        answer = RouterAnswer(
            outcome=outcome, protocol=claim.protocol, external=claim.external, gateway=gateway
        )
        self._recorder.log(answer, claim.reason)


def _no_port(failures: dict[str, MappingError]) -> str:
    for failure in failures.values():
        if isinstance(failure, NoOutsideAddressError):
            return f"No port is mapped: {failure}."
    causes = "; ".join(f"{name}: {failures[name]}" for name in sorted(failures))
    advice = "Turn on PCP, NAT-PMP or UPnP in its settings, or forward the port by hand."
    return f"The router mapped no port ({causes}). {advice}"
