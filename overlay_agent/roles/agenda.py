"""When to make which measurement: a trial of a port, an audit, or a spot check."""

import math

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.role import MappingTrialOutcome, MappingTried
from overlay_agent.base.signals import Signal
from overlay_agent.roles.polls import Polls
from overlay_agent.roles.reach import Reach
from planner.address import Address
from planner.role import Role, RoleEvidence, RoleSetting
from planner.role.audit import is_low
from planner.role.fitness import judge_trial, needs_trial

# Spot checks in one window. At a rate of 60%, one of those in 160 s fails 998 times in 1,000.
CHECKS_PER_WINDOW = 10
FIRST_REST_S = 2.0
# Between audits for a doubt, and between all others.
MAX_DOUBTED_REST_S, MAX_REST_S = 20.0, 300.0
FIRST_TRIAL_REST_S = 5.0
CLOSED_PORT_REST_S = 1800.0
# Leaves time for two tests of the NAT within the two minutes that a step down may take.
NO_STRANGER_S = 90


class Agenda:
    def __init__(self, context: NodeContext, reach: Reach, polls: Polls) -> None:
        self._clock = context.host.clock
        self._rng = context.host.rng
        self._recorder = context.recorder
        self._reach = reach
        self._polls = polls
        self._audited_at = self._trial_at = self._check_at = -math.inf
        self._rest = 0.0
        self._trial_rest = FIRST_TRIAL_REST_S
        self._doubted = False
        self.measuring = False
        # The last trial of a mapped port that was logged. A new verdict on the NAT repeats the trial.
        self._logged_trial: tuple[Address, bool] | None = None
        self._filter_doubted_s = -math.inf
        # Only known hosts vote, and a filter by address would let those in too.
        self.filter_in_doubt: Signal[[]] = Signal()

    def doubt(self) -> None:
        self._doubted = True

    def hurry(self) -> None:
        """The role or the overlay has changed, so the next audit may find something new."""
        self._rest = min(self._rest, FIRST_REST_S / 2)

    def review(self) -> None:
        if self._reach.opened is None:
            self._trial_at, self._trial_rest = -math.inf, FIRST_TRIAL_REST_S

    async def work(self, evidence: RoleEvidence) -> float:
        """Does the one measurement that is due, if any. Returns how long to wait."""
        if (address := self._polls.address) is None:
            return math.inf
        now = self._clock.now()
        times = (self._trial_time(evidence), self._audit_time(evidence), self._check_time(evidence, now))
        for due, measure in zip(times, (self._try_port, self._audit, self._spot_check), strict=True):
            if due <= now:
                self._doubt_the_filter(evidence)
                self.measuring = True
                try:
                    await measure(address, evidence)
                finally:
                    self.measuring = False
                return 0.0
        return min(times) - now

    def _trial_time(self, evidence: RoleEvidence) -> float:
        matters = evidence.setting is RoleSetting.AUTO and evidence.roles.basis.discovers
        wanted = needs_trial(evidence.nat, evidence.reach) and (matters or evidence.reach.claimed)
        return self._trial_at if wanted else math.inf

    def _audit_time(self, evidence: RoleEvidence) -> float:
        role = evidence.role
        if (
            role is Role.CLIENT
            or evidence.setting is not RoleSetting.AUTO
            or not evidence.roles.basis.measures
        ):
            return math.inf
        # No failure is news any more after an audit that settled nothing, as in a partition.
        doubted = role is Role.SUPERNODE and (self._doubted or is_low(evidence.tally, evidence.roles))
        if doubted and (evidence.neighbours or not evidence.provisional):
            return self._audited_at + min(self._rest, MAX_DOUBTED_REST_S)
        return self._audited_at + self._rest if role is Role.CANDIDATE or evidence.provisional else math.inf

    def _check_time(self, evidence: RoleEvidence, now: float) -> float:
        basis, retry_at_s = evidence.roles.basis, evidence.retry_at_s
        if basis.measures and evidence.role is Role.SUPERNODE:
            return self._check_at
        if retry_at_s is not None and (evidence.fitness.fit or not basis.discovers):
            return max(self._check_at, now + retry_at_s - evidence.uptime_s)
        return math.inf

    async def _try_port(self, address: Address, evidence: RoleEvidence) -> None:
        conditions, claimed = self._reach.conditions, evidence.reach.claimed
        results = await self._polls.trial(address)
        if (found := judge_trial(evidence.reach, results, evidence.uptime_s)) is not None:
            self._reach.note_trial(conditions, found)
        shut = results and not any(each.arrived for each in results) and not claimed
        self._trial_at = self._clock.now() + (CLOSED_PORT_REST_S if shut else self._trial_rest)
        self._trial_rest = min(MAX_REST_S, self._trial_rest * (2 if claimed else 8))
        opened = self._reach.opened
        if (
            address == self._reach.port_mapped
            and opened is not None
            and (address, opened) != self._logged_trial
        ):
            self._logged_trial = (address, opened)
            outcome = MappingTrialOutcome.CONFIRMED if opened else MappingTrialOutcome.UNCONFIRMED
            reason = f"Peers {'reached' if opened else 'could not reach'} the mapped address {address}."
            self._recorder.log(MappingTried(outcome, address, len(results)), reason)

    async def _audit(self, address: Address, evidence: RoleEvidence) -> None:
        self._rest = min(max(2 * self._rest, FIRST_REST_S), MAX_REST_S)
        await self._polls.audit(address, serving=evidence.role is Role.SUPERNODE and not evidence.provisional)
        if address == self._polls.address:
            self._doubted, self._audited_at = False, self._clock.now()
            self._check_at = self._audited_at + evidence.roles.window_s / CHECKS_PER_WINDOW

    async def _spot_check(self, address: Address, evidence: RoleEvidence) -> None:
        gap = evidence.roles.window_s / CHECKS_PER_WINDOW
        self._check_at = self._clock.now() + gap * self._rng.uniform(0.9, 1.1)
        await self._polls.spot_check(address)

    def _doubt_the_filter(self, evidence: RoleEvidence) -> None:
        """A failure may be the first sign of a filter, and the audit that it starts can take minutes."""
        vouched_s = -math.inf if self._doubted else self._polls.stranger_at_s
        overdue = evidence.uptime_s - max(vouched_s, self._filter_doubted_s) > NO_STRANGER_S
        reach = evidence.reach
        # Not by the NAT's type, which stays unknown in a small overlay.
        rests_on_no_filter = reach.translated and not reach.filtering_depends and not reach.claimed
        on_merit = evidence.role is Role.SUPERNODE and evidence.setting is RoleSetting.AUTO
        if overdue and rests_on_no_filter and on_merit:
            self._filter_doubted_s = evidence.uptime_s
            self.filter_in_doubt.emit()
