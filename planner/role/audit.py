"""When a series of dial-backs has shown enough, and what it has shown.

An audit asks members in random order, and goes round again if they run out. Wald's sequential test then
tells a rate a little under the floor from one a little over it, with the same errors at any size.
"""

import math
from collections.abc import Sequence
from enum import StrEnum

from attrs import frozen

from planner.role.terms import RolePolicy
from planner.role.votes import Tally

# The two rates that the test tells apart lie this far on each side of the floor: 60% and 80% by default.
MARGIN = 0.10
# Log odds. At 60% an audit clears a node once in 200. At 85% it fails one once in 10,000, which is
# stricter because such a node is audited about every minute for as long as it runs.
CLEARING_ODDS, FAILING_ODDS = 5.3, -6.0
# A supernode's audit at 60% takes 60 attempts on average, and about 1 in 200 takes this many.
MAX_ATTEMPTS = 256
# A candidate can wait for its next audit.
MAX_CANDIDATE_ATTEMPTS = 128
# One pass over this many members is also a sample of their luck, so it must clear the threshold by more.
LARGE_CENSUS = 12
# After a failure the bar is higher, or a node at the threshold would come and go on luck.
# It looks again after each of 300 attempts an hour, so one look must be fooled far less than once in 1,000.
RECOVERY_Z = 3.7
RECOVERY_SPANS = (48, 96, 192, 384)


@frozen(kw_only=True)
class Audit:
    # The second of the node's uptime.
    ended_s: int = 0
    attempts: int = 0
    successes: int = 0
    # The members that tried, and those whose latest attempt arrived.
    voters: int = 0
    reached: int = 0
    # Every member that could vote was asked.
    census: bool = False
    # The last two passes over the voters gave the same result for each, so it is not luck.
    repeated: bool = False
    # The attempts that are left without the voters of the supernode that alone supplied the most failures.
    # Both are 0 if none did, or if there are too few supernodes to do without one.
    other_attempts: int = 0
    other_successes: int = 0

    @property
    def tally(self) -> Tally:
        return Tally.of_counts(self.voters, self.reached)

    def __str__(self) -> str:
        if self.attempts == self.voters:
            return str(self.tally)
        members = f"{self.voters} member{'s' if self.voters > 1 else ''}"
        share = self.successes / self.attempts
        return f"{self.successes} of {self.attempts} direct attempts by {members} arrived ({share:.0%})"


class AuditResult(StrEnum):
    GOOD = "good"
    BAD = "bad"
    OPEN = "open"


def judge(audit: Audit, policy: RolePolicy) -> AuditResult:
    if (share := audit.tally.rate) is None:
        return AuditResult.OPEN
    if _odds(audit, policy) <= FAILING_ODDS or (
        audit.census and audit.repeated and _under(share, policy.floor)
    ):
        return AuditResult.OPEN if is_one_sided(audit, policy) else AuditResult.BAD
    bar = policy.threshold + (policy.hysteresis if audit.voters >= LARGE_CENSUS else 0)
    if audit.tally.interval()[0] >= policy.threshold or (audit.census and not _under(share, min(1.0, bar))):
        return AuditResult.GOOD
    return AuditResult.OPEN


def is_one_sided(audit: Audit, policy: RolePolicy) -> bool:
    """Whether the node would pass but for one supernode's voters, which that one may have invented."""
    others = Tally.of_counts(audit.other_attempts, audit.other_successes).rate
    return others is not None and not _under(others, policy.threshold)


def is_enough(audit: Audit, policy: RolePolicy, serving: bool) -> bool:
    """Whether to stop asking. One that is `serving` is audited for a doubt, and needs more to clear it."""
    result = judge(audit, policy)
    in_doubt = is_low(audit.tally, policy) and not is_one_sided(audit, policy)
    if result is AuditResult.BAD or (audit.repeated and not in_doubt):
        return True
    if serving:
        return _odds(audit, policy) >= CLEARING_ODDS or audit.attempts >= MAX_ATTEMPTS
    return result is AuditResult.GOOD or audit.attempts >= MAX_CANDIDATE_ATTEMPTS


def is_low(tally: Tally, policy: RolePolicy) -> bool:
    """Reason enough to audit, though not to step down."""
    return tally.rate is not None and _under(tally.rate, policy.floor)


def _under(rate: float, bar: float) -> bool:
    # 7 of 10 is not under 0.75 - 0.05, whichever way the floats round.
    return rate < bar - 1e-9


def _odds(audit: Audit, policy: RolePolicy) -> float:
    """How much likelier the attempts are at the higher rate than at the lower, as a logarithm."""
    low = max(0.001, policy.floor - MARGIN)
    high = min(0.999, max(0.0, policy.floor) + MARGIN)
    failures = audit.attempts - audit.successes
    return audit.successes * math.log(high / low) + failures * math.log((1 - high) / (1 - low))


def count_rechecks(arrivals: Sequence[bool]) -> tuple[int, ...]:
    """The successes in each of the `RECOVERY_SPANS` that is full."""
    return tuple(sum(arrivals[-span:]) for span in RECOVERY_SPANS if len(arrivals) >= span)


def recovery(rechecks: Sequence[int], policy: RolePolicy) -> Tally | None:
    """The latest attempts, if they show that a node which failed is now clearly above the threshold."""
    for span, successes in zip(RECOVERY_SPANS, rechecks, strict=False):
        tally = Tally.of_counts(span, successes)
        if successes == span or tally.interval(RECOVERY_Z)[0] >= policy.threshold:
            return tally
    return None
