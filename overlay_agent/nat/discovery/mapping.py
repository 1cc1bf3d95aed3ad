"""The mapping and allocation tests (RFC 5780 §4.3, Takeda §7.2): fresh sockets, until the picture settles."""

from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import product

import trio
from attrs import evolve

from overlay_agent.nat.discovery.servers import Server, could_share_a_pool
from overlay_agent.netcheck.stun_client import TRIES, Client, ProbeSocket, Transaction
from peers.stun import Change
from planner.address import Address
from planner.classification import (
    DETOURS,
    PORT_IS_IGNORED,
    SYMMETRIC,
    Classification,
    MappingGap,
    Sample,
    classify,
    detour_takes_a_port,
)
from planner.findings import narrow_mapping, with_reason
from planner.profile import Allocation, Dependence, NatProfile

MAX_ROUNDS = 20
DISPUTE_ROUNDS = 4  # enough for a pool of addresses to show itself
FEW_TRIES = 3  # for an endpoint that may well be closed, and has a stand-in
INVITATION_COPIES = 3

_Stop = tuple[Server, Address]


class MappingTest:
    def __init__(self, client: Client, other_ips: Sequence[str] = ()) -> None:
        """`other_ips` are public addresses at which this host has been seen."""
        self._client = client
        self._other_ips = other_ips
        self._first_socket = client.open_socket()
        self.samples: list[Sample] = []
        self._serials: list[int] = []
        self._unanswered: list[float] = []
        # An exchange with each endpoint that answered: the first socket's, if it had one.
        self.answered: dict[Address, Transaction] = {}
        self.silent: list[Address] = []

    def add(self, server: Server, transaction: Transaction) -> Address | None:
        mapped = transaction.reply.mapped if transaction.reply else None
        if mapped:
            to = vouching = transaction.to
            # Between two members, neighbouring addresses are far likelier a pool than a false report.
            if server.pair and self.samples and could_share_a_pool(mapped.ip, self.samples[0].mapped.ip):
                vouching = server.primary
            sample = Sample(
                transaction.socket.local, to, mapped, transaction.started, server.witness(vouching)
            )
            at = bisect(self._serials, transaction.serial)
            self._serials.insert(at, transaction.serial)
            self.samples.insert(at, sample)
        else:
            self._unanswered.append(transaction.started)
        return mapped

    async def run(self, servers: Sequence[Server], on_ports: Callable[[NatProfile], None]) -> Classification:
        """The servers have answered their greetings, and those samples have been added.

        With a lone helper most of the test is waiting out silences. So how ports are chosen, which a punch
        needs most, is then found first and given to `on_ports`.
        """
        first = servers[0]
        route: list[_Stop] = []
        if len(servers) == 1 and first.pair and not first.other_ip:
            if await self._reach(first, first.primary, TRIES):
                route.append((first, first.primary))
            on_ports((await self._settle(route)).profile)
        found = await self._settle(await self._explore(servers, route))
        profile = found.profile
        if found.gap is MappingGap.ONE_ADDRESS and self.silent:
            why = f"{', '.join(map(str, self.silent))} did not answer, so {found.gap.value}"
            profile = with_reason(profile, "mapping", why)
        if found.gap and profile.allocation is Allocation.SEQUENTIAL:
            profile = await self._read_counter(first, profile)
        if first.pair and first.other_port in self.silent and profile.allocation is Allocation.RANDOM:
            # The invitation was for the port that the helper had seen, and our packet probably took another.
            profile = narrow_mapping(profile, likely=Dependence.ADDRESS_AND_PORT)
        return evolve(found, profile=profile)

    def _classify(self) -> Classification:
        return classify(self.samples, unanswered=self._unanswered, other_ips=self._other_ips)

    async def _settle(self, route: list[_Stop]) -> Classification:
        found = self._classify()
        for count in range(1, MAX_ROUNDS):
            route = [(server, to) for server, to in route if server.witness(to) not in found.outvoted]
            if found.settled or not route or (found.profile.nat is None and count >= DISPUTE_ROUNDS):
                break
            if found.gap is MappingGap.INCONSISTENT and len(route) == 1:
                break  # what is left to ask cannot show a second mapping of one socket
            route.reverse()  # or a pool that takes turns would look like two servers that disagree
            await self._sample_at_once(route, cone=found.profile.mapping is Dependence.INDEPENDENT)
            found = self._classify()
        return found

    async def _sample_at_once(self, route: list[_Stop], *, cone: bool) -> None:
        """Makes two or more mappings back to back, and takes what stays silent off the route.

        One after the other, a neighbour that keeps in step with us would double every step that we see.
        """

        async def sample(socket: ProbeSocket, stop: _Stop) -> None:
            if not self.add(stop[0], await self._client.ask(socket, stop[1])) and stop in route:
                route.remove(stop)

        single = cone or len(route) == 1
        sockets = [self._client.open_socket() for _ in range(2 if single else 1)]
        async with trio.open_nursery() as nursery:
            for socket, stop in product(sockets, route[:1] if single else route):
                nursery.start_soon(sample, socket, stop)

    async def meet(self, server: Server) -> list[_Stop]:
        """Walks the first socket through a server's probe plan. Returns the endpoints that newly answered."""
        route = []
        for row in server.probe_plan:
            for endpoint in row:
                if await self._reach(server, endpoint, TRIES if endpoint == row[0] else FEW_TRIES):
                    route.append((server, endpoint))
                if endpoint in self.answered:
                    break
        # With the first peer's second port closed, its partner's will do.
        spare = server.other_both if server.other_ip in self.answered else None
        if spare and server.other_port not in self.answered and await self._reach(server, spare, FEW_TRIES):
            route.append((server, spare))
        return route

    async def _explore(self, servers: Sequence[Server], route: list[_Stop]) -> list[_Stop]:
        """Adds to where later sockets should send."""
        for server in servers:
            if not 1 < len({to.ip for _, to in route}) < len(route):
                route += await self.meet(server)
            # With two addresses and two ports in hand, the other servers are only there to vote.
            elif await self._reach(server, server.primary, TRIES):
                route.append((server, server.primary))
        return route

    async def _reach(self, server: Server, endpoint: Address, tries: int) -> bool:
        if endpoint in self.answered or endpoint in self.silent:
            return False
        socket = self._first_socket
        if server.pair is None or endpoint not in (server.other_port, server.other_both):
            transaction = await self._client.ask(socket, endpoint, tries)
        else:
            transaction = await self._client.ask(socket, endpoint, FEW_TRIES, brisk=True)
            first = self.answered.get(server.primary)
            if not transaction.reply and first and first.reply and first.reply.mapped:
                await self._invite(server, transaction, first.reply.mapped)
        if self.add(server, transaction):
            self.answered[endpoint] = transaction
        else:
            self.silent.append(endpoint)
        return endpoint in self.answered

    async def _invite(self, server: Server, unanswered: Transaction, mapped: Address) -> None:
        """A peer's second port may be behind a filter, which its own packet to `mapped` opens.

        Ours went first, or a Linux NAT on our side would give us another port and pass for symmetric.
        """
        assert server.pair
        origin = Change.PORT if unanswered.to == server.other_port else Change.IP
        invitation = self._client.prepare(unanswered.socket, unanswered.to)
        if await server.pair.knock(mapped, invitation.id, INVITATION_COPIES, origin):
            unanswered.excuse()
            await unanswered.run(FEW_TRIES + 1, brisk=True)

    async def _read_counter(self, server: Server, profile: NatProfile) -> NatProfile:
        """A NAT that counts shows which destinations get a port of their own, even those that are silent."""
        delta, primary = profile.delta or 0, server.primary
        if Dependence.ADDRESS_AND_PORT in profile.possible_mappings:
            # The next port is the one that STUN servers pair with.
            port = server.other_port or Address(primary.ip, primary.port % 65535 + 1)
            takes, mapped, detour = await self._take_detours(primary, port, delta)
            if takes is not None:
                profile = narrow_mapping(
                    profile, (Dependence.ADDRESS_AND_PORT,) if takes else PORT_IS_IGNORED
                )
            if takes and server.pair and port in self.silent:
                # Now that our port towards it is known, it can answer, which the filtering test needs.
                await self._invite(server, detour, Address(mapped[-2].ip, mapped[-2].port + delta))
                if detour.reply and detour.reply.mapped:
                    self.answered[port] = detour
        elsewhere = next((each for each in self.silent if each.ip != primary.ip), None)
        if elsewhere and Dependence.INDEPENDENT in profile.possible_mappings:
            takes, _, _ = await self._take_detours(primary, elsewhere, delta)
            if takes is not None:
                profile = narrow_mapping(profile, SYMMETRIC if takes else (Dependence.INDEPENDENT,))
        return profile

    async def _take_detours(
        self, server: Address, to: Address, delta: int
    ) -> tuple[bool | None, list[Address], Transaction]:
        """See `detour_takes_a_port`. Also returns what the server saw, and the last request to `to`."""
        first, *middle, last = (self._client.open_socket() for _ in range(DETOURS + 2))
        sent = await self._client.burst([(first, server), *product(middle, (server, to)), (last, server)])
        detours = [each for each in sent if each.to == to]
        for detour in detours:
            detour.send()  # if the only copy were lost before the NAT, it would seem to take no port
        mapped: list[Address] = []
        for each in sent:
            if each.to == server:
                if not (reply := await each.finish()) or not reply.mapped:
                    return None, mapped, detours[-1]
                mapped.append(reply.mapped)
        return detour_takes_a_port([each.port for each in mapped], delta), mapped, detours[-1]
