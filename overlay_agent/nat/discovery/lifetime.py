"""Carries out the search for the binding lifetime (RFC 5780 §4.6, and draft -00 §4.5 for old servers)."""

from collections.abc import Callable
from enum import Enum
from typing import Any

import trio
from attrs import frozen

from overlay_agent.nat.discovery.filtering import TOO_LOSSY, Inconclusive
from overlay_agent.netcheck.stun_client import Client, ProbeSocket, wait_for_lock
from peers.stun import ErrorCode
from planner.address import Address
from planner.lifetime import LifetimeSearch

# A live binding taken for dead only makes keep-alives more frequent, so less certainty will do.
DOUBT = 1e-4
CONTROL_TRIES = 6
MAX_ROUNDS, MAX_RESTARTS = 4, 1
CACHE_MARGIN_S = 60
# A timer that is this late means that the machine slept or stalled, and the age is not what we planned.
LATE_S = 5.0


class _Forgotten(Inconclusive):
    """The server no longer has the binding in its cache, and says so with 430."""


class Redirect(Enum):
    """The ways to have a reply sent to another socket of ours, newest first. Each is a field of Message."""

    RESPONSE_PORT = "response_port"
    XOR_RESPONSE_ADDRESS = "xor_response_address"
    RESPONSE_ADDRESS = "response_address"


@frozen
class _Binding:
    socket: ProbeSocket
    mapped: Address
    # When its last packet passed, by the clock that stands still in a suspend and by the one that does not.
    since: float
    since_wall: float


class LifetimeTest:
    def __init__(
        self,
        client: Client,
        server: Address,
        search: LifetimeSearch,
        *,
        refresh: bool,
        counting: trio.Lock | None = None,
    ) -> None:
        """`refresh` also finds whether inbound packets keep a binding alive.

        No binding is opened while `counting` is held, by a test that is reading the NAT's counter of ports.
        """
        self._counting = counting
        self._client = client
        self._server = server
        self._clock = client.host.clock
        self._asker = client.open_socket()
        self._redirect = Redirect.RESPONSE_PORT
        self._test_refresh = refresh
        self._public_ip = ""
        self.search = search
        self.inbound_refreshes: bool | None = None

    async def run(self, on_probe: Callable[[LifetimeSearch], None]) -> float:
        """Raises Inconclusive."""
        await self._choose_redirect()
        restarts = 0
        for _ in range(MAX_ROUNDS):
            if not (ages := self.search.ladder()):
                break
            try:
                await self._climb(ages, on_probe)
            except _Forgotten:
                # Draft -00 §5.2: begin again, with new bindings.
                if (restarts := restarts + 1) > MAX_RESTARTS:
                    raise
        search = self.search
        if search.lifetime_s is not None:
            return search.lifetime_s
        if search.expired_s is None:
            raise Inconclusive(f"an idle binding outlived the longest wait, {search.survived_s:.0f} s")
        raise Inconclusive(f"an idle binding was gone within {search.expired_s:.1f} s")

    async def _choose_redirect(self) -> None:
        client = self._client
        for self._redirect in Redirect:
            if self._redirect is not Redirect.RESPONSE_PORT and client.credentials:
                client.sign_from_now(self._server, client.credentials)
            if await self._redirect_works():
                return
        raise Inconclusive(
            f"{self._server} will not send a reply to another port of ours "
            "(it lacks RESPONSE-PORT, wants credentials, or sees us at several addresses)"
        )

    async def _redirect_works(self) -> bool:
        binding = await self._bind()
        try:
            return await self._probe(binding, CONTROL_TRIES)
        except Inconclusive:
            return False
        finally:
            binding.socket.close()

    async def _climb(self, ages: tuple[float, ...], on_probe: Callable[[LifetimeSearch], None]) -> None:
        # The oldest binding of all. It is probed at every rung, so inbound packets are all that it gets.
        fed = await self._bind() if self._test_refresh and self.search.expired_s is None else None
        rungs = [(age, await self._bind()) for age in ages]
        try:
            for planned, binding in rungs:
                await self._pause_until(binding.since + planned)
                age = self._clock.now() - binding.since
                if self._clock.wall() - binding.since_wall > planned + LATE_S:
                    raise Inconclusive("the machine slept or stalled during the test")
                alive = await self._probe(binding, self._tries())
                if fed:
                    fed_alive = await self._probe(fed, self._tries())
                    if not alive and self.search.survived_s:
                        self.inbound_refreshes = fed_alive
                if not alive and not await self._redirect_works():
                    raise Inconclusive(f"{self._server} stopped answering during the test")
                self.search = self.search.after(age, alive=alive)
                on_probe(self.search)
                if not alive:
                    return
        finally:
            for _, binding in rungs:
                binding.socket.close()

    async def _pause_until(self, time: float) -> None:
        """A node's search takes minutes, and need not hold its finished transactions all that while."""
        if time - self._clock.now() > LATE_S:
            self._client.settle()
        await trio.sleep_until(time)

    async def _bind(self) -> _Binding:
        await wait_for_lock(self._counting)
        socket = self._client.open_socket()
        fields: dict[str, Any] = {}
        if self._redirect is not Redirect.RESPONSE_PORT:
            fields["cache_timeout"] = int(self.search.longest_s) + CACHE_MARGIN_S
        reply = (await self._client.ask(socket, self._server, **fields)).reply
        if not reply or not reply.mapped:
            raise Inconclusive(f"{self._server} {reply.complaint if reply else 'stopped answering'}")
        self._public_ip = self._public_ip or reply.mapped.ip
        if reply.mapped.ip != self._public_ip:
            # A reply can be redirected only to another port of the address that asks.
            raise Inconclusive("the NAT used more than one public address during the test")
        return _Binding(socket, reply.mapped, self._clock.now(), self._clock.wall())

    async def _probe(self, binding: _Binding, tries: int) -> bool:
        target = binding.mapped.port if self._redirect is Redirect.RESPONSE_PORT else binding.mapped
        fields: dict[str, Any] = {self._redirect.value: target}
        probe = await self._client.ask(self._asker, self._server, tries, brisk=True, **fields)
        if probe.reply and not probe.reply.mapped:
            stale = probe.reply.message.error_code == ErrorCode.STALE_CREDENTIALS
            raise (_Forgotten if stale else Inconclusive)(f"{self._server} {probe.reply.complaint}")
        # It may come to another socket, which the NAT has given the expired port.
        return probe.reply is not None and probe.reply.local == binding.socket.local

    def _tries(self) -> int:
        tries = self._client.tries_for_silence(DOUBT)
        if tries is None:
            raise Inconclusive(TOO_LOSSY)
        return tries
