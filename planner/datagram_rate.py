"""How fast datagrams may be sent to a peer, from the receipts that it returns.

A flood of datagrams overflows the line's queue, which then drops probes and keystrokes as readily as the
flood. So the sender drops the excess itself. There is no limit until receipts show that much less arrives
than leaves. The limit then swings about the rate that arrived: below it until the queue has drained, and
up until the queue grows again.
"""

import math

from attrs import frozen

# A sample covers at least this many seconds and datagrams, so that bursts and stray losses even out.
SAMPLE_S, SAMPLE_DATAGRAMS = 0.2, 38
# Under a low limit that many take long to send. This many will do if they all arrive, or if hardly any do.
SHORT_SAMPLE_DATAGRAMS = 4
# Less than this share of the usual arriving, twice in a row, is an overload and no hiccup.
OVERLOADED_BELOW = 0.8
# A queue this long is no burst, so a sample need not wait out its seconds.
LONG_QUEUE_S = 0.4
# The limit leaves the queue room to drain in these seconds, within these shares of the line's rate.
DRAIN_S, LEAST_SHARE, MOST_SHARE = 1.5, 0.4, 0.85
# Datagrams that are split vanish almost wholly in an overload, so what arrives may understate the line.
# The limit then falls by no more than this factor, and starts to rise by a larger step.
DEEPEST_CUT, BOLD_STEP = 8, 0.3
LEAST_BYTES_PER_S = 4000
FIRST_STEP, STEP_GROWTH, LARGEST_STEP = 0.03, 1.4, 1.0
# Once a burst has shown a relayed way to be thin, any overshoot may be a third party's delay. So the steps
# grow slowly, and stop while a queue is growing: while less than this share arrives.
WARY_FIRST_STEP, WARY_STEP_GROWTH, FILLING_BELOW = 0.02, 1.05, 0.98
# For each sample.
RETURN_FACTOR, BEST_DECAY = 2.0, 0.98
ALLOWED_QUEUE_S = 0.05
# The path's own delay is the shortest in one to two such periods.
BASE_PERIOD_S = 15.0
# So many bytes within so many seconds are the start of a flood. They take 64 ms of a line of 2 Mbit/s.
FLOOD_BYTES, FLOOD_S = 16_000, 0.06
# A shorter queue behind them may be jitter.
BURST_QUEUE_S = 0.015


@frozen
class Receipt:
    """Each end's clock and running totals as a mark passed it."""

    sent_at: float
    sent_datagrams: int
    sent_bytes: int
    received_at: float
    received_bytes: int


@frozen
class Burst:
    size: int
    began: float
    ended: float


@frozen
class _Overload:
    at: float
    sent_per_s: float
    share: float


class DatagramRate:
    def __init__(self) -> None:
        # Bytes a second, or None for no limit.
        self.limit: float | None = None
        self._capacity = 0.0
        self._step = FIRST_STEP
        self._wary = False
        self._burst_rate: float | None = None
        # The most that arrived lately. After a passing overload the limit returns to it quickly.
        self._best = 0.0
        # What arrives of what is sent, on a path that loses much at any rate.
        self._usual_share = 1.0
        self._suspected = False
        self._overload: _Overload | None = None
        self._sample_from: Receipt | None = None
        self._shortest_s = self._shortest_before_s = math.inf
        self._period_ends = self._judged_burst_at = -math.inf

    def add(self, receipt: Receipt, now: float) -> None:
        # The clocks differ, so only its changes mean anything. A round trip would count the way back too.
        delay_s = receipt.received_at - receipt.sent_at
        if now >= self._period_ends:
            self._shortest_before_s, self._shortest_s = self._shortest_s, math.inf
            self._period_ends = now + BASE_PERIOD_S
        self._shortest_s = min(self._shortest_s, delay_s)
        first = self._sample_from
        # A sample must not reach back to before the limit was cut.
        if first is None or first.sent_at < (self._overload.at if self._overload else self._judged_burst_at):
            self._sample_from = receipt
            return
        sending_s, receiving_s = receipt.sent_at - first.sent_at, receipt.received_at - first.received_at
        queue_s = self._queue_s(receipt)
        long_enough = sending_s >= SAMPLE_S or (queue_s >= LONG_QUEUE_S and sending_s > 0)
        count = receipt.sent_datagrams - first.sent_datagrams
        sent, received = receipt.sent_bytes - first.sent_bytes, receipt.received_bytes - first.received_bytes
        clear = self.limit is not None and not sent / 3 < received < sent
        if not long_enough or count < (SHORT_SAMPLE_DATAGRAMS if clear else SAMPLE_DATAGRAMS):
            return
        self._sample_from = receipt
        # Otherwise the peer has restarted, or makes its figures up.
        if sent > 0 and received >= 0 and 0 < receiving_s < math.inf:
            self._judge(now, sent / sending_s, received / receiving_s, queue_s)

    def judge_burst(self, burst: Burst, after: Receipt | None, now: float) -> bool:
        """The queue that a burst has left shows the line's rate. False if it takes another burst to tell.

        `after` has been added. It is None if no receipt came, as when the burst overflowed the queue.
        """
        queue_s = self._queue_s(after) if after else now - burst.ended
        if queue_s <= BURST_QUEUE_S:
            return True
        before, self._burst_rate = self._burst_rate, burst.size / (burst.ended - burst.began + queue_s)
        if before is None:
            return False  # Once may be jitter or loss, and a wrong limit would cut an ordinary call.
        self._capacity = max(before, self._burst_rate)
        self._judged_burst_at, self._wary = now, after is not None
        self._drain(queue_s)
        return True

    def _queue_s(self, receipt: Receipt) -> float:
        return receipt.received_at - receipt.sent_at - min(self._shortest_s, self._shortest_before_s)

    def _judge(self, now: float, sent_per_s: float, received_per_s: float, queue_s: float) -> None:
        share = received_per_s / sent_per_s
        if share < OVERLOADED_BELOW * self._usual_share:
            if self._suspected or self.limit is not None:
                self._cut(_Overload(now, sent_per_s, share), received_per_s, queue_s)
            self._suspected = True
            return
        self._suspected, self._overload = False, None
        self._usual_share += max(0.0, min(share, 1.0) - self._usual_share) / 16
        self._best = max(BEST_DECAY * self._best, received_per_s)
        if self.limit is None:
            return
        self._capacity = max(self._capacity, min(received_per_s / self._usual_share, self.limit))
        if queue_s > ALLOWED_QUEUE_S:
            if share > 1:  # The queue is ours, so what arrives is all that the line carries.
                self._capacity = received_per_s / self._usual_share
            self._drain(queue_s)
        elif self.limit > 2 * sent_per_s:
            self.limit = None
        elif not (self._wary and queue_s > BURST_QUEUE_S and share < FILLING_BELOW * self._usual_share):
            known = min(RETURN_FACTOR * self.limit, MOST_SHARE * self._best)
            self.limit = max(self.limit * (1 + self._step), MOST_SHARE * self._capacity, known)
            self._step = min(self._step * (WARY_STEP_GROWTH if self._wary else STEP_GROWTH), LARGEST_STEP)

    def _cut(self, overload: _Overload, received_per_s: float, queue_s: float) -> None:
        self._best *= MOST_SHARE
        before, self._overload = self._overload, overload
        slower = before is not None and overload.sent_per_s < 0.9 * before.sent_per_s
        alike = before is not None and before.share > 0.3 and abs(overload.share - before.share) < 0.1
        if slower and alike and queue_s <= ALLOWED_QUEUE_S:
            # Sending less lost the same share, and no queue did it, so the loss is not ours to cure.
            self._usual_share, self.limit, self._overload = overload.share, None, None
        else:
            self._capacity = max(received_per_s / self._usual_share, overload.sent_per_s / DEEPEST_CUT)
            self._drain(queue_s)
            if overload.share < 1 / 3:
                self._step = BOLD_STEP

    def _drain(self, queue_s: float) -> None:
        share = min(max(1 - queue_s / DRAIN_S, LEAST_SHARE), MOST_SHARE)
        self.limit = max(share * self._capacity, LEAST_BYTES_PER_S)
        self._step = WARY_FIRST_STEP if self._wary else FIRST_STEP
