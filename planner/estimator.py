"""What a path delivers, worked out from the replies to its probes.

A probe follows the data and carries the number of bytes sent so far. Its reply repeats that, and adds the
peer's clock and the number of bytes that have arrived. Any two replies therefore give the rate and the loss
between them, and a lost probe costs nothing but detail.

The two clocks differ, so the time from one to the other means nothing by itself. Its rise above the least
that was seen is the queue in our direction. A round trip would count the queue on the way back too, and the
two directions of a call would then yield to each other.

The estimator reads the same replies at three scales: each pair of them, each round trip (a `Round`, which the
pacer acts on), and the last few seconds (a `Load`, by which paths are compared).
"""

import math
from typing import NamedTuple

# The least round trip is that of the last one to two such periods, because routes change. A period in which
# the sender waited for room does not count, since its own queue may have stood all the while. The least delay
# is kept for longer, or a sender that starts late would take the others' queue for the length of the path.
RTT_PERIOD_S, DELAY_PERIOD_S = 5.0, 120.0
# On a LAN a round trip holds too few packets to give a rate.
SHORTEST_ROUND_S = 0.02
# The load is kept as marks this far apart, and covers about this long. That is longer than one large
# message takes on a thin line, or a stream takes to find its rate.
MARK_S, LOAD_S = 0.5, 3.0
# The share of the replies at which data must have been waiting, for the path to count as the limit.
MOSTLY = 0.75
LOSSY = 0.2
# No clock is finer than this.
TICK_S = 1e-6
# Fewer bytes between two probes say nothing of the rate.
BURST_BYTES = 2000
# A round may hold only a few packets. So its loss is a share of at least this many bytes, and takes in the
# rounds before it, each at this share of the weight of the next.
LOSS_BYTES, LOSS_MEMORY = 30_000, 0.6
# A path that has reordered packets is expected to do so again, for some dozens of rounds.
OVERTAKEN_MEMORY = 0.95
# A larger change of delay than this is a queue, and not jitter.
JITTER_GAIN, MOST_JITTER_S = 0.2, 0.04
# A path that loses most of this many bytes, over this long, may pass only small packets.
BLACK_HOLE_BYTES, BLACK_HOLE_S, BLACK_HOLE_LOSS = 1200, 0.5, 0.75


class Counts(NamedTuple):
    """Each end's clock and running total as one probe passed it."""

    sent_at: float
    sent: int
    arrived_at: float
    arrived: int


class Load(NamedTuple):
    """What a path delivered of the data that it was given: bytes a second, and the share that was lost."""

    rate: float
    loss: float


class Round(NamedTuple):
    """The queue and the round trip are the shortest, so they show neither bursts nor jitter."""

    load: Load
    queue_s: float
    rtt_s: float
    # Data was waiting to be sent, so the rate was not the application's own.
    waited: bool
    jitter_s: float
    # That of the last probe. While a queue fills, the shortest does not show it yet.
    last_queue_s: float


class _Mark(NamedTuple):
    counts: Counts
    replies: int
    waiting_replies: int


def load_between(first: Counts, last: Counts) -> Load:
    sent = last.sent - first.sent
    # The peer counts what comes by all paths of a kind, and just after a move that is more than we sent here.
    arrived = min(sent, last.arrived - first.arrived)
    seconds = last.arrived_at - first.arrived_at
    return Load(arrived / max(seconds, TICK_S) if seconds > 0 else 0.0, 1 - arrived / sent if sent else 0.0)


class _Least:
    """The least sample of this period and the one before."""

    __slots__ = ("_period_ends", "_period_s", "_waited", "_young", "value")

    def __init__(self, period_s: float) -> None:
        self._period_s, self._period_ends, self._waited = period_s, -math.inf, False
        self.value = self._young = math.inf

    def excess(self, sample: float, now: float, waiting: bool) -> float:
        if now >= self._period_ends:
            if not self._waited:
                self.value, self._young = self._young, math.inf
            self._period_ends, self._waited = now + self._period_s, False
        self._waited |= waiting
        self._young, self.value = min(self._young, sample), min(self.value, sample)
        return sample - self.value


class Estimator:
    __slots__ = (
        "_delay",
        "_losing_since",
        "_lost",
        "_marks",
        "_overtaken",
        "_replies",
        "_round_began_at",
        "_round_from",
        "_round_queue_s",
        "_round_rtt_s",
        "_round_waited",
        "_rtt",
        "_sent",
        "_waiting_replies",
        "burst_lost",
        "burst_rate",
        "jitter_s",
        "last",
        "queue_s",
        "queues_s",
    )

    def __init__(self) -> None:
        self._delay, self._rtt = _Least(DELAY_PERIOD_S), _Least(RTT_PERIOD_S)
        self._round_queue_s = self._round_rtt_s = math.inf
        # The most data that a probe has lately overtaken. It looked lost until the next probe.
        self._overtaken = 0.0
        self._round_began_at = -math.inf
        self._round_waited = False
        self._replies = self._waiting_replies = 0
        # The rate between the last two replies. Behind a burst it is that of the thinnest line on the path.
        self.burst_rate = 0.0
        self.burst_lost = False
        # What the last probe spent in queues, and what it and its reply did together.
        self.queue_s = self.queues_s = 0.0
        # How much one probe's delay usually differs from the next.
        self.jitter_s = 0.0
        self.restart()

    def restart(self) -> None:
        """Forgets the counts, as when traffic comes back from another path."""
        self.last: Counts | None = None
        self._round_from: Counts | None = None
        self._losing_since: Counts | None = None
        self._marks: tuple[_Mark, ...] = ()
        self._sent = self._lost = 0.0

    def add(self, counts: Counts, now: float, waiting: bool) -> Round | None:
        """Takes a reply, and returns the round that it ends. `waiting` says that data waits to be sent."""
        rtt_s, before = now - counts.sent_at, self.last
        if before and (counts.sent_at < before.sent_at or counts.sent < before.sent):
            return None
        self._measure_queue(counts.arrived_at - counts.sent_at, rtt_s, now, waiting)
        # A count that went back belongs to a session that the peer has forgotten.
        if before is None or counts.arrived < before.arrived or counts.arrived_at < before.arrived_at:
            self.restart()
            self.last, self._marks = counts, (_Mark(counts, self._replies, self._waiting_replies),)
            self._begin_round(counts, now)
            return None
        self.last = counts
        self._replies += 1
        self._waiting_replies += waiting
        self._overtaken = max(
            self._overtaken, (counts.arrived - before.arrived) - (counts.sent - before.sent)
        )
        if counts.sent > before.sent:
            rate, loss = load_between(before, counts)
            if counts.sent - before.sent >= BURST_BYTES:
                self.burst_rate = rate if counts.arrived_at > before.arrived_at else math.inf
                self.burst_lost = loss >= 2 * LOSSY
            self._losing_since = (self._losing_since or before) if loss >= BLACK_HOLE_LOSS else None
        if counts.sent_at - before.sent_at > LOAD_S / 2 + rtt_s:
            # The time before a pause says nothing of the traffic that follows it.
            self._marks = (_Mark(counts, self._replies, self._waiting_replies),)
        elif counts.sent_at - self._marks[-1].counts.sent_at >= MARK_S:
            recent = [mark for mark in self._marks if counts.sent_at - mark.counts.sent_at < LOAD_S]
            # One older mark stays, so that the marks span the whole time.
            self._marks = (
                *self._marks[-len(recent) - 1 :],
                _Mark(counts, self._replies, self._waiting_replies),
            )
        return self._add_to_round(counts, rtt_s, now, waiting)

    def _measure_queue(self, delay_s: float, rtt_s: float, now: float, waiting: bool) -> None:
        self.queues_s = self._rtt.excess(rtt_s, now, waiting)
        # The round trip needs only our own clock, so it bounds what a drifting or lying one can claim.
        before_s, self.queue_s = self.queue_s, min(self._delay.excess(delay_s, now, waiting), rtt_s)
        # Only falls count, each twice, because a queue that is filling rises from probe to probe too.
        fall_s = min(max(0.0, before_s - self.queue_s), MOST_JITTER_S)
        self.jitter_s += JITTER_GAIN * (2 * fall_s - self.jitter_s)

    def _add_to_round(self, counts: Counts, rtt_s: float, now: float, waiting: bool) -> Round | None:
        self._round_queue_s = min(self._round_queue_s, self.queue_s)
        self._round_rtt_s = min(self._round_rtt_s, rtt_s)
        self._round_waited |= waiting
        first, began = self._round_from, self._round_began_at
        if first is None or counts.sent_at < began or now - began < SHORTEST_ROUND_S:
            return None
        sent = counts.sent - first.sent
        self._sent = LOSS_MEMORY * self._sent + sent
        self._lost = LOSS_MEMORY * self._lost + max(-sent, sent - (counts.arrived - first.arrived))
        loss = max(0.0, self._lost - 2 * self._overtaken) / max(self._sent, LOSS_BYTES)
        self._overtaken *= OVERTAKEN_MEMORY
        load = Load(load_between(first, counts).rate, loss)
        ended = Round(
            load, self._round_queue_s, self._round_rtt_s, self._round_waited, self.jitter_s, self.queue_s
        )
        self._begin_round(counts, now)
        return ended if sent else None

    def _begin_round(self, counts: Counts, now: float) -> None:
        self._round_from, self._round_began_at = counts, now
        self._round_queue_s, self._round_rtt_s, self._round_waited = math.inf, math.inf, False

    def load(self, now: float) -> Load:
        """That of the last few seconds."""
        if self.last is None or now - self.last.sent_at > LOAD_S + self._rtt.value:
            return Load(0.0, 0.0)
        return load_between(self._marks[0].counts, self.last)

    def is_settled(self) -> bool:
        """Whether the load covers its whole time, so that it says more than the first moments do."""
        return self.last is not None and self.last.sent_at - self._marks[0].counts.sent_at >= LOAD_S

    def black_hole(self) -> Load | None:
        """The load, if the path has begun to lose most of its data while it still answers probes."""
        first, last = self._losing_since, self.last
        if first is None or last is None or last.sent_at - first.sent_at < BLACK_HOLE_S:
            return None
        load = load_between(first, last)
        return load if load.loss * (last.sent - first.sent) >= BLACK_HOLE_BYTES else None

    def strain(self, now: float) -> Load | None:
        """The load, if the path limits its traffic: data mostly waits for it, or much is lost."""
        if lost := self.black_hole():
            return lost
        if not self.is_settled() or not (load := self.load(now)).rate:
            return None
        first = self._marks[0]
        waits = self._waiting_replies - first.waiting_replies > MOSTLY * (self._replies - first.replies)
        return load if waits or load.loss >= LOSSY else None
