"""Every use of Trio's private names: repeatable scheduling, and moving a MockClock cheaply."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import trio
import trio.testing
from trio._core import _run

T = TypeVar("T")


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


class FastForward:
    """Tells when no task could notice a jump of the clock, and makes the jump.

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

    def jump_if_idle(self, when: float) -> bool:
        runner, clock = self._runner, self._clock
        if runner.runq or runner.waiting_for_idle:
            return False
        if when < clock._virtual_base:
            when = clock._virtual_base
        if runner.deadlines.next_deadline() <= when:
            return False
        clock._virtual_base = when
        return True
