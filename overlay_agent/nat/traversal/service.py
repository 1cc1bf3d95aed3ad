"""Decides when a node punches, and with whom.

Traffic that goes through a relay starts an attempt, and so does the death of a path that was in use. The node
sends the peer what it knows of its NAT, with an offer to lead. If both offer at once, the planner's
`keeps_lead` settles it. A failed attempt is repeated after a back-off, but only while the two still talk. A
change in this node's NAT ends the back-off, and breaks off a round only if it would change the plan.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.signals import Coalescer, every
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import Carrier, Path
from overlay_agent.link.peer import TALK_MEMORY_S, Peer
from overlay_agent.link.requests import Respond
from overlay_agent.link.table import MAX_PEERS
from overlay_agent.nat.traversal.advertisement import essence, shared_families
from overlay_agent.nat.traversal.attempts import Attempts
from overlay_agent.nat.traversal.budget import PunchBudget
from overlay_agent.nat.traversal.context import PunchContext, SeenAt, SpareSockets
from overlay_agent.nat.traversal.journal import PunchJournal
from overlay_agent.nat.traversal.own_advertisement import OwnAdvertisement
from overlay_agent.nat.traversal.pair import FOLLOWING, PathReport, PeerPair, PunchState
from overlay_agent.nat.traversal.planning import changes_the_plan, plan_round
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.netcheck.service import NetCheck
from peers.bounded import TokenBucket, put_newest
from peers.refusal import RefusalCode
from peers.wire.codec import NodeId
from peers.wire.general import Refused
from peers.wire.traversal import GaveUp, NatAdvertisement, RoundFailed, Turn
from planner.address import Address, Family
from planner.traversal.attempts import keeps_lead, retry_delay
from planner.traversal.plan import Method, Side

# Longer than any back-off, and than any budget takes to refill.
PAIR_MEMORY_S = 900.0
MAX_ATTEMPTS = 128
MAX_FOLLOWED = 256
# A failed attempt is repeated unasked if there was traffic this recently; otherwise the next traffic does it.
_RECENT_TRAFFIC_S = 120.0
_ASK_TIMEOUT_S = 1.0
_RETEST_S = 30.0
# A NAT's changes come in a flurry: the mapped address, the record, each family's profile.
_SETTLE_S = 0.1


class Traversal:
    def __init__(
        self,
        node: NodeContext,
        settings: TraversalSettings,
        link: LinkLayer,
        netcheck: NetCheck,
        *,
        seen_at: SeenAt,
        mapping_lock: trio.Lock,
        retest: Callable[[str], object],
    ) -> None:
        host, requests = node.host, link.requests
        self._settings = settings
        self._clock = host.clock
        self._own_id = netcheck.own_record().id
        self._paths = link.paths
        self._requests = requests
        self._start_soon = node.tasks.start_soon
        self._test_nat = retest
        self._retests = TokenBucket(rate=1 / _RETEST_S, burst=1)
        self._budget = PunchBudget(host.clock, settings.packets_per_second, settings.mappings_per_minute)
        self._own = OwnAdvertisement(settings, link, netcheck)
        self._essence: list[object] = []
        self._with: dict[NodeId, Attempts] = {}
        self._leading = self._following = 0
        every(host.clock, PAIR_MEMORY_S, self._forget_the_departed)

        self.spare = SpareSockets(host, link.sockets, link.paths, settings.sockets)
        self._context = PunchContext(
            host=host, link=link, seen_at=seen_at, spare=self.spare, own=self._own, mapping_lock=mapping_lock
        )
        self._journal = PunchJournal(node.recorder)
        # To be called when the NAT profile, the mapped address or the advertised addresses may have changed.
        self.nat_changed = Coalescer(host.clock, _SETTLE_S, self._on_nat_changed)

        requests.serve_with_way(NatAdvertisement, self._on_advertisement)
        requests.serve(GaveUp, lambda peer, message: self._attempts_with(peer).on_gave_up(message))
        requests.serve_later(Turn, self._on_turn)
        requests.serve_later(RoundFailed, self._on_turn)
        link.peers.talks_relayed.connect(self._on_relayed_traffic)
        link.peers.restarted.connect(self._on_peer_ended)
        link.peers.gone.connect(self._on_peer_ended)
        link.paths.heard.connect(self._on_heard)
        link.paths.proved.connect(self._on_path_proved)
        link.paths.changed.connect(self._on_path_changed)

    async def report(self, peer: Peer) -> PathReport:
        """What `ping` shows. A path that opened by itself is explained by asking the peer for its NAT."""
        attempts = self._attempts_with(peer)
        pair = attempts.pair
        if pair.unexplained and pair.may_ask(self._clock.now()):
            ours = self._own.now()
            with suppress(OverlayError):
                theirs = await self._requests.ask(peer, ours, NatAdvertisement, _ASK_TIMEOUT_S)
                if peer.on_udp and pair.unexplained:
                    attempts.explain_path(ours, theirs)
                elif pair.report is None:
                    family = next(iter(shared_families(ours, theirs)), Family.IPV4)
                    first = plan_round(Side.SENDER, ours, theirs, family)
                    return PathReport(first.pair_class, first.plan.method, first.conclusion)
        if peer.on_udp and pair.unexplained:
            return PathReport(
                None, Method.DIRECT, "A direct packet got through.", pair.seconds_to_direct or 0.0
            )
        return pair.report or PathReport(None, Method.RELAY, "The peer has not yet said what its NAT is.")

    def why_hopeless(self, peer_id: NodeId) -> str | None:
        """The planner's reason, if the latest attempt ended because no method applies."""
        report = attempts.pair.report if (attempts := self._with.get(peer_id)) else None
        return report.reason if report and report.obstacle else None

    async def wait_for_path(self, peer: Peer, timeout: float) -> None:
        """Returns when a direct path opens, or when the time is up."""
        if peer.path and peer.on_udp:
            # The other end is a round trip from having its own.
            await trio.sleep(min(timeout, peer.path.rtt if peer.linked else timeout))
            return
        with trio.move_on_after(timeout) as waiting:

            def on_proved(proved: Peer, path: Path) -> None:
                if proved is peer and not path.tcp:
                    waiting.cancel()

            self._paths.proved.connect(on_proved)
            try:
                await trio.sleep_forever()
            finally:
                self._paths.proved.disconnect(on_proved)

    def _attempts_with(self, peer: Peer) -> Attempts:
        attempts = self._with.get(peer.id)
        if attempts is None:
            limits = self._settings.peer_packets_per_second, self._settings.peer_mappings_per_minute
            pair = PeerPair(peer, PunchBudget(self._clock, *limits, self._budget))
            attempts = Attempts(pair, self._context, self._journal, self._retest)
        attempts.pair.use(peer, self._clock.now())
        put_newest(self._with, peer.id, attempts, MAX_PEERS)
        return attempts

    def _forget_the_departed(self) -> None:
        since = self._clock.now() - PAIR_MEMORY_S
        for peer_id, attempts in list(self._with.items()):
            pair = attempts.pair
            if pair.peer.closed and pair.used_at < since and not pair.attempting:
                del self._with[peer_id]

    def _on_relayed_traffic(self, peer: Peer) -> None:
        attempts = self._attempts_with(peer)
        attempts.pair.want(self._clock.now())
        self._start(attempts)

    def _start(self, attempts: Attempts) -> None:
        pair = attempts.pair
        if pair.peer.closed or pair.peer.on_udp:
            return
        now = self._clock.now()
        pair.note_relayed(now)
        if self._leading < MAX_ATTEMPTS and (scope := pair.offer(now)):
            self._leading += 1
            self._start_soon(partial(self._attempt, attempts, scope))

    async def _attempt(self, attempts: Attempts, scope: trio.CancelScope) -> None:
        pair, wait_s = attempts.pair, None
        try:
            with scope:
                await trio.lowlevel.checkpoint_if_cancelled()
                self._essence = self._essence or essence(self._own.now())
                wait_s = await attempts.offer_to_lead()
        finally:
            self._leading -= 1
            if not scope.cancel_called:
                # It raised. The pair must not stay in an attempt that nothing runs.
                wait_s = retry_delay((), pair.failed_attempts, None)
                pair.give_up(self._clock.now() + wait_s)
            if not pair.peer.on_udp:
                # A timer may fire a rounding error before the back-off ends.
                wait_s = (wait_s or pair.peer.round_trip.allow(FOLLOWING)) + _SETTLE_S
                self._clock.call_later(wait_s, partial(self._retry, attempts))

    def _retry(self, attempts: Attempts) -> None:
        if attempts.pair.quiet_s(self._clock.now()) < _RECENT_TRAFFIC_S:
            self._start(attempts)

    def _on_advertisement(
        self, peer: Peer, theirs: NatAdvertisement, came_direct: bool
    ) -> NatAdvertisement | Refused:
        if not theirs.leads:
            return self._own.now()
        attempts = self._attempts_with(peer)
        pair, now = attempts.pair, self._clock.now()
        stale = pair.state is PunchState.LEADING and bool(
            pair.theirs and essence(pair.theirs) != essence(theirs)
        )
        if pair.attempting and keeps_lead(self._own_id, peer.id, plan_is_stale=stale, has_path=peer.on_udp):
            return self._own.now(leads=True)
        if not pair.openings.take(now):
            return Refused("it has been asked too often", RefusalCode.BUSY)
        ours = self._own.now()
        attempts.driver.stop()
        pair.want(now)
        pair.follow(now)
        attempts.exchanged(ours, theirs)
        if peer.path and peer.on_udp:
            # The peer has no path. Either ours is dead, or this probe gives it one.
            self._paths.check(peer, peer.path)
        if not (peer.on_udp and came_direct):
            pair.note_relayed(now)
        return ours

    def _retest(self, reason: str) -> None:
        if self._retests.take(self._clock.now()):
            self._test_nat(reason)

    def _on_turn(self, peer: Peer, message: Turn | RoundFailed, respond: Respond) -> None:
        attempts, has_room = self._attempts_with(peer), self._following < MAX_FOLLOWED
        if not (isinstance(message, Turn) and message.plan):
            attempts.driver.go_on(message, respond)
        elif job := attempts.on_first_turn(message, message.plan, respond, has_room=has_room):
            self._following += 1
            self._start_soon(partial(self._follow, job))

    async def _follow(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        finally:
            self._following -= 1

    def _on_heard(self, peer: Peer, carrier: Carrier, source: Address) -> None:
        if attempts := self._with.get(peer.id):
            attempts.driver.heard(carrier, source)

    def _on_path_proved(self, peer: Peer, path: Path) -> None:
        attempts = self._with.get(peer.id)
        if attempts and attempts.pair.relayed_since is not None and not path.tcp:
            attempts.on_path(path.remote.family)

    def _on_path_changed(self, peer: Peer, before: Path | None) -> None:
        if before is None or before.tcp or peer.on_udp or peer.closed:
            return
        talking = self._clock.now() - peer.talked_at < TALK_MEMORY_S
        if talking or peer.id in self._with:
            attempts = self._attempts_with(peer)
            attempts.pair.path_died(self._clock.now())
            if talking:
                self._start(attempts)

    def _on_nat_changed(self) -> None:
        ours = self._own.now()
        before, self._essence = self._essence, essence(ours)
        if before == self._essence:
            return
        for attempts in list(self._with.values()):
            pair = attempts.pair
            wanted = pair.quiet_s(self._clock.now()) < TALK_MEMORY_S and not pair.peer.on_udp
            if wanted and self._is_outdated(pair, ours):
                attempts.driver.stop()
                pair.reset()
                self._start(attempts)

    def _is_outdated(self, pair: PeerPair, ours: NatAdvertisement) -> bool:
        if pair.ours is None or pair.theirs is None or pair.state is PunchState.OFFERING:
            return True
        if pair.state in (PunchState.LEADING, PunchState.FOLLOWING):
            # Discovery tells what it finds bit by bit, and most of it is no reason to break off a round.
            return changes_the_plan(pair.ours, ours, pair.theirs)
        return essence(pair.ours) != self._essence

    def _on_peer_ended(self, peer: Peer) -> None:
        if attempts := self._with.get(peer.id):
            attempts.driver.stop()
            attempts.pair.peer_ended()
