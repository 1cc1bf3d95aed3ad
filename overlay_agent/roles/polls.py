"""Gathering votes on whether an address can be reached: from traffic, and by asking."""

from collections import deque
from collections.abc import Callable, Sequence

import trio

from overlay_agent.base.bugs import contained
from overlay_agent.base.signals import Signal
from overlay_agent.link.handshakes import Arrival
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.roles.dial_back import DialBacks
from overlay_agent.roles.electorate import VoterDraw, may_vote
from peers.wire.overlay import SeenMember
from planner.address import Address
from planner.role import RolePolicy
from planner.role.audit import RECOVERY_SPANS, Audit, count_rechecks, is_enough
from planner.role.fitness import DialResult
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
        policy: RolePolicy,
    ) -> None:
        self._uptime_s = uptime_s
        self._dial_backs = dial_backs
        self._new_draw = new_draw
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
        vote = Vote(self._uptime_s(), source_ip, arrived)
        if self.address and may_vote(source_ip, self.address) and self._ballots.cast(voter, vote):
            self.doubt.emit()

    def _on_handshake(self, peer: Peer, arrival: Arrival) -> None:
        """A sender's word that it failed is a claim: it can start an audit, and has no part in one."""
        hello = arrival.established.hello
        # Only attempts whose failure would have been reported too, or the rate would flatter.
        if hello.attempt_from and self.address and hello.attempt_from.family is self.address.family:
            if hello.direct_failed:
                self._cast(peer.id, hello.attempt_from.ip, False)
            elif arrival.way and arrival.unsolicited:
                self._cast(peer.id, arrival.way[1].ip, True)

    async def _ask(self, voters: Sequence[SeenMember], address: Address) -> dict[SeenMember, DialResult]:
        """The results of those who tried."""
        results: dict[SeenMember, DialResult] = {}

        async def ask(voter: SeenMember) -> None:
            result = await self._dial_backs.ask(voter, address)
            if result and address == self.address and may_vote(result.source_ip, address):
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
            voters = await self._draw.draw(1) if self._draw and lasts else []
            if not voters:
                self._draw, self._drawn_since_s = self._new_draw(address), now
                voters = await self._draw.draw(1)
            results = await self._ask(voters, address)
            self._checks.extend(each.arrived for each in results.values())
            if results or not voters:
                return

    async def audit(self, address: Address, serving: bool) -> None:
        """Asks until the planner has enough. Only fresh votes count: what led to the audit would bias it."""
        members, count = self._new_draw(address), _AuditCount()
        while address == self.address:
            voters = [] if count.passes else await members.draw(BATCH, spread=2 * members.asked)
            if not (voters := voters or count.ask_again()):
                break
            count.add(await self._ask(voters, address))
            if is_enough(count.audit(members, self._uptime_s()), self._policy, serving):
                break
        if address == self.address:
            self.last_audit = count.audit(members, self._uptime_s())


class _AuditCount:
    """Once every member has been drawn, those who tried are asked again in turn, so all weigh the same."""

    def __init__(self) -> None:
        self.passes = 0
        self._attempts = self._successes = 0
        self._latest: dict[SeenMember, bool] = {}
        self._pass_before: dict[SeenMember, bool] = {}
        self._this_pass: dict[SeenMember, bool] = {}
        self._waiting: list[SeenMember] = []

    def ask_again(self) -> list[SeenMember]:
        if not self._waiting:
            self.passes += 1
            self._pass_before, self._this_pass = self._this_pass, {}
            self._waiting = list(self._latest) if self._pass_before else []
        voters, self._waiting = self._waiting[:BATCH], self._waiting[BATCH:]
        return voters

    def add(self, results: dict[SeenMember, DialResult]) -> None:
        for voter, result in results.items():
            self._latest[voter] = self._this_pass[voter] = result.arrived
            self._attempts += 1
            self._successes += result.arrived

    def audit(self, members: VoterDraw, now_s: int) -> Audit:
        return Audit(
            ended_s=now_s,
            attempts=self._attempts,
            successes=self._successes,
            voters=len(self._latest),
            reached=sum(self._latest.values()),
            census=members.complete and 2 * len(self._latest) >= members.asked,
            repeated=bool(self._pass_before) and self._this_pass == self._pass_before == self._latest,
        )
