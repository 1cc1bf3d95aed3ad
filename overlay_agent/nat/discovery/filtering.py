"""The filtering test (RFC 5780 §4.4). A reply proves itself; silence must be proved to be a filter."""

import trio

from overlay_agent.nat.discovery.mapping import MappingTest
from overlay_agent.nat.discovery.servers import Server
from overlay_agent.netcheck.stun_client import Client, Transaction
from peers.stun import Change
from planner.address import Address
from planner.classification import PORT_IS_IGNORED, filtering_from
from planner.findings import narrow_filtering
from planner.profile import Dependence, NatProfile
from planner.silence import MAX_TRIES

# Between copies of a request or a knock, so that one full queue does not take them all.
COPY_SPACING_S = 0.02
# The loss on a mute partner's line cannot be measured, so it must knock in vain at least this often.
MUTE_PARTNER_TRIES, OPENING_COPIES = 12, 3
TOO_LOSSY = "so many packets were lost that silence proves nothing"


class Inconclusive(Exception):
    """The test cannot give a verdict. The message is the reason."""


class FilterTest:
    """Runs on the socket that greeted the server, and so has sent to that one endpoint alone."""

    def __init__(self, client: Client, server: Server, greeting: Transaction, mapped: Address) -> None:
        self._client = client
        self._server = server
        self._greeting = greeting
        self._mapped = mapped
        self._probes: dict[Change, Transaction] = {}
        self._refused = Change.NONE
        self.tries = 0

    async def listen(self, at_least: int = 0) -> None:
        """Asks for replies from elsewhere, as often as the loss seen so far demands."""
        while self._can_ask():
            missing = max(at_least, self._client.tries_for_silence() or MAX_TRIES) - self.tries
            if missing <= 0:
                return
            self.tries += missing
            await (self._knock(missing) if self._server.pair else self._request_changes(missing))

    async def verdict(self, mapping: MappingTest) -> Dependence:
        """Raises Inconclusive."""
        server = self._server
        if not server.pair and not server.other_both:
            raise Inconclusive(f"{server} {server.lacks}")
        await self.listen()
        if not self._other_ip_arrived:
            self._check_replies()
            mute = mapping.answered.keys().isdisjoint((server.other_ip, server.other_both))
            if mute and server.partner_seen and self._other_port_arrived:
                return await self._verdict_by_opening(server.partner_seen)
            await self._prove_silence(mapping)
            await self.listen()  # the proofs may have met more loss
            self._check_replies()
        if not self._other_ip_arrived and self._client.tries_for_silence() is None:
            raise Inconclusive(TOO_LOSSY)
        if self._other_port_arrived and not self._other_ip_arrived:
            self._witness_of_other_ip(mapping)
        return filtering_from(
            other_ip_arrived=self._other_ip_arrived, other_port_arrived=self._other_port_arrived
        )

    def narrow(self, profile: NatProfile) -> NatProfile:
        """Adds what a test with no verdict has shown all the same."""
        paired = self._server.pair is not None and self.tries > 0
        if not self._other_port_arrived:
            silent = paired and Change.PORT not in self._refused
            return narrow_filtering(profile, likely=Dependence.ADDRESS_AND_PORT) if silent else profile
        silent = paired and not self._server.lacks and not self._refused
        return narrow_filtering(
            profile, PORT_IS_IGNORED, Dependence.ADDRESS if silent else Dependence.UNKNOWN
        )

    @property
    def sources(self) -> list[Address]:
        return [source for probe in self._probes.values() for source in probe.sources]

    @property
    def _other_ip_arrived(self) -> bool:
        # Our own address is no stranger: what comes from there has not crossed the filter.
        known = (self._server.primary.ip, self._mapped.ip, self._client.local_ip)
        return any(source.ip not in known or self._is_alternate(source) for source in self.sources)

    def _is_alternate(self, source: Address) -> bool:
        return not self._server.pair and source == self._server.other_both

    @property
    def _other_port_arrived(self) -> bool:
        primary = self._server.primary
        return any(source.ip == primary.ip and source != primary for source in self.sources)

    def _can_ask(self) -> bool:
        able = self._server.pair or self._server.other_both
        refused = self._refused or self._server.primary in self.sources
        return bool(able) and not refused and not self._other_ip_arrived

    async def _request_changes(self, copies: int) -> None:
        client, server = self._client, self._server
        if not self._probes:
            for change in (Change.BOTH, Change.PORT) if server.other_port else (Change.BOTH,):
                socket = self._greeting.socket
                self._probes[change] = await client.begin(socket, server.primary, change_request=change)
        timeout = client.timeout_for(server.primary.ip)
        for _ in range(copies):
            for probe in self._probes.values():
                if not probe.reply:
                    probe.send()
            await self._wait(max(COPY_SPACING_S, timeout / 4))
            if not self._can_ask():
                return
        await self._wait(timeout)

    async def _knock(self, copies: int) -> None:
        client, server = self._client, self._server
        assert server.pair
        if not self._probes:
            self._probes[Change.BOTH] = client.prepare(self._greeting.socket, server.primary)
        origins = Change.NONE if self._other_port_arrived else Change.PORT
        origins |= Change.NONE if server.lacks else Change.IP
        sent = origins and await server.pair.knock(
            self._mapped, self._probes[Change.BOTH].id, copies, origins
        )
        self._refused |= origins & ~sent
        if sent:
            await self._wait(copies * COPY_SPACING_S + client.timeout_for(server.primary.ip))

    async def _wait(self, seconds: float) -> None:
        deadline = trio.current_time() + seconds
        probe = self._probes[Change.BOTH]
        while not self._other_ip_arrived and (left := deadline - trio.current_time()) > 1e-6:
            await probe.wait(left)

    def _check_replies(self) -> None:
        server = self._server
        if self._other_ip_arrived:
            return
        if self._refused:
            raise Inconclusive(f"{server} or its partner did not send the replies that we asked for")
        for change, probe in self._probes.items():
            if probe.reply and not probe.reply.mapped:
                raise Inconclusive(f"{server} lacks CHANGE-REQUEST: it {probe.reply.complaint}")
            if server.primary in probe.sources or (probe.reply and change is Change.BOTH and not server.pair):
                raise Inconclusive(f"{server} ignores CHANGE-REQUEST, and answers from its first address")

    async def _verdict_by_opening(self, partner: Address) -> Dependence:
        """Knocks that arrive only once the socket has sent to the partner show a filter by address."""
        client, server, socket = self._client, self._server, self._greeting.socket
        assert server.pair
        await self.listen(at_least=MUTE_PARTNER_TRIES)
        self._check_replies()
        if self._other_ip_arrived:
            return Dependence.INDEPENDENT
        if client.tries_for_silence() is None:
            raise Inconclusive(TOO_LOSSY)
        opening = await client.begin(socket, partner)
        for _ in range(OPENING_COPIES):
            opening.send()
        control = client.prepare(socket, server.primary)
        if await server.pair.knock(self._mapped, control.id, OPENING_COPIES, Change.IP) and not control.reply:
            await control.wait(OPENING_COPIES * COPY_SPACING_S + client.timeout_for(server.primary.ip))
        if self._other_ip_arrived:
            raise Inconclusive(f"a knock from the partner of {server} came too late to show anything")
        if all(source.ip != partner.ip for source in control.sources):
            raise Inconclusive(f"the partner of {server} was never heard, so its silence proves nothing")
        return Dependence.ADDRESS

    def _witness_of_other_ip(self, mapping: MappingTest) -> Transaction:
        server = self._server
        for endpoint in (server.other_both, server.other_ip) if server.pair else (server.other_both,):
            if endpoint in mapping.answered:
                return mapping.answered[endpoint]
        if server.lacks:
            raise Inconclusive(f"another port gets through, but {server} {server.lacks}")
        raise Inconclusive(f"the second address of {server} does not answer, so its silence proves nothing")

    async def _prove_silence(self, mapping: MappingTest) -> None:
        """Shows that the origin that we did not hear can be heard, and that nothing died meanwhile."""
        server = self._server
        if self._other_port_arrived:
            witness, change = self._witness_of_other_ip(mapping), Change.BOTH
        elif server.other_port in mapping.answered:
            witness, change = mapping.answered[server.other_port], Change.PORT
        elif server.pair and not server.lacks:
            # A second port may be closed to us and yet send, as the peer says that it did.
            witness, change = self._witness_of_other_ip(mapping), Change.BOTH
        else:
            raise Inconclusive(f"no second port of {server} answers, so its silence proves nothing")
        if not server.pair:
            await self._prove_changes_are_sent(mapping, witness, change)
        for control in (witness, self._greeting):
            before = control.reply
            after = await control.run()
            if not after:
                control.reply = before
                raise Inconclusive(f"{control.to} stopped answering during the test")
            if before and after.mapped != before.mapped:
                raise Inconclusive("our mapped address changed during the test")

    async def _prove_changes_are_sent(
        self, mapping: MappingTest, witness: Transaction, change: Change
    ) -> None:
        server = self._server
        first = mapping.answered.get(server.primary)
        if not (first and first.reply and witness.reply and first.reply.mapped == witness.reply.mapped):
            # A symmetric NAT has opened another mapping for that origin. The attribute can still be tried.
            change = Change.NONE
        reply = (await self._client.ask(witness.socket, server.primary, change_request=change)).reply
        if not reply or not reply.mapped or (change and reply.source != witness.to):
            raise Inconclusive(f"{server} does not answer CHANGE-REQUEST even where the filter is open")
