"""Measures the binding lifetime in the background, once for each NAT that the node finds itself behind."""

from collections.abc import Awaitable, Callable
from itertools import count

import trio
from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.tasks import keep_running
from overlay_agent.nat.discovery.filtering import Inconclusive
from overlay_agent.nat.discovery.lifetime import LifetimeTest
from overlay_agent.nat.discovery.survey import NO_BINDING
from overlay_agent.netcheck.stun_client import Client
from peers.bounded import Backoff
from planner.address import Address
from planner.findings import with_finding, with_reason
from planner.lifetime import LifetimeSearch
from planner.profile import NatProfile, NatType

# Coarser at the start than the search of `check`, since nobody waits for it.
BACKGROUND_SEARCH = LifetimeSearch(shortest_s=7.5, longest_s=240, growth=2, precision=0.1, precision_s=1)
# Bindings are assumed to last about this long anyway, so a smaller lower bound is no news.
USEFUL_BOUND_S = 20.0
FIRST_RETRY_S, LAST_RETRY_S = 30.0, 3600.0
MEASURING = "it is being measured in the background"


class LifetimeWatch:
    def __init__(
        self,
        context: NodeContext,
        servers: Callable[[], Awaitable[list[Address]]],
        new_client: Callable[[Address], Client],
        counting: trio.Lock,
        *,
        measures: bool,
        on_survived: Callable[[float | None], None],
        on_end: Callable[[tuple[LifetimeSearch, Address] | None], None],
    ) -> None:
        """`counting` is held while a test reads the NAT's counter of ports.

        `on_survived` gets an idle time that bindings are known to survive, well before the lifetime is known.
        `on_end` gets what a search found and against whom, or None if it failed.
        """
        self._context, self._servers, self._new_client = context, servers, new_client
        self._counting, self._measures = counting, measures
        self._on_survived, self._on_end = on_survived, on_end
        self._done = False
        self._scope: trio.CancelScope | None = None
        self._seconds: float | None = None
        self._reason: str | None = None

    def forget(self) -> None:
        """The node is behind another NAT now."""
        if self._scope:
            self._scope.cancel()
        self._scope = self._seconds = self._reason = None
        self._done = False
        self._on_survived(None)

    def doubt(self) -> bool:
        """A binding was lost in spite of keep-alives. Says whether a finished search was given up for that.

        A search under way goes on, or bindings too short for the first keep-alives would never be timed.
        """
        if done := self._done:
            self.forget()
        return done

    def follow(self, profile: NatProfile) -> None:
        """Starts to measure, if this profile calls for it."""
        if profile.type is NatType.OPEN:
            if self._reason is not NO_BINDING:
                self.forget()
                self._reason = NO_BINDING
                self._on_survived(float("inf"))
        elif self._measures and profile.mapped and self._scope is None:
            scope = self._scope = trio.CancelScope()
            self._reason = MEASURING

            async def measure() -> None:
                with scope:
                    await keep_running(self._measure)

            self._context.tasks.start_soon(measure)

    def added_to(self, profile: NatProfile) -> NatProfile:
        if self._reason:
            return with_reason(evolve(profile, lifetime_s=None), "lifetime_s", self._reason)
        return with_finding(profile, "lifetime_s", self._seconds)

    async def _measure(self) -> None:
        retries = Backoff(FIRST_RETRY_S, LAST_RETRY_S, rng=self._context.host.rng)
        for attempt in count():
            if await self._try(attempt):
                self._done = True
                return
            await trio.sleep(retries.next_pause())

    async def _try(self, attempt: int) -> bool:
        if not (servers := await self._servers()):
            return False
        server = servers[attempt % len(servers)]

        def on_probe(search: LifetimeSearch) -> None:
            if search.expired_s is not None or search.survived_s >= USEFUL_BOUND_S:
                self._on_survived(search.survived_s)

        search = BACKGROUND_SEARCH
        try:
            with self._new_client(server) as client:
                test = LifetimeTest(client, server, search, refresh=False, counting=self._counting)
                try:
                    self._seconds, self._reason = await test.run(on_probe), None
                finally:
                    search = test.search
        except (Inconclusive, OSError) as error:
            self._reason = str(error)
            self._on_end(None)
            return not search.ladder()
        self._on_end((search, server))
        return True
