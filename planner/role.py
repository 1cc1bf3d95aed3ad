"""Which role a node should have, from what discovery says and what strangers achieved (RFC 5780 §2.2)."""

import math
from collections.abc import Sequence
from enum import StrEnum

from attrs import field, frozen
from attrs.validators import ge, gt, le


class Role(StrEnum):
    CLIENT = "client"
    CANDIDATE = "candidate"
    SUPERNODE = "supernode"


class RoleSetting(StrEnum):
    AUTO = "auto"
    CLIENT = "client"
    SUPERNODE = "supernode"


class Basis(StrEnum):
    """What a promotion rests on. All but BOTH exist for the comparison of RFC 5780 §2.3."""

    NONE = "none"
    DISCOVERY = "discovery"
    MEASUREMENT = "measurement"
    BOTH = "both"


# With fewer voters even a perfect record cannot clear 75% at 95% confidence.
QUORUM = 12
PROMOTION_Z = 1.96
# Stricter, because a supernode is tested again and again for as long as it runs.
DEMOTION_Z = 2.58
# A census of a dozen or more is still a sample of their luck: its margins are this many hystereses.
CENSUS_MARGINS = (1, 3)
# After a failure the bar is higher, or a node at the threshold would come and go on luck.
# It looks again after each of 300 attempts an hour, so one look must be fooled far less than once in 1,000.
RECOVERY_Z = 3.7
RECOVERY_SPANS = (48, 96, 192, 384)


@frozen(kw_only=True)
class RolePolicy:
    threshold: float = field(default=0.75, validator=[gt(0.0), le(1.0)])
    hysteresis: float = field(default=0.05, validator=[ge(0.0), le(0.5)])
    window_s: float = field(default=120.0, validator=ge(10))
    backoff_s: float = field(default=600.0, validator=ge(0))
    basis: Basis = Basis.BOTH


@frozen
class Tally:
    """Direct attempts, one for each voter. The weights fade with age."""

    attempts: int = 0
    successes: int = 0
    weight: float = 0.0
    success_weight: float = 0.0
    # Every member that could vote was asked.
    census: bool = False

    @property
    def rate(self) -> float | None:
        return self.success_weight / self.weight if self.weight else None

    def interval(self, z: float) -> tuple[float, float]:
        """Wilson's score interval."""
        if (rate := self.rate) is None:
            return 0.0, 1.0
        spread = z * z / self.weight
        half = z * math.sqrt((rate * (1 - rate) + spread / 4) / self.weight)
        return max(0.0, (rate + spread / 2 - half) / (1 + spread)), min(
            1.0, (rate + spread / 2 + half) / (1 + spread)
        )

    def __str__(self) -> str:
        return f"{self.successes} of {self.attempts} direct attempts arrived ({self.rate or 0:.0%})"


class Verdict(StrEnum):
    GOOD = "good"
    BAD = "bad"
    OPEN = "open"


def judge(tally: Tally, policy: RolePolicy) -> Verdict:
    if (rate := tally.rate) is None:
        return Verdict.OPEN
    floor = policy.threshold - policy.hysteresis
    if tally.interval(PROMOTION_Z)[0] >= policy.threshold:
        return Verdict.GOOD
    if tally.attempts >= QUORUM and tally.interval(DEMOTION_Z)[1] < floor:
        return Verdict.BAD
    if tally.census:
        above, below = CENSUS_MARGINS if tally.attempts >= QUORUM else (0, 1)
        if rate >= min(1.0, policy.threshold + above * policy.hysteresis):
            return Verdict.GOOD
        # One broken or lying peer never decides.
        if rate < policy.threshold - below * policy.hysteresis and tally.attempts - tally.successes > 1:
            return Verdict.BAD
    return Verdict.OPEN


def is_low(tally: Tally, policy: RolePolicy) -> bool:
    """Reason enough to ask more voters, though not to step down."""
    return tally.attempts - tally.successes > 1 and (tally.rate or 0) < policy.threshold - policy.hysteresis


def recovery(arrivals: Sequence[bool], policy: RolePolicy) -> Tally | None:
    """The latest attempts, if they show that a node which failed is now clearly above the threshold."""
    for span in RECOVERY_SPANS:
        if len(arrivals) >= span:
            successes = sum(arrivals[-span:])
            tally = Tally(span, successes, span, successes)
            if successes == span or tally.interval(RECOVERY_Z)[0] >= policy.threshold:
                return tally
    return None


@frozen
class Fitness:
    """Whether the NAT allows the role at all; None while that is being found out."""

    fit: bool | None
    reason: str


@frozen(kw_only=True)
class Situation:
    role: Role
    setting: RoleSetting
    fitness: Fitness
    tally: Tally
    has_address: bool
    # No other supernode could take over.
    alone: bool = False
    # It failed a measurement. It advertises nothing, and `tally` is empty until it has recovered.
    on_probation: bool = False


@frozen
class RoleDecision:
    role: Role
    reason: str
    provisional: bool = False
    # The measured rate was too low, so the next try must wait.
    failed: bool = False


def decide_role(now: Situation, policy: RolePolicy) -> RoleDecision | None:
    """None: nothing new is known, so the role and its reason stand."""
    if now.setting is not RoleSetting.AUTO:
        return RoleDecision(Role(now.setting.value), f"The operator set the role to {now.setting}.")
    decision = _on_merit(now, policy)
    if decision and now.role is Role.SUPERNODE and decision.role is not Role.SUPERNODE and now.alone:
        return RoleDecision(
            Role.SUPERNODE, f"It stays because it is the last supernode. {decision.reason}", True
        )
    return decision


def _on_merit(now: Situation, policy: RolePolicy) -> RoleDecision | None:
    discovers = policy.basis in (Basis.DISCOVERY, Basis.BOTH)
    measures = policy.basis in (Basis.MEASUREMENT, Basis.BOTH)
    if discovers and now.fitness.fit is False:
        return RoleDecision(Role.CLIENT, now.fitness.reason)
    if now.role is Role.CLIENT and discovers and now.fitness.fit is None:
        return RoleDecision(Role.CLIENT, now.fitness.reason)
    if not now.has_address:
        return None
    why = now.fitness.reason if discovers else "The policy ignores discovery."
    if not measures:
        return RoleDecision(Role.SUPERNODE, f"{why} The policy asks for no measurement.")
    against = f"{now.tally}, against a threshold of {policy.threshold:.0%}"
    if now.role is Role.CLIENT and now.on_probation:
        return RoleDecision(Role.SUPERNODE, f"It has recovered: {against}.") if now.tally.attempts else None
    if now.role is Role.CLIENT:
        return RoleDecision(Role.CANDIDATE, f"{why} Direct attempts will decide.")
    match judge(now.tally, policy):
        case Verdict.GOOD:
            if discovers and not now.fitness.fit:
                return None
            return RoleDecision(Role.SUPERNODE, f"{against}.")
        case Verdict.BAD:
            return RoleDecision(Role.CLIENT, f"Only {against}, so it stops advertising for now.", failed=True)
    if (
        now.role is Role.CANDIDATE
        and (now.tally.census or now.tally.attempts >= QUORUM)
        and now.tally.attempts
    ):
        return RoleDecision(Role.CANDIDATE, f"{against}: not clearly enough.")
    return None
