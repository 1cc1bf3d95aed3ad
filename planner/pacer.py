"""How many bytes may be on their way along one path, so that they fill its line and not the line's queue.

Everything that a path carries counts against one window. Bytes leave the window when the reply to a probe
that followed them comes back, so the replies set the rhythm: a line that slows down, or a process that
stalls, holds the sender back at once and by itself.

Once a round the window becomes the delivered rate times the round trip that is wanted, plus a few packets.
Those few packets are what makes senders share a line evenly, for each keeps the same number in its queue.

Within the window, bytes leave at a pace. Once the line is known to be full, that pace keeps close to the rate
that arrives. Otherwise replies that come back in clumps would send the data out in clumps, and a short queue
or a policer, which delays nothing, would drop it.

A delay need not be our own queue. It may be a longer route, or the queue of a TCP download that never yields.
So a queue that stands is tested, by cutting the window for a moment. If that does not shorten it, it is put
up with for a while, and the window returns to the rate that it had.

No limit outlasts its cause. Window and pace grow again as soon as the queue and the loss are gone, and a
path that has been unused starts anew.
"""

import math
from typing import NamedTuple

from planner.estimator import Estimator, Round

# The first takes 50 ms of a line of 2 Mbit/s. The second holds a probe's worth of data and a little more.
FIRST_BYTES, LEAST_BYTES = 12_000, 6000
# What each sender keeps in the line's queue, beyond the time below.
OWN_BYTES = 2500
# The queue that a path may build is this share of its round trip, within these seconds.
QUEUE_SHARE, LEAST_QUEUE_S, MOST_QUEUE_S = 0.3, 0.02, 0.1
# Under this share of that queue the line counts as idle. Its window may then grow to many times the flight.
IDLE_SHARE, GROWTH = 0.25, 4
# The pace is this much above one window a round trip, on an idle line and on another. This many seconds'
# worth may leave at once.
PACE_GAIN, BUSY_GAIN, BURST_S, PACKET_BYTES = 1.25, 1.08, 0.02, 1500
# On a full line the pace keeps this much above what arrives, and falls to no less than this share in a round.
QUEUED_GAIN, QUEUED_FALL = 1.03, 0.8
# The same under loss. The gain lets a sender speed up in spite of loss that is not its doing, up to a sixth.
PACED_LOSS, LOSSY_GAIN, LOSSY_FALL = 0.05, 1.2, 0.5
# More than this, and some buffer on the path is overflowing.
SOME_LOSS = 0.01
# More probes would cost a thin relayed line a tenth of its rate.
PROBES_IN_A_WINDOW, LEAST_PROBE_BYTES = 3, 4000
# Envelopes have passed the pacer of their whole path. A link's own only stops senders that ignore theirs.
ENVELOPE_SLACK = 3
# An unused window starts anew after this long, and a delay that was not ours is tested again.
EXPIRY_S = 15.0
# A queue is tested once it has stood for this long, or at once if the rate has fallen to this share.
STANDING_S, FALLEN_SHARE = 2.0, 0.75
# A test cuts the window to this share. The queue is ours if it then shrinks by the second share.
TEST_SHARE, SHORTER_SHARE = 0.7, 0.1
UNMEASURED_RTT_S, RTT_GAIN = 0.1, 1 / 8
_FASTEST, _SHORTEST_S = 1e12, 1e-4


class _Test(NamedTuple):
    """How things stood when the window was cut, and how many rounds are left for the effect to show."""

    window: int
    queue_s: float
    rounds: int = 2


class Pacer:
    __slots__ = (
        "_best_rate",
        "_burst_rate",
        "_credit",
        "_disturbed_until",
        "_earlier_queue_s",
        "_earlier_rate",
        "_foreign_s",
        "_full_at",
        "_full_rounds",
        "_idle",
        "_landed",
        "_lost_at",
        "_pace_limit",
        "_probed",
        "_round_flight",
        "_rtt_s",
        "_sent_at",
        "_slack",
        "_standing_since",
        "_starting",
        "_test",
        "_tested_at",
        "_wanted_s",
        "sent",
        "window",
    )

    def __init__(self) -> None:
        self.sent = 0
        self._slack = 1
        self._rtt_s = UNMEASURED_RTT_S
        self._sent_at = self._lost_at = self._disturbed_until = -math.inf
        self._start_anew()

    def _start_anew(self) -> None:
        self.window = FIRST_BYTES
        self._landed = self._probed = self.sent
        self._round_flight = self._full_rounds = 0
        # The round trip with the queue that is allowed. It is None until a round has ended.
        self._wanted_s: float | None = None
        # The line had no queue in the last round, and has had none so far.
        self._idle = self._starting = True
        # What the pace lets leave at once. The first burst is what measures the line.
        self._credit: float = LEAST_BYTES
        self._pace_limit = _FASTEST
        self._burst_rate = self._earlier_rate = self._best_rate = self._earlier_queue_s = 0.0
        # The part of the queue that a test has shown not to be ours.
        self._foreign_s = 0.0
        self._test: _Test | None = None
        self._standing_since, self._tested_at, self._full_at = math.inf, -math.inf, -math.inf

    # What may be sent

    @property
    def is_full(self) -> bool:
        return self.sent - self._landed >= self._slack * self.window

    def room(self, now: float) -> int:
        """How many more bytes may leave now. It is negative after an overdraft."""
        return int(min(self._slack * self.window - self.sent + self._landed, self._credit_at(now)))

    def pause_s(self, now: float) -> float:
        """How long the pace alone holds the next packets back."""
        return max(0.0, 1 - self._credit_at(now)) / self._pace

    def has_met_a_limit(self, now: float) -> bool:
        """Otherwise the window is still growing, and will catch up with whatever waits."""
        return now - self._full_at < EXPIRY_S

    @property
    def _pace(self) -> float:
        pace = (PACE_GAIN if self._idle else BUSY_GAIN) * self.window / self._rtt_s
        if self._idle:
            pace = max(pace, min(self._burst_rate, GROWTH * pace))
        return self._slack * min(self._pace_limit, pace)

    def _credit_at(self, now: float) -> float:
        pace = self._pace
        credit = self._credit + (now - self._sent_at) * pace
        rested = credit > 2 * self.window and not self.has_met_a_limit(now)
        return min(
            credit,
            max(LEAST_BYTES if rested else PACKET_BYTES, pace * BURST_S, min(self._credit, LEAST_BYTES)),
        )

    def count(self, size: int, now: float, envelopes: bool = False) -> bool:
        """Counts bytes that have left. True if a probe should follow them."""
        if now - self._sent_at > EXPIRY_S:
            self._start_anew()
        self._credit = max(self._credit_at(now) - size, -self.window)
        self._sent_at, self._slack = now, ENVELOPE_SLACK if envelopes else 1
        self.sent += size
        between = self._slack * max(LEAST_PROBE_BYTES, self.window // PROBES_IN_A_WINDOW)
        # Bytes that no probe follows would stay in a full window for a further round trip.
        return self.sent - self._probed >= (max(between / 2, LEAST_BYTES / 2) if self.is_full else between)

    def probed(self) -> int:
        """A probe leaves now. Returns the count that it carries."""
        self._probed = self.sent
        return self.sent

    def make_way(self, size: int, now: float) -> float:
        """Holds traffic back before and during that much padding. Returns the seconds until it may leave."""
        if self._credit_at(now) >= PACKET_BYTES and not self.has_met_a_limit(now):
            return 0.0
        self._credit, self._sent_at = min(0.0, self._credit_at(now)) - 2 * size, now
        self._disturbed_until = now + 3 * self._rtt_s
        return min(self.pause_s(now) / 2, self._rtt_s)

    def allow_a_packet(self) -> None:
        """No reply has come in time. A trickle goes on, so that whatever waits is not stuck for good."""
        self._landed = max(self._landed, self.sent - self._slack * self.window + 1)

    # What the replies teach

    def landed(self, sent: int, rtt_s: float, estimator: Estimator) -> None:
        """The reply to the probe that followed the first `sent` bytes has come."""
        flight, fresh = self.sent - self._landed, sent - self._landed
        self._rtt_s += (max(rtt_s, _SHORTEST_S) - self._rtt_s) * (1 if self._starting else RTT_GAIN)
        if fresh <= 0:
            return
        self._landed, self._round_flight = sent, max(self._round_flight, flight)
        self._burst_rate = estimator.burst_rate
        if estimator.queue_s - self._foreign_s > MOST_QUEUE_S:
            self._idle = self._starting = False
        if self._idle and not estimator.burst_lost:
            # The rate at which a burst arrived tells in one round what doubling would take many to find.
            base_s = rtt_s - estimator.queues_s
            wanted_s = max(self._wanted_s or base_s + LEAST_QUEUE_S, PACE_GAIN * base_s)
            most = min(GROWTH * flight, self.window + (GROWTH - 1) * fresh)
            unqueued = estimator.queue_s < LEAST_QUEUE_S / 2 + estimator.jitter_s
            doubled = min(2 * flight, self.window + fresh) if self._starting and unqueued else 0
            self.window = int(max(self.window, doubled, min(most, self._burst_rate * wanted_s + OWN_BYTES)))

    def adjust(self, ended: Round, now: float) -> None:
        flight, self._round_flight = min(self._round_flight, self.window), 0
        if now < self._disturbed_until:
            return
        self._foreign_s = min(self._foreign_s, ended.queue_s) if now < self._tested_at + EXPIRY_S else 0.0
        queue_s, lossy = ended.queue_s - self._foreign_s, ended.load.loss >= PACED_LOSS
        empty_s = ended.rtt_s - queue_s
        if ended.load.loss > SOME_LOSS:
            self._lost_at = now
        # Whoever fills a buffer until it overflows will not yield, so we ask for a share of that queue too.
        yardstick_s = empty_s if now - self._lost_at < 2 * EXPIRY_S else empty_s - self._foreign_s
        allowed_s = min(max(QUEUE_SHARE * yardstick_s, LEAST_QUEUE_S), MOST_QUEUE_S)
        self._wanted_s = empty_s + allowed_s
        too_long = queue_s > allowed_s + ended.jitter_s
        # A round or two of this may be jitter, or a probe that has overtaken its data.
        self._full_rounds = self._full_rounds + 1 if too_long or lossy else 0
        if self._full_rounds > (1 if lossy else 2):
            self._full_at = now
        if self._test:
            self._judge_test(self._test, ended, allowed_s, now)
        elif self._is_in_doubt(ended, too_long, now):
            self._test, self._idle = _Test(self.window, ended.queue_s), False
            self.window = max(LEAST_PROBE_BYTES, int(TEST_SHARE * flight))
        else:
            queued = queue_s > IDLE_SHARE * allowed_s + ended.jitter_s / 2
            filling = lossy or ended.last_queue_s - self._foreign_s > 2 * allowed_s + ended.jitter_s
            self._idle = not (queued or filling)
            self._starting &= self._idle
            self._limit_pace(ended, lossy, (queued or lossy) and self.has_met_a_limit(now))
            # Bytes leave the window only a probe at a time, so a full one holds more than its rate shows.
            cycling = flight / max(ended.rtt_s, _SHORTEST_S) if ended.waited and not filling else 0.0
            cycling = min(cycling, (1 + 1 / (PROBES_IN_A_WINDOW - 1)) * ended.load.rate)
            fitting = int(max(ended.load.rate, cycling) * self._wanted_s) + OWN_BYTES
            if queue_s > allowed_s:
                least = flight // 2
            else:
                least = min(self.window, 2 * fitting) if lossy else self.window
            self.window = max(LEAST_BYTES, fitting, least)
        self._earlier_rate, self._earlier_queue_s = ended.load.rate, ended.queue_s

    def _limit_pace(self, ended: Round, lossy: bool, full: bool) -> None:
        if not full:
            self._pace_limit = min(_FASTEST, PACE_GAIN * self._pace_limit)
        elif ended.waited:
            gain, fall = (LOSSY_GAIN, LOSSY_FALL) if lossy else (QUEUED_GAIN, QUEUED_FALL)
            # One round may have had a time-out or a pause in it, so the pace falls by steps.
            lowest = max(fall * self._pace / self._slack, PACKET_BYTES / (ended.rtt_s + 2 * BURST_S))
            self._pace_limit = max(gain * max(ended.load.rate, self._earlier_rate), lowest)

    def _is_in_doubt(self, ended: Round, too_long: bool, now: float) -> bool:
        """Whether it is time to test whose queue it is that holds the sender back."""
        recent_rate = max(ended.load.rate, self._earlier_rate)
        if not too_long:
            self._standing_since, self._best_rate = math.inf, recent_rate
            return False
        self._standing_since = min(self._standing_since, now)
        self._best_rate = max(self._best_rate, recent_rate)
        # While our own queue stands the line is full, and the rate does not fall.
        fallen = recent_rate < FALLEN_SHARE * self._best_rate
        due = now >= max(self._standing_since + STANDING_S, self._tested_at + EXPIRY_S)
        # A queue that is draining anyway would pass any test.
        steady = ended.queue_s > (1 - SHORTER_SHARE / 4) * self._earlier_queue_s
        return ended.waited and steady and (fallen or due)

    def _judge_test(self, test: _Test, ended: Round, allowed_s: float, now: float) -> None:
        if ended.queue_s < (1 - SHORTER_SHARE) * test.queue_s:
            self._foreign_s, self.window = 0.0, test.window
        elif test.rounds > 1:
            self._test = test._replace(rounds=test.rounds - 1)
            return
        else:
            # A part of the allowance counts as used. Two senders that each took the other's queue for none
            # of their own would otherwise outbid each other until the line's buffer was full.
            self._foreign_s = max(0.0, ended.queue_s - allowed_s / 2)
            self.window = int(max(test.window, min(self._best_rate * ended.rtt_s, 2 * test.window)))
            self._pace_limit, self._full_at = _FASTEST, -math.inf
        self._test, self._tested_at, self._best_rate = None, now, 0.0
