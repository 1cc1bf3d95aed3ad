"""Keeps a supernode's relaying within its cap, its budget and its line, and tells senders their share."""

import math
from collections.abc import Container
from functools import partial

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Coalescer, Signal
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.relay import Relay
from overlay_agent.overlay.settings import OverlaySettings
from overlay_agent.roles.line_watch import LineWatch
from overlay_agent.roles.relay_budget import RelayBudget
from peers.wire.serving import RelayBusy
from planner.relay_limit import TICK_S, LineLimit, adjust, fair_share, is_binding

# Less than this fills no line that a supernode could live on, and is not worth the probes.
WATCHED_BYTES_PER_S = 32_000
# Senders keep a little under their share, so that the relay need drop nothing.
SENDERS_SHARE = 0.95
# A sender that pauses must not flood the line when it goes on.
NOTICE_S = 30.0
# A sender under a low share sends in bursts, and may not seem to want more. It hears of this much more.
WORTH_TELLING = 1.5
BUSY_S = 10.0
# Light traffic starts no ticks, and a new month brings a new budget.
BUDGET_REVIEW_S = 60.0


class RelayCapacity:
    """It ticks only while the relay carries much."""

    def __init__(
        self, context: NodeContext, link: LinkLayer, relay: Relay, settings: OverlaySettings
    ) -> None:
        self._clock = context.host.clock
        self._counts = context.counts
        self._requests = link.requests
        self._relay = relay
        self._cap = settings.relay_bytes_per_second
        self._watch = LineWatch(self._clock, link) if settings.measure_service else None
        self._line = LineLimit()
        # Each sender's share, and when its notice runs out.
        self._told: dict[Peer, tuple[float, float]] = {}
        self._ticked_at: float | None = None
        self._relayed = 0
        self._busy_at = -math.inf
        self.budget = RelayBudget(context, settings.relay_bytes_per_month)
        self.carried = 0.0
        # It has just told senders to hold back.
        self.said_busy: Signal[[]] = Signal()
        relay.in_demand.connect(self._on_demand)
        self._review_soon = Coalescer(self._clock, BUDGET_REVIEW_S, self._apply_limit)
        self._apply_limit()

    def set_limits(self, settings: OverlaySettings) -> None:
        self._cap = settings.relay_bytes_per_second
        self.budget.set(settings.relay_bytes_per_month)
        self._apply_limit()

    @property
    def busy(self) -> bool:
        return self._clock.now() - self._busy_at < BUSY_S

    @property
    def line_bytes_per_s(self) -> int | None:
        return None if self._line.filled_at is None else round(self._line.filled_at)

    @property
    def spare_bytes_per_s(self) -> int:
        return max(0, round(self._limit() - self.carried))

    def _limit(self) -> float:
        return min(self._cap, self._line.bytes_per_s, self.budget.limit())

    def _apply_limit(self) -> float:
        self._relay.set_limit(limit := self._limit())
        if self.budget.is_set:
            self._review_soon()
        return limit

    def _on_demand(self) -> None:
        if self._ticked_at is None:
            self._begin_tick(self._relay.take_demand())

    def _begin_tick(self, senders: Container[Peer]) -> None:
        self._ticked_at, self._relayed = self._clock.now(), self._counts["relayed_bytes"]
        self._clock.call_later(TICK_S, self._tick)
        if self._watch:
            # Late in the tick, or the queue would have grown for a whole tick before it is read.
            self._clock.call_later(TICK_S / 2, partial(self._watch.probe, senders))

    def _tick(self) -> None:
        began, self._ticked_at = self._ticked_at, None
        elapsed = max(TICK_S, self._clock.now() - (began or 0.0))
        demand = {peer: size / elapsed for peer, size in self._relay.take_demand().items()}
        self.carried = (self._counts["relayed_bytes"] - self._relayed) / elapsed
        if self._watch and (reading := self._watch.read()):
            delay_s, round_trip = reading
            self._line = adjust(self._line, self.carried, delay_s, math.ceil(round_trip / TICK_S))
        limit, offered = self._apply_limit(), sum(demand.values())
        self._tell_senders(limit, demand)
        if offered >= WATCHED_BYTES_PER_S or (offered and is_binding(limit, offered)):
            self._begin_tick(demand)
        else:
            self.carried = 0.0
            if self._watch:
                self._watch.rest()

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
                self._busy_at = now
            if pressing or share > WORTH_TELLING * before:
                self._told[peer] = share, now + NOTICE_S
                self._requests.notify(peer, RelayBusy(round(share), NOTICE_S))
        if self._busy_at == now:
            self.said_busy.emit()
