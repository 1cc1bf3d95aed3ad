"""How much a supernode relays for whom, and what its users do when it says that it is busy.

A supernode relays no more than its cap and its month's budget allow, and shares that fairly. What is over is
dropped. By then it has already crossed the supernode's line, so senders who want more than their share are
told what it is. They note it on their path to the supernode, and drop the excess themselves.

Nothing here guards the supernode's line. The pacer of each relayed pair sees that line's queue from end to
end, and the pacer of each of the supernode's own links sees it hop by hop. This module only reads those
links' estimators, to say whether the line is full.
"""

import math
from collections.abc import Callable, Collection

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.relay_budget import RelayBudget
from overlay_agent.overlay.settings import OverlaySettings
from peers.fair_share import MIN_BURST_BYTES, FairShare
from peers.packets import ENVELOPE
from peers.wire.codec import NodeId
from peers.wire.serving import RelayBusy
from planner.relay_share import fair_share, is_binding

TICK_S = 0.25
# Less than this is signalling and messages, which nobody need watch.
DEMAND_BYTES, WATCHED_BYTES_PER_S = 16_384, 32_000
# Room for any burst of a sender that keeps to its share, since a relay would drop parts of datagrams.
RELAY_BURST_BYTES = 3 * MIN_BURST_BYTES
# Senders keep a little under their share, so that the relay need drop nothing.
SENDERS_SHARE = 0.95
# Packets this small use that margin, for a sender that loses its probes has to wait for a time-out.
PROBE_BYTES = 80
# A sender that pauses must not flood the line when it goes on.
NOTICE_S = 30.0
# A sender under a low share sends in bursts, and may not seem to want more. It hears of this much more.
WORTH_TELLING = 1.5
BUSY_S = 10.0
# Light traffic starts no ticks, and a new month brings a new budget.
BUDGET_REVIEW_S = 60.0
# A queue elsewhere delays one link. Only one on this node's own line delays all of these, tick after tick.
WITNESSES, FULL_QUEUE_S, FULL_TICKS = 3, 0.01, 6


def _relayed_size(packets: list[bytes]) -> int:
    return sum(map(len, packets)) + ENVELOPE.size * len(packets)


class RelayLoad:
    """It ticks only while the relay carries much."""

    def __init__(self, context: NodeContext, link: LinkLayer, settings: OverlaySettings) -> None:
        self._clock = context.host.clock
        self._counts = context.counts
        self._link = link
        self._cap = settings.relay_bytes_per_second
        self._share = FairShare(self._cap, RELAY_BURST_BYTES)
        # What each sender has asked this node to relay since the last tick, dropped or not.
        self._demand: dict[Peer, int] = {}
        self._demand_bytes = self._relayed = self._full_ticks = 0
        # Each sender's share, and when its notice runs out.
        self._told: dict[Peer, tuple[float, float]] = {}
        self._witnesses: list[Peer] = []
        self._ticked_at: float | None = None
        self._capped_at = self._full_at = -math.inf
        self._line_bytes_per_s = 0.0
        self.budget = RelayBudget(context, settings.relay_bytes_per_month)
        self.carried = 0.0
        # The role layer puts here what to do when a supernode has become busy.
        self.on_busy_relay: Callable[[Peer], object] = lambda supernode: None
        self._review_soon = Coalescer(self._clock, BUDGET_REVIEW_S, self._apply_limit)
        self._apply_limit()
        link.requests.serve(RelayBusy, self._on_notice)

    def set_limits(self, settings: OverlaySettings) -> None:
        self._cap = settings.relay_bytes_per_second
        self.budget.set(settings.relay_bytes_per_month)
        self._apply_limit()

    @property
    def busy(self) -> bool:
        return self._clock.now() - max(self._capped_at, self._full_at) < BUSY_S

    @property
    def line_bytes_per_s(self) -> int | None:
        """What it relays while its own line is full, or None if that has not been so lately."""
        return round(self._line_bytes_per_s) if self._clock.now() - self._full_at < BUSY_S else None

    @property
    def spare_bytes_per_s(self) -> int:
        return max(0, round(min(self._limit(), self.line_bytes_per_s or math.inf) - self.carried))

    def _limit(self) -> float:
        return min(self._cap, self.budget.limit())

    def _apply_limit(self) -> float:
        self._share.set_rate(limit := self._limit())
        if self.budget.is_set:
            self._review_soon()
        return limit

    # As a supernode

    def admit(self, sender: Peer, packets: list[bytes]) -> list[bytes]:
        """Those of the sender's packets that this node will relay."""
        size = _relayed_size(packets)
        self._demand[sender] = self._demand.get(sender, 0) + size
        self._demand_bytes += size
        if self._ticked_at is None and self._demand_bytes >= DEMAND_BYTES:
            self._begin_tick()
        admitted = self._share.admit_many(sender.id, packets, size, self._clock.now())
        if admitted is not packets:
            self._counts["relay_over_cap"] += len(packets) - len(admitted)
            size = _relayed_size(admitted)
        self._counts["relayed_bytes"] += size
        return admitted

    def _begin_tick(self) -> None:
        self._demand, self._demand_bytes = {}, 0
        self._ticked_at, self._relayed = self._clock.now(), self._counts["relayed_bytes"]
        self._clock.call_later(TICK_S, self._tick)

    def _tick(self) -> None:
        began, self._ticked_at = self._ticked_at, None
        elapsed = max(TICK_S, self._clock.now() - (began or 0.0))
        demand = {peer: size / elapsed for peer, size in self._demand.items()}
        self.carried = (self._counts["relayed_bytes"] - self._relayed) / elapsed
        limit, offered = self._apply_limit(), sum(demand.values())
        self._tell_senders(limit, demand)
        if offered >= WATCHED_BYTES_PER_S or (offered and is_binding(limit, offered)):
            self._read_line(demand)
            self._begin_tick()
        else:
            self._demand, self._demand_bytes, self._witnesses = {}, 0, []
            self.carried, self._full_ticks = 0.0, 0

    def _tell_senders(self, limit: float, demand: dict[Peer, float]) -> None:
        """Those who want their whole share, and those whom an earlier notice holds back."""
        share = SENDERS_SHARE * fair_share(limit, list(demand.values()))
        now = self._clock.now()
        # A notice outlasts a quiet tick, so it is remembered until it runs out.
        self._told = {peer: told for peer, told in self._told.items() if told[1] > now}
        for peer, rate in demand.items():
            before = self._told[peer][0] if peer in self._told else share
            pressing = is_binding(min(share, before), rate)
            if pressing:
                self._capped_at = now
            if pressing or share > WORTH_TELLING * before:
                self._told[peer] = share, now + NOTICE_S
                self._link.requests.notify(peer, RelayBusy(round(share), NOTICE_S))

    def _read_line(self, senders: Collection[Peer]) -> None:
        if len(self._witnesses) < 2 or not all(each.linked for each in self._witnesses):
            # Those who send may be filling their own lines, so they come last.
            linked = (peer for peer in self._link.peers if peer.on_udp and peer.linked)
            self._witnesses = sorted(linked, key=lambda peer: peer in senders)[:WITNESSES]
        paths = [(peer, peer.path) for peer in self._witnesses if peer.path]
        full = len(paths) > 1 and all(path.estimator.queues_s >= FULL_QUEUE_S for _, path in paths)
        self._full_ticks = min(self._full_ticks + 1, 2 * FULL_TICKS) if full else max(self._full_ticks - 1, 0)
        self._line_bytes_per_s += (self.carried - self._line_bytes_per_s) / 2
        if self._full_ticks >= FULL_TICKS:
            self._full_at = self._clock.now()
        for peer, path in paths:
            self._link.paths.probe_path(peer, path)

    # As its user

    def _on_notice(self, supernode: Peer, notice: RelayBusy) -> None:
        """A supernode can hold back only what is sent through itself, which it could drop anyway."""
        now, path = self._clock.now(), supernode.path
        if path and supernode.record.supernode:
            news = not supernode.is_busy(now)
            path.share = path.share or FairShare(notice.bytes_per_s)
            path.share.set_rate(notice.bytes_per_s)
            path.busy_until = now + min(notice.seconds, NOTICE_S)
            if news:
                self.on_busy_relay(supernode)

    def within_share(self, hop: Peer, to: NodeId, packets: list[bytes]) -> list[bytes]:
        """Those of the packets that the next supernode has room for."""
        path = hop.path
        if path is None or path.share is None or (now := self._clock.now()) >= path.busy_until:
            return packets
        if len(packets) == 1 and len(packets[0]) <= PROBE_BYTES:
            return packets
        admitted = path.share.admit_many(to, packets, _relayed_size(packets), now)
        self._counts["relay_held_back"] += len(packets) - len(admitted)
        return admitted
