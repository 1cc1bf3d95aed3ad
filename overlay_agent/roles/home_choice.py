"""Now and then, a client whose home serves it poorly measures other supernodes, and moves to a better one."""

from functools import partial

from overlay_agent.base.context import NodeContext
from overlay_agent.base.host import Timer
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import awaited
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.roles.serving import Serving
from peers.contact_book import ContactBook
from planner.score import Quality, could_be_bettered, is_better_home, score

# The pause doubles after each look that changes nothing.
FIRST_PAUSE_S, MAX_PAUSE_S = 120.0, 1800.0
# After a home has said that it is busy.
HURRIED_PAUSE_S = 15.0
# Each costs a handshake, and a burst of probes only if its round trip is promising.
TRIED_IN_A_LOOK = 2


class HomeChoice:
    def __init__(
        self, context: NodeContext, overlay: OverlayLayer, book: ContactBook, serving: Serving
    ) -> None:
        self._host = context.host
        self._tasks = context.tasks
        self._overlay = overlay
        self._book = book
        self._serving = serving
        self._pause = FIRST_PAUSE_S
        self._timer: Timer | None = None
        self._hurried_at = -MAX_PAUSE_S
        self._wait()

    def on_busy(self, supernode: Peer) -> None:
        now = self._host.clock.now()
        if self._timer and supernode in list(self._overlay.homes) and now - self._hurried_at > MAX_PAUSE_S:
            self._timer.cancel()
            self._hurried_at, self._pause = now, HURRIED_PAUSE_S
            self._wait()

    def _wait(self) -> None:
        self._timer = self._host.clock.call_later(self._pause * self._host.rng.uniform(1, 1.5), self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._tasks.start_soon(self._look)

    async def _look(self) -> None:
        self._pause = min(2 * self._pause, MAX_PAUSE_S)
        try:
            seen = [(home, each) for home in self._overlay.homes if (each := self._glance(home))]
            worst = max(seen, key=lambda pair: score(pair[1]), default=None)
            others = [each for peer in self._overlay.supernodes if (each := self._glance(peer))]
            hopeful = self._pause == MAX_PAUSE_S
            if worst and could_be_bettered(worst[1], others, hopeful) and await self._replace(*worst):
                self._pause = FIRST_PAUSE_S
        finally:
            self._wait()

    def _glance(self, supernode: Peer) -> Quality | None:
        """What the link's own probes have shown, which costs no packet."""
        if (path := supernode.path) is None or (least := path.round_trip.least) is None:
            return None
        return Quality(rtt_s=least, loss=path.loss, busy=supernode.is_busy(self._host.clock.now()))

    async def _replace(self, home: Peer, glance: Quality) -> bool:
        dialer, homes = self._overlay.dialer, [each.id for each in self._overlay.homes]
        known = self._book.ready(self._host.clock.now())
        others = [each for each in known if each.id not in homes and dialer.can_try(each)]
        for contact in self._host.rng.sample(others, min(TRIED_IN_A_LOOK, len(others))):
            peer = await awaited(partial(dialer.link, contact))
            # A home is also an observer of the NAT, which it cannot be over TCP.
            if peer is None or not peer.record.supernode or (home.on_udp and not peer.on_udp):
                continue
            if (first := self._glance(peer)) and is_better_home(first, glance):
                present, other = await self._serving.measure(home), await self._serving.measure(peer)
                if present and other and not other.crowded and is_better_home(other.quality, present.quality):
                    return await self._overlay.homes.swap(home, peer, present.quality, other.quality)
        return False
