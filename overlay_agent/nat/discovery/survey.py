"""All the UDP tests for one address family, against whichever of the given servers answer."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import trio
from attrs import evolve, frozen

from overlay_agent.base.decisions.nat import SurveyEvidence
from overlay_agent.nat.discovery.extras import find_alg, find_fragments, find_hairpin
from overlay_agent.nat.discovery.filtering import FilterTest, Inconclusive
from overlay_agent.nat.discovery.lifetime import LifetimeTest
from overlay_agent.nat.discovery.mapping import MappingTest
from overlay_agent.nat.discovery.servers import Server
from overlay_agent.netcheck.stun_client import TRIES, Client, Reply, Transaction
from peers.durations import format_duration
from planner.address import Address
from planner.findings import narrow_filtering, unmeasured, with_finding, with_reason
from planner.lifetime import LifetimeSearch
from planner.profile import Dependence, NatProfile
from planner.scope import Scope, scope_of

BLOCKED_TRIES = 12  # silence at the greeting says "UDP is blocked", so it gets more tries than the rest
# Once one server has answered, a dead one may hold the run up for only this long, on a short line.
STRAGGLER_WAIT_S = 1.0
PORT_CLOSED = "is closed (ICMP port unreachable): nothing listens there, or a firewall rejects it"
NO_BINDING = "with no NAT and no filter, there is no binding to expire"

Progress = Callable[[str], None]


@frozen
class Greeting:
    server: Server
    transaction: Transaction
    reply: Reply
    mapped: Address


class NatSurvey:
    """Each step adds to `profile`. Call `classify` first. Steps raise OSError if no socket can be opened."""

    def __init__(self, client: Client, servers: Sequence[Server]) -> None:
        self._client = client
        self._servers = servers
        self.greetings: list[Greeting] = []
        self.profile = NatProfile()
        # What went wrong with a server, whether or not another made up for it.
        self.notes: list[str] = []
        self.evidence = SurveyEvidence()

    async def classify(
        self, other_ips: Sequence[str] = (), on_ports: Callable[[NatProfile], None] = lambda profile: None
    ) -> None:
        """The arguments are those of MappingTest and its `run`."""
        udp = await self.greet()
        if not self.greetings:
            self.profile = unmeasured("; ".join(self.notes), udp)
            self.notes.clear()
            return
        client = self._client
        mapping = MappingTest(client, other_ips)
        for greeting in self.greetings:
            mapping.add(greeting.server, greeting.transaction)
        filters = [FilterTest(client, g.server, g.transaction, g.mapped) for g in self.greetings]
        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(filters[0].listen)
            try:
                found = await mapping.run([greeting.server for greeting in self.greetings], on_ports)
            except OSError as error:  # raised again below, outside an exception group
                failure = error
        if failure:
            raise failure
        self.profile = found.profile
        self.notes += [f"{name} reports a mapped address that cannot be right" for name in found.outvoted]
        reasons: list[str] = []
        for greeting, test in zip(self.greetings, filters, strict=True):
            if reasons:
                await mapping.meet(greeting.server)
            try:
                self.profile = narrow_filtering(self.profile, (await test.verdict(mapping),))
            except Inconclusive as reason:
                self.profile = test.narrow(self.profile)
                reasons.append(str(reason))
            self.evidence = evolve(self.evidence, filter_tries=test.tries, arrived_from=tuple(test.sources))
            if self.profile.filtering is not Dependence.UNKNOWN:
                break
        if self.profile.filtering is Dependence.UNKNOWN:
            self.profile = with_reason(self.profile, "filtering", "; ".join(reasons))
        else:
            self.notes += reasons
        sent, lost = client.loss()
        samples = tuple(f"{each.local.port} > {each.to} = {each.mapped}" for each in mapping.samples)
        self.evidence = evolve(self.evidence, samples=samples, sent=sent, lost=lost)

    async def greet(self) -> bool | None:
        """The connectivity test (§4.2), from a socket for each server.

        True if any reply came, False if none did, and None if the silence has a cause other than a block.
        """
        asked: dict[int, Transaction] = {}
        sockets = [self._client.open_socket() for _ in self._servers]

        async def greet_one(index: int, server: Server) -> None:
            tries = TRIES if server.pair else BLOCKED_TRIES
            if not server.pair:
                sockets[index].watch_for_closed_ports()
            asked[index] = await self._client.ask(sockets[index], server.primary, tries)
            if asked[index].reply:
                scope = nursery.cancel_scope
                wait = max(STRAGGLER_WAIT_S, 2 * self._client.timeout_for(server.primary.ip))
                scope.deadline = min(scope.deadline, trio.current_time() + wait)

        async with trio.open_nursery() as nursery:
            for index, server in enumerate(self._servers):
                nursery.start_soon(greet_one, index, server)
        heard = False
        for index, server in enumerate(self._servers):
            reply = asked[index].reply if index in asked else None
            badly_signed = index in asked and asked[index].badly_signed
            heard = heard or reply is not None or badly_signed
            if reply and reply.mapped:
                if not server.pair:
                    server = server.with_other_address(reply.message.other)
                if reply.source != server.primary:
                    server = Server(primary=server.primary, lacks=f"answers from {reply.source}")
                self.greetings.append(Greeting(server, asked[index], reply, reply.mapped))
            elif badly_signed:
                self.notes.append(f"{server} answered without a valid MESSAGE-INTEGRITY")
            elif not reply and index in asked and asked[index].port_closed:
                self.notes.append(f"{server} {PORT_CLOSED}")
            else:
                self.notes.append(f"{server} {self._complaint(reply)}")
        self.greetings.sort(key=lambda greeting: -len(greeting.server.probe_plan))
        # Nothing blocks loopback, so there silence means that no server is running.
        on_loopback = scope_of(self._client.local_ip) is Scope.LOOPBACK
        explained = on_loopback or any(each.port_closed for each in asked.values())
        return heard or (None if explained else False)

    def _complaint(self, reply: Reply | None) -> str:
        if reply is None:
            return "did not answer"
        if reply.message.error_code not in (400, 401):
            return reply.complaint
        advice = "check the user name and password" if self._client.credentials else "it may want credentials"
        return f"{reply.complaint}: {advice}"

    async def add_extras(self, progress: Progress) -> None:
        # Imported here, as most runs do without it and `check` should start fast.
        from overlay_agent.nat.mtu.client import measure_path_mtu

        client = self._client

        async def alg(greeting: Greeting) -> bool:
            return find_alg(greeting.reply.message)

        async def path_mtu(greeting: Greeting) -> int:
            finding = await measure_path_mtu(
                client.host, greeting.server.primary, client.local_ip, pacer=client.pacer
            )
            if finding.mtu is None:
                raise Inconclusive(finding.reason)
            return finding.mtu

        await self._find("alg", alg)
        progress("testing hairpinning")
        await self._find("hairpin", lambda greeting: find_hairpin(client, greeting.server.primary))
        progress("testing fragments")
        await self._find("fragments", lambda greeting: find_fragments(client, greeting.server.primary))
        progress("probing the path MTU")
        await self._find("path_mtu", path_mtu)

    async def add_lifetime(self, progress: Progress) -> None:
        def tell(search: LifetimeSearch) -> None:
            text = f"measuring the binding lifetime: over {format_duration(round(search.survived_s))}"
            progress(
                text + (f", under {format_duration(round(search.expired_s))}" if search.expired_s else "")
            )

        async def lifetime(greeting: Greeting) -> float:
            if self.profile.nat is False and self.profile.filtering is Dependence.INDEPENDENT:
                raise Inconclusive(NO_BINDING)
            test = LifetimeTest(self._client, greeting.server.primary, LifetimeSearch(), refresh=True)
            seconds = await test.run(tell)
            self.profile = evolve(self.profile, inbound_refreshes=test.inbound_refreshes)
            return seconds

        progress("measuring the binding lifetime, which takes up to three times as long as a binding lasts")
        await self._find("lifetime_s", lifetime)

    async def _find(self, field: str, test: Callable[[Greeting], Awaitable[Any]]) -> None:
        """Tries one server after another until one can tell."""
        reasons = []
        for greeting in self.greetings:
            try:
                value = await test(greeting)
            except Inconclusive as reason:
                reasons.append(str(reason))
            else:
                self.profile = with_finding(self.profile, field, value)
                return
        why = "; ".join(dict.fromkeys(reasons)) or "no server answered"
        self.profile = with_reason(self.profile, field, why)
