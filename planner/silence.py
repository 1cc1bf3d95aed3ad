"""When silence is evidence: how many tries must go unanswered before loss cannot explain it."""

# Before anything is measured, a round trip is taken to fail one time in ten, with the weight of ten tries.
PRIOR_LOST, PRIOR_ANSWERED = 1, 9
# The accepted chance of blaming a filter for what loss did.
FILTER_DOUBT = 1e-6
# A path that needs more than this is too lossy to judge.
MAX_TRIES = 32


def tries_needed(sent: int, lost: int, doubt: float = FILTER_DOUBT) -> int | None:
    """The shortest run of losses that is less likely than `doubt`, or None if it is over MAX_TRIES.

    `lost` of `sent` packets went missing on exchanges that did work. The chance is taken over the whole Beta
    posterior of the loss rate, so a few lucky packets do not make a path look perfect.
    """
    chance = 1.0
    for run in range(MAX_TRIES):
        chance *= (PRIOR_LOST + lost + run) / (PRIOR_LOST + PRIOR_ANSWERED + sent + run)
        if chance <= doubt:
            return run + 1
    return None
