"""Every use of Trio's private names: repeatable scheduling, holding tasks back, and a cheap MockClock."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from heapq import heappop
from typing import Any, TypeVar

import trio
import trio.testing
from trio._core import _run

T = TypeVar("T")
# What is due at one tick: each function is followed by its arguments, which saves a tuple for each.
Events = list[Any]


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Trio shuffles its run queue. Inside this block the shuffle depends on `seed` alone."""
    module: Any = _run
    allowed, state = module._ALLOW_DETERMINISTIC_SCHEDULING, module._r.getstate()
    module._ALLOW_DETERMINISTIC_SCHEDULING = True
    module._r.seed(seed)
    try:
        yield
    finally:
        module._ALLOW_DETERMINISTIC_SCHEDULING = allowed
        module._r.setstate(state)


def run_virtual(main: Callable[..., Awaitable[T]], *args: object, seed: int = 0) -> T:
    """`trio.run`, repeatably and under a virtual clock."""
    with repeatable(seed):
        return trio.run(main, *args, clock=trio.testing.MockClock(autojump_threshold=0))


class HeldTasks(trio.abc.Instrument):
    """Keeps a task and all that it started from running, until `release`. Their deadlines still pass."""

    def __init__(self, root: trio.lowlevel.Task) -> None:
        self._root = root
        self._runnable = _run.GLOBAL_RUN_CONTEXT.runner.runq
        self._held: list[trio.lowlevel.Task] = []
        trio.lowlevel.add_instrument(self)

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        ancestor = task
        while ancestor is not self._root:
            if ancestor.parent_nursery is None:
                return
            ancestor = ancestor.parent_nursery.parent_task
        self._runnable.remove(task)
        self._held.append(task)

    def release(self) -> None:
        trio.lowlevel.remove_instrument(self)
        self._runnable.extend(self._held)


class FastForward:
    """Moves the clock from event to event for as long as no task could notice.

    Trio's own autojump costs two turns of its loop and a cancellation for each instant that it visits.
    """

    def __init__(self, clock: trio.testing.MockClock) -> None:
        self._clock = clock
        self._runner = _run.GLOBAL_RUN_CONTEXT.runner
        self.now: Callable[[], float] = partial(getattr, clock, "_virtual_base")

    @classmethod
    def if_possible(cls) -> "FastForward | None":
        clock = trio.lowlevel.current_clock()
        if isinstance(clock, trio.testing.MockClock) and clock.rate == 0 and clock.autojump_threshold == 0:
            return cls(clock)
        return None

    def run_as(
        self, task: trio.lowlevel.Task, ticks: list[int], events: dict[int, Events], tick_s: float
    ) -> None:
        """Between two turns of Trio's loop, runs what is due as if `task` did. Waking it costs a turn."""
        if ticks and not self._runner.runq:
            _run.GLOBAL_RUN_CONTEXT.task = task
            try:
                task.context.run(self._run_while_idle, ticks, events, tick_s)
            finally:
                del _run.GLOBAL_RUN_CONTEXT.task

    def _run_while_idle(self, ticks: list[int], events: dict[int, Events], tick_s: float) -> None:
        runner, clock = self._runner, self._clock
        runnable, waiting_for_idle, next_deadline = (
            runner.runq,
            runner.waiting_for_idle,
            runner.deadlines.next_deadline,
        )
        while ticks and not runnable and not waiting_for_idle:
            when, deadline = ticks[0] * tick_s, next_deadline()
            if when < clock._virtual_base:
                when = clock._virtual_base
            if deadline <= when:
                clock._virtual_base = max(deadline, clock._virtual_base)
                return
            clock._virtual_base = when
            due = iter(events.pop(heappop(ticks)))
            for action in due:
                action(*next(due))
