"""How a supernode shares its cap among senders, and its budget over a month."""

from collections.abc import Sequence

# Senders that keep to a limit use a little less than all of it.
BINDING_SHARE = 0.7
# The end of a month's budget is spread over the rest of the month, so that members can still punch.
RESERVE_SHARE = 0.05


def is_binding(allowed: float, carried: float) -> bool:
    return carried >= BINDING_SHARE * allowed


def fair_share(allowed: float, rates: Sequence[float]) -> float:
    """The most that one sender may have, if light senders keep what they use (max-min fairness)."""
    for taken, rate in enumerate(sorted(rates)):
        share = allowed / (len(rates) - taken)
        if is_binding(share, rate) or taken == len(rates) - 1:
            return share
        allowed -= rate
    return allowed


def is_on_reserve(budget: int, used: int) -> bool:
    # The rate falls off as the reserve nears, so the line is drawn a little before it.
    return used >= (1 - 1.2 * RESERVE_SHARE) * budget


def budget_limit(budget: int, used: int, seconds_left: float) -> float:
    """The bytes a second that a month's budget allows now. No second can overdraw it."""
    return max((1 - RESERVE_SHARE) * budget - used, max(0, budget - used) / max(1.0, seconds_left))
