"""How much a supernode relays: less when its line's queue grows, or its month's budget runs out."""

import math
from collections.abc import Sequence

from attrs import evolve, frozen

TICK_S = 0.25
# Queueing delay, towards every peer that is probed, that means that the node's own line is full.
FULL_S = 0.035
# One late round of probes may be chance.
FULL_TICKS = 2
# Once the line is known to be thin, a queue of this length is enough for a small cut at once.
FILLING_S = 0.02
SMALL_CUT, CUT = 0.9, 0.8
# A cut would take seconds to clear a queue this long, so relaying all but stops until it is gone.
FLOODED_S = 0.1
# It then starts far below the rate that flooded the line, of which an uplink may have carried only a part.
RESTART_SHARE, RESTART_BYTES_PER_S = 1 / 8, 100_000
# A queue that shrinks by this much in a tick needs no further cut.
SHRINKING_S = 0.01
# Growth in a tick, up to each multiple of the rate at which the line last filled. Overshoot is delay, so it
# is slowest around that rate.
GROWTH = ((0.7, 1.2), (0.85, 1.04), (1.15, 1.007), (3, 1.025), (math.inf, 1.1))
# The limit grows no further above what the line has been seen to carry.
HEADROOM = 1.2
# Enough for signalling and messages, whatever else fills the line.
MIN_BYTES_PER_S = 16_000.0
# Senders that keep to a limit use a little less than all of it.
BINDING_SHARE = 0.7
# The end of a month's budget is spread over the rest of the month, so that members can still punch.
RESERVE_SHARE = 0.05


@frozen(kw_only=True)
class LineLimit:
    bytes_per_s: float = math.inf
    # What was being relayed when the line last filled.
    filled_at: float | None = None
    # Ticks in a row with a full line. Negative while the last cut has yet to show.
    full_ticks: int = 0
    draining: bool = False
    # Of the last tick.
    delay_s: float = 0.0
    carried: float = 0.0


def adjust(limit: LineLimit, carried: float, delay_s: float, lag_ticks: int) -> LineLimit:
    """One tick, in which `carried` bytes a second were relayed and the queue was `delay_s` long.

    The effect of a cut takes `lag_ticks` to show.
    """
    allowed, filled_at = limit.bytes_per_s, limit.filled_at
    seen = evolve(limit, delay_s=delay_s, carried=carried)
    if limit.draining:
        if delay_s >= FULL_S or filled_at is None:
            return seen
        restart = max(RESTART_SHARE * filled_at, min(RESTART_BYTES_PER_S, filled_at / 2), MIN_BYTES_PER_S)
        return evolve(seen, bytes_per_s=restart, draining=False)
    full_ticks = limit.full_ticks + 1 if delay_s >= FULL_S or limit.full_ticks < 0 else 0
    # One tick in which little got through says less than the one before.
    rate = max(carried, limit.carried)
    binding = is_binding(allowed, rate)
    full = full_ticks >= FULL_TICKS
    filling = FILLING_S <= delay_s <= FLOODED_S and binding and limit.full_ticks >= 0
    if (full or filling) and delay_s > limit.delay_s - SHRINKING_S:
        if filled_at is not None:
            rate = min(allowed, max(rate, allowed / 2))
        if delay_s > FLOODED_S:
            return evolve(seen, bytes_per_s=MIN_BYTES_PER_S, filled_at=rate, full_ticks=0, draining=True)
        # The line carried less than that by as much as its queue grew.
        line = rate / (1 + max(0.0, delay_s - limit.delay_s) / TICK_S)
        lower = max(MIN_BYTES_PER_S, line * (CUT if full_ticks else SMALL_CUT))
        return evolve(seen, bytes_per_s=lower, filled_at=rate, full_ticks=-lag_ticks)
    if filled_at is not None and delay_s < FILLING_S and binding:
        growth = next(growth for most, growth in GROWTH if allowed / max(1.0, filled_at) <= most)
        allowed = max(allowed, min(growth * allowed, HEADROOM * rate))
    return evolve(seen, bytes_per_s=allowed, full_ticks=full_ticks)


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
