"""Drops the datagrams that the way to a peer cannot carry, before they can crowd out anything else."""

import math
from collections import Counter
from functools import partial

from overlay_agent.apps.streams.flood_gate import FloodGate
from overlay_agent.apps.streams.transport import Transport
from overlay_agent.base.host import Clock
from peers.packets import DATA_OVERHEAD
from peers.wire.streams import MARK, RECEIPT, DatagramKind
from planner.datagram_rate import SAMPLE_S, Burst, DatagramRate, Receipt

# A prime, so that marks do not fall into step with a queue that drops every second or fourth packet.
DATAGRAMS_PER_MARK = 19
# What a datagram costs the line beside its payload, so that small ones count for what they are.
OVERHEAD_BYTES = DATA_OVERHEAD + 29
# Seconds' worth of datagrams that may leave at once under a limit.
BURST_S = 0.05
# Seconds with nothing to send, after which a limit says nothing about the way.
STALE_S = 10.0
# Seconds in which the queue that a limited flood keeps up has gone.
DRAINING_S = 0.08
# The first receipt counts, so each further mark makes it less likely that loss or jitter decides.
MARKS_AFTER_A_BURST = 3


class Policer:
    """The datagrams to and from one peer."""

    def __init__(self, clock: Clock, transport: Transport, peer_id: bytes, counts: Counter[str]) -> None:
        self._clock = clock
        self._now = clock.now
        self._transport = transport
        self._peer_id = peer_id
        self._counts = counts
        # The rate and the gate hold for this way alone.
        self._way = transport.way(peer_id)
        self._rate = DatagramRate()
        self._gate: FloodGate | None = FloodGate(clock)
        self._sent_count = self._sent_bytes = self._received_bytes = 0
        self._free_at = self._marked_at = self._drained_at = -math.inf

    def send(self, payload: bytes) -> None:
        self._follow_the_way()
        gate = self._gate
        if gate and self._now() < self._drained_at:
            self._drop()
            return
        if not (gate.hold(payload) if gate and gate.burst else self._send_within_limit(payload)):
            self._drop()
        if gate and (burst := gate.count(len(payload) + OVERHEAD_BYTES)) and not gate.burst:
            self._close_gate(gate, burst)

    def _follow_the_way(self) -> None:
        way, limited = self._transport.way(self._peer_id), self._rate.limit is not None
        if way != self._way or (limited and self._now() - self._marked_at > STALE_S):
            if limited or (self._gate and self._gate.still_flooded):
                # The new way may share a line with the old, whose queue would add to the next burst's.
                self._drained_at = max(self._free_at, self._marked_at) + DRAINING_S
            self._way, self._rate, self._marked_at = way, DatagramRate(), -math.inf
            self._replace_gate(FloodGate(self._clock))

    def _drop(self) -> None:
        self._counts["datagrams_over_rate"] += 1
        self._transport.held_back(self._peer_id)

    def _send_within_limit(self, payload: bytes) -> bool:
        size = len(payload) + OVERHEAD_BYTES
        mark = not self._sent_count % DATAGRAMS_PER_MARK or self._marked_at == -math.inf
        if limit := self._rate.limit:
            now = self._now()
            if self._free_at > now + BURST_S:
                return False
            self._free_at = max(self._free_at, now) + size / limit
            mark = mark or now - self._marked_at >= SAMPLE_S
        if mark:
            self._mark()
        self._sent_count += 1
        self._sent_bytes += size
        self._transport.send_datagram(self._peer_id, payload)
        return True

    def _mark(self) -> None:
        self._marked_at = self._now()
        mark = MARK.pack(DatagramKind.MARK, self._marked_at, self._sent_count, self._sent_bytes)
        self._transport.send_datagram(self._peer_id, mark)

    def _close_gate(self, gate: FloodGate, burst: Burst) -> None:
        if timeout_s := self._transport.relayed_receipt_timeout(self._peer_id):
            gate.close(burst, timeout_s, partial(self._judge_burst, gate, None))
            for _ in range(MARKS_AFTER_A_BURST):
                self._mark()
        else:
            self._gate = None

    def _judge_burst(self, gate: FloodGate, after: Receipt | None) -> None:
        burst = gate.burst if gate.still_flooded else None
        settled = burst is None or self._rate.judge_burst(burst, after, self._now())
        # What was held makes the next burst.
        self._replace_gate(None if settled else FloodGate(self._clock))

    def _replace_gate(self, successor: FloodGate | None) -> None:
        gate, self._gate = self._gate, successor
        if gate:
            gate.cancel()
            for payload in gate.held:
                self.send(payload)

    def on_datagram(self, payload: bytes) -> None:
        self._received_bytes += len(payload) + OVERHEAD_BYTES

    def on_mark(self, payload: bytes) -> None:
        if len(payload) >= MARK.size:
            marked = MARK.unpack_from(payload)[1:]
            receipt = RECEIPT.pack(DatagramKind.RECEIPT, *marked, self._now(), self._received_bytes)
            self._transport.send_datagram(self._peer_id, receipt)

    def on_receipt(self, payload: bytes) -> None:
        if len(payload) < RECEIPT.size:
            return
        receipt, now, gate = Receipt(*RECEIPT.unpack_from(payload)[1:]), self._now(), self._gate
        if now - 60 < receipt.sent_at <= now and math.isfinite(receipt.received_at):
            self._rate.add(receipt, now)
            if gate and gate.burst and receipt.sent_datagrams == self._sent_count:
                self._judge_burst(gate, receipt)
