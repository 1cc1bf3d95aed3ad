"""Gathering votes on whether an address can be reached: from traffic, and by asking."""

from collections import deque
from collections.abc import Callable, Sequence

import trio

from overlay_agent.base.bugs import contained
from overlay_agent.base.signals import Signal
from overlay_agent.link.handshakes import Arrival
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.roles.dial_back import DialBacks, MayVote
from overlay_agent.roles.electorate import VoterDraw, counts_from
from peers.scope import voting_site
from peers.wire.overlay import SeenMember
from planner.address import Address
from planner.role import RolePolicy
from planner.role.audit import RECOVERY_SPANS, Audit, count_rechecks, is_enough
from planner.role.fitness import DialResult
from planner.role.supply import Testimony, sum_up
from planner.role.votes import Ballots, Vote

BATCH = 12
TRIAL_VOTERS = 3
# A member that does not try, for it may have gone, must not cost a spot check its turn.
SPOT_CHECK_TRIES = 2


class Polls:
    def __init__(
        self,
        uptime_s: Callable[[], int],
        peers: PeerTable,
        dial_backs: DialBacks,
        new_draw: Callable[[Address], VoterDraw],
        may_vote: MayVote,
        policy: RolePolicy,
    ) -> None:
        self._uptime_s = uptime_s
        self._dial_backs = dial_backs
        self._new_draw = new_draw
        self._may_vote = may_vote
        self._policy = policy
        self._ballots = Ballots(policy.window_s)
        self._draw: VoterDraw | None = None
        self._drawn_since_s = 0
        # Whether each of the latest spot checks arrived.
        self._checks: deque[bool] = deque(maxlen=max(RECOVERY_SPANS))
        self.address: Address | None = None
        self.last_audit: Audit | None = None
        # When a host that this node had never sent to last got through.
        self.stranger_at_s = 0
        # A voter that had not failed before has.
        self.doubt: Signal[[]] = Signal()
        peers.admitted.connect(self._on_handshake)

    def set_address(self, address: Address | None) -> None:
        """Votes hold for one address."""
        self.address, self._draw = address, None
        self._ballots.clear()
        self.start_afresh()

    def start_afresh(self) -> None:
        """What was measured in one role does not decide the next."""
        self.last_audit = None
        self._checks.clear()

    def votes(self) -> tuple[Vote, ...]:
        return self._ballots.votes(self._uptime_s())

    def rechecks(self) -> tuple[int, ...]:
        return count_rechecks(list(self._checks))

    def _cast(self, voter: bytes, source_ip: str, arrived: bool) -> None:
        vote = Vote(self._uptime_s(), voting_site(source_ip), arrived)
        if self.address and counts_from(source_ip, self.address) and self._ballots.cast(voter, vote):
            self.doubt.emit()

    def _on_handshake(self, peer: Peer, arrival: Arrival) -> None:
        """A sender's word that it failed is a claim: it can start an audit, and has no part in one."""
        hello = arrival.established.hello
        # Only attempts whose failure would have been reported too, or the rate would flatter.
        if (
            hello.attempt_from
            and self.address
            and hello.attempt_from.family is self.address.family
            and self._may_vote(peer.id, peer.record.certificate)
        ):
            if hello.direct_failed:
                self._cast(peer.id, hello.attempt_from.ip, False)
            elif arrival.way and arrival.unsolicited:
                self._cast(peer.id, arrival.way[1].ip, True)

    async def _ask(self, voters: Sequence[SeenMember], address: Address) -> dict[SeenMember, DialResult]:
        """The results of those who tried."""
        results: dict[SeenMember, DialResult] = {}

        async def ask(voter: SeenMember) -> None:
            result = await self._dial_backs.ask(voter, address)
            if result and address == self.address and counts_from(result.source_ip, address):
                results[voter] = result
                if result.arrived and result.from_stranger:
                    self.stranger_at_s = self._uptime_s()
                self._cast(voter.id, result.source_ip, result.arrived)

        async with trio.open_nursery() as nursery:
            for voter in voters:
                nursery.start_soon(contained, ask, voter)
        return results

    async def trial(self, address: Address) -> list[DialResult]:
        """A few attempts, to see whether a port is open at all."""
        return list((await self._ask(await self._new_draw(address).draw(TRIAL_VOTERS), address)).values())

    async def spot_check(self, address: Address) -> None:
        """One attempt. Draws are short, so that members who have just joined get their turn."""
        for _ in range(SPOT_CHECK_TRIES):
            now = self._uptime_s()
            lasts = now - self._drawn_since_s < self._policy.window_s
            members = self._draw
            if not (members and lasts and (voters := await members.draw(1))):
                members = self._draw = self._new_draw(address)
                self._drawn_since_s = now
                voters = await members.draw(1)
            results = await self._ask(voters, address)
            members.note(results)
            self._checks.extend(each.arrived for each in results.values())
            if results or not voters:
                return

    async def audit(self, address: Address, serving: bool) -> None:
        """Asks until the planner has enough. Only fresh votes count: what led to the audit would bias it."""
        members = self._new_draw(address)
        count = _AuditCount(members)
        while address == self.address:
            voters = [] if count.passes else await members.draw(BATCH, spread=2 * members.asked)
            if not (voters := voters or count.ask_again()):
                break
            count.add(await self._ask(voters, address))
            if is_enough(count.audit(self._uptime_s()), self._policy, serving):
                break
        if address == self.address:
            self.last_audit = count.audit(self._uptime_s())


class _AuditCount:
    """Once every member has been drawn, those who count are asked again in turn, so all weigh the same."""

    def __init__(self, members: VoterDraw) -> None:
        self._members = members
        self.passes = 0
        self._arrivals: dict[SeenMember, tuple[bool, ...]] = {}
        self._pass_before: dict[SeenMember, bool] = {}
        self._this_pass: dict[SeenMember, bool] = {}
        self._waiting: list[SeenMember] = []

    def ask_again(self) -> list[SeenMember]:
        if not self._waiting:
            self.passes += 1
            self._pass_before, self._this_pass = self._this_pass, {}
            self._waiting = self._members.counted() if self._pass_before else []
        voters, self._waiting = self._waiting[:BATCH], self._waiting[BATCH:]
        return voters

    def add(self, results: dict[SeenMember, DialResult]) -> None:
        if not self.passes:
            self._members.note(results)
        for voter, result in results.items():
            self._this_pass[voter] = result.arrived
            self._arrivals[voter] = (*self._arrivals.get(voter, ()), result.arrived)

    def audit(self, now_s: int) -> Audit:
        members = self._members
        voters = members.counted()
        same = (self._pass_before.get(each) is self._this_pass.get(each) is not None for each in voters)
        return sum_up(
            [Testimony(members.supplier(each.id), self._arrivals[each]) for each in voters],
            limited=members.limited,
            ended_s=now_s,
            census=members.census,
            repeated=bool(voters) and all(same),
        )
