"""One calendar for all deliveries and all hosts' timers, and the one task that pumps it."""

from collections.abc import Callable
from heapq import heappop, heappush
from math import ceil, inf
from typing import Any

import trio

from sims.network.trio_internals import FastForward

# Events are rounded up to about a millisecond, so that many share one move of the clock.
# A power of two keeps every tick exact as a float, and so no timer is ever early.
TICKS_PER_SECOND = 1024

Event = tuple[Callable[..., object], tuple[Any, ...]]


class Scheduler(trio.abc.Instrument):
    def __init__(self) -> None:
        self._fast = FastForward.if_possible()
        self.now: Callable[[], float] = self._fast.now if self._fast else trio.current_time
        self._ticks: list[int] = []
        self._events: dict[int, list[Event]] = {}
        self._parked: trio.lowlevel.Task | None = None
        self._alarm: trio.CancelScope | None = None

    @property
    def pending(self) -> int:
        return sum(map(len, self._events.values()))

    def at(self, when: float, action: Callable[..., object], *args: Any) -> None:
        """Events of one tick run in the order in which they were added."""
        tick = ceil(when * TICKS_PER_SECOND)
        events = self._events.get(tick)
        if events is not None:
            events.append((action, args))
            return
        self._events[tick] = [(action, args)]
        heappush(self._ticks, tick)
        if self._alarm is not None:
            self._alarm.deadline = self._ticks[0] / TICKS_PER_SECOND

    def after(self, delay: float, action: Callable[..., object], *args: Any) -> None:
        self.at(self.now() + delay, action, *args)

    async def pump(self) -> None:
        if self._fast is None:
            await self._pump_by_sleeping()
            return
        trio.lowlevel.add_instrument(self)
        try:
            await self._pump_by_jumping(self._fast)
        finally:
            trio.lowlevel.remove_instrument(self)

    async def _pump_by_sleeping(self) -> None:
        while True:
            due = self._ticks[0] / TICKS_PER_SECOND if self._ticks else inf
            with trio.CancelScope(deadline=due) as self._alarm:
                await trio.sleep_forever()
            self._alarm = None
            for action, args in self._events.pop(heappop(self._ticks)):
                action(*args)

    async def _pump_by_jumping(self, fast: FastForward) -> None:
        ticks, events, jump_if_idle = self._ticks, self._events, fast.jump_if_idle
        task = trio.lowlevel.current_task()
        while True:
            self._parked = task
            await trio.lowlevel.wait_task_rescheduled(self._abort)
            while ticks and jump_if_idle(ticks[0] / TICKS_PER_SECOND):
                for action, args in events.pop(heappop(ticks)):
                    action(*args)

    def _abort(self, _: object) -> trio.lowlevel.Abort:
        self._parked = None
        return trio.lowlevel.Abort.SUCCEEDED

    def before_io_wait(self, timeout: float) -> None:
        # The pump is woken only here, between two batches of tasks and with none runnable. So it runs
        # alone, and cannot move the clock under a task that still waits for its turn.
        task, fast = self._parked, self._fast
        if task and fast and self._ticks and fast.jump_if_idle(self._ticks[0] / TICKS_PER_SECOND):
            self._parked = None
            trio.lowlevel.reschedule(task)
