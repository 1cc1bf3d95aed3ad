"""One calendar for all deliveries and all hosts' timers, and the one task that pumps it."""

from collections.abc import Callable
from heapq import heappop, heappush
from math import ceil, inf
from typing import Any

import trio

from sims.network.trio_internals import Events, FastForward

# Events are rounded up to about a millisecond, so that many share one move of the clock.
# A power of two keeps every tick exact as a float, and so no timer is ever early.
TICKS_PER_SECOND = 1024


class Scheduler(trio.abc.Instrument):
    def __init__(self) -> None:
        self._fast = FastForward.if_possible()
        self.now: Callable[[], float] = self._fast.now if self._fast else trio.current_time
        self._ticks: list[int] = []
        self._events: dict[int, Events] = {}
        self._pump: trio.lowlevel.Task | None = None
        self._failure: BaseException | None = None
        self._failed = trio.Event()
        self._alarm: trio.CancelScope | None = None

    @property
    def pending(self) -> int:
        return sum(map(len, self._events.values())) // 2

    def at(self, when: float, action: Callable[..., object], *args: Any) -> None:
        """Events of one tick run in the order in which they were added."""
        tick = ceil(when * TICKS_PER_SECOND)
        events = self._events.get(tick)
        if events is not None:
            events += action, args
            return
        self._events[tick] = [action, args]
        heappush(self._ticks, tick)
        if self._alarm is not None:
            self._alarm.deadline = self._ticks[0] / TICKS_PER_SECOND

    def after(self, delay: float, action: Callable[..., object], *args: Any) -> None:
        self.at(self.now() + delay, action, *args)

    async def pump(self) -> None:
        if self._fast is None:
            await self._pump_by_sleeping()
            return
        self._pump = trio.lowlevel.current_task()
        trio.lowlevel.add_instrument(self)
        try:
            await self._failed.wait()
        finally:
            trio.lowlevel.remove_instrument(self)
        assert self._failure is not None
        raise self._failure

    async def _pump_by_sleeping(self) -> None:
        while True:
            due = self._ticks[0] / TICKS_PER_SECOND if self._ticks else inf
            with trio.CancelScope(deadline=due) as self._alarm:
                await trio.sleep_forever()
            self._alarm = None
            events = iter(self._events.pop(heappop(self._ticks)))
            for action in events:
                action(*next(events))

    def before_io_wait(self, timeout: float) -> None:
        # Between two batches of tasks, so the clock cannot move under one that still waits for its turn.
        if self._fast and self._pump:
            try:
                self._fast.run_as(self._pump, self._ticks, self._events, 1 / TICKS_PER_SECOND)
            except BaseException as error:
                # Trio would only log what an instrument raises.
                self._failure, self._pump = error, None
                self._failed.set()
