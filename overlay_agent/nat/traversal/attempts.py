"""A node's attempts at a direct path to one peer: who leads, what is logged, and when to try again.

`driver.py` runs the rounds. This module keeps the pair's state in step with them, and holds a peer that leads
to this node's own limits.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from attrs import evolve

from overlay_agent.base.errors import OverlayError
from overlay_agent.link.requests import Respond
from overlay_agent.nat.traversal.advertisement import shared_families, steps_of
from overlay_agent.nat.traversal.context import PunchContext, signalling_finding
from overlay_agent.nat.traversal.driver import Driver, Ending, Onlooker
from overlay_agent.nat.traversal.journal import PunchJournal
from overlay_agent.nat.traversal.pair import PeerPair, PunchState
from overlay_agent.nat.traversal.planning import PunchRound, plan_followed, plan_given_up, plan_round
from overlay_agent.nat.traversal.punch import ProbeSender, Spent
from peers.refusal import RefusalCode
from peers.round_trip import Deadline
from peers.wire.general import Refused
from peers.wire.traversal import GaveUp, NatAdvertisement, RoundPlan, Turn, TurnDone
from planner.address import Family
from planner.traversal.attempts import may_follow, plan_in_hindsight, retry_delay
from planner.traversal.plan import Finding, Method, Obstacle, Side

# Long enough for the relay to heal after the fault that killed the path.
_EXCHANGE_TIMEOUT_S = 10.0
_LONGEST_ROUND = Deadline(60.0, 30)
# A pair that has no other path sends a second copy, in case the first is lost.
_PRIVATE_GAPS_S = (0.0, 1.0)


class Attempts(Onlooker):
    def __init__(
        self, pair: PeerPair, context: PunchContext, journal: PunchJournal, retest: Callable[[str], object]
    ) -> None:
        self.pair = pair
        self._context = context
        self._journal = journal
        self._retest = retest
        self._end = context.end_towards(pair)
        self.driver = Driver(self._end, self)

    def planned(self, now: PunchRound) -> None:
        self._journal.planned(self.pair, now)

    def failed(self, now: PunchRound, spent: Spent, finding: Finding) -> None:
        self._journal.failed(self.pair, now, spent, finding)

    def awaits_leader(self, until: float | None = None) -> None:
        self.pair.await_turn(self._context.host.clock.now(), until)

    async def offer_to_lead(self) -> float | None:
        """Offers to lead, and does if the peer agrees. Returns the back-off, if it was ours and failed."""
        clock, ours = self._context.host.clock, self._context.own.now(leads=True)
        began = clock.now()
        try:
            theirs = await self._context.link.requests.ask(
                self.pair.peer, ours, NatAdvertisement, _EXCHANGE_TIMEOUT_S, prompt=True
            )
        except OverlayError as error:
            if self.pair.peer.on_udp:
                self.pair.overtaken()
                return None
            retry_s = retry_delay((), self.pair.failed_attempts, None)
            self._journal.unanswered(self.pair, signalling_finding(error), retry_s)
            self.pair.give_up(clock.now() + retry_s)
            return retry_s
        if self.pair.peer.on_udp:
            if self.pair.unexplained:
                self.explain_path(ours, theirs)
            self.pair.overtaken()
        elif theirs.leads:
            self.pair.follow(clock.now())
        else:
            self.pair.lead()
            self.exchanged(ours, theirs)
            # An exchange that had to be repeated took longer than a trip.
            round_trip = self.pair.peer.round_trip
            trip_s = min(clock.now() - began, round_trip.smoothed or round_trip.timeout)
            lost = [self.pair.lost_path] if self.pair.lost_path else []
            failures = {family: list(lost) for family in shared_families(ours, theirs) or [Family.IPV4]}
            return self._give_up(await self.driver.lead(ours, theirs, failures, trip_s))
        return None

    def exchanged(self, ours: NatAdvertisement, theirs: NatAdvertisement) -> None:
        self.pair.exchanged(ours, theirs)
        if self.pair.lost_path:
            # The peer lives, so a NAT did it.
            self._retest("a direct path died")

    def _give_up(self, ending: Ending) -> float:
        retry_s = retry_delay(ending.failures, self.pair.failed_attempts, ending.last.plan.obstacle)
        tried = any(each.finding is not Finding.PATH_DIED for each in ending.failures)
        if tried and not ending.cut_short_by and ending.last.plan.obstacle is not Obstacle.RANDOM_PORTS:
            self._retest("a punch failed that should have worked")
        self._journal.gave_up(self.pair, ending.last, ending.cut_short_by, retry_s)
        self._context.link.requests.tell(self.pair.peer, ending.message(retry_s))
        self._try_private_addresses()
        self.pair.give_up(self._context.host.clock.now() + retry_s)
        return retry_s

    def on_first_turn(
        self, turn: Turn, plan: RoundPlan, respond: Respond, *, has_room: bool
    ) -> Callable[[], Awaitable[None]] | None:
        """Returns the job that follows the round, unless the turn could be answered at once."""
        pair = self.pair
        ours, theirs = pair.ours, pair.theirs
        if ours is None or theirs is None or turn.family not in shared_families(ours, theirs):
            respond(Refused("the two have not exchanged addresses of that family", RefusalCode.UNABLE))
        elif not may_follow(ours.max_method, plan.method, steps_of(plan)):
            respond(Refused("its settings turn that method off", RefusalCode.NOT_ALLOWED))
        elif pair.state is PunchState.LEADING:
            # The peer has yielded since it sent this.
            respond(TurnDone())
        elif not has_room or not pair.openings.take(self._context.host.clock.now()):
            respond(TurnDone(finding=Finding.OVER_BUDGET))
        else:
            now = plan_followed(ours, theirs, turn.family, plan)
            if pair.relayed_since is not None:
                patience_s = pair.peer.round_trip.allow(_LONGEST_ROUND)
                return partial(self._follow, self.driver.follow(now, turn, respond, patience_s))
            # The leader's first packets were quicker than the relay, so the path is open already.
            if pair.report is None or pair.report.seconds_to_direct is None:
                self._log_as_opened(now)
            respond(TurnDone())
        return None

    async def _follow(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        finally:
            if self.pair.state is PunchState.FOLLOWING:
                self.awaits_leader()

    def on_gave_up(self, message: GaveUp) -> None:
        now = self._context.host.clock.now()
        if self.pair.ours is None or self.pair.theirs is None or not self.pair.openings.take(now):
            return
        if not self.pair.peer_gave_up(now + message.retry_s):
            return
        self.driver.stop()
        if self.pair.peer.on_udp:
            return
        last, finding = plan_given_up(self.pair.ours, self.pair.theirs, message)
        if last.plan.method is Method.RELAY:
            self._journal.planned(self.pair, last)
        self._journal.gave_up(self.pair, last, finding, message.retry_s)
        self._try_private_addresses()

    def on_path(self, family: Family) -> None:
        """Credits the round that opened it, and stops all."""
        self.pair.path_opened(self._context.host.clock.now())
        if under_way := self.driver.under_way(family):
            self._journal.opened(self.pair, *under_way)
        self.driver.stop()
        self._try_private_addresses()

    def explain_path(self, ours: NatAdvertisement, theirs: NatAdvertisement) -> None:
        """Logs a path that needed no round of ours."""
        if self.pair.peer.path is None:
            return
        now = plan_round(Side.SENDER, ours, theirs, self.pair.peer.path.remote.family)
        self._log_as_opened(evolve(now, plan=plan_in_hindsight(now.plan), number=0))

    def _log_as_opened(self, now: PunchRound) -> None:
        self._journal.planned(self.pair, now)
        self._journal.opened(self.pair, now, Spent())

    def _try_private_addresses(self) -> None:
        """Whatever their public addresses, the two may share a LAN or a VPN.

        This waits until the punch is over, since any path ends an attempt, however slow it is. The link layer
        then keeps the path that measures best.
        """
        ours, theirs = self.pair.ours, self.pair.theirs
        if not (ours and theirs) or Method.RELAY in (ours.max_method, theirs.max_method):
            return
        sockets, paths = self._context.link.sockets, self.pair.peer.paths.values()
        known = [each.ip for each in (*sockets.local_addresses(), *(path.remote for path in paths))]
        flows = [
            (socket, address)
            for address in self.pair.peer.record.private
            if address.ip not in known
            and sockets.may_be_near(address)
            and (socket := sockets.towards(address))
        ]
        if flows:
            gaps = _PRIVATE_GAPS_S[:1] if self.pair.peer.on_udp else _PRIVATE_GAPS_S
            ProbeSender(self._end).repeat(flows, gaps)
