"""How services tell each other of changes without knowing each other."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec

import trio
from attrs import frozen

from overlay_agent.base.bugs import report_bug
from overlay_agent.base.host import Clock

P = ParamSpec("P")


class Signal(Generic[P]):
    """Calls its listeners at once, in the order in which they connected. A bug in one skips no other."""

    __slots__ = ("_listeners",)

    def __init__(self) -> None:
        # A tuple, so that a listener may connect or disconnect while it is called.
        self._listeners: tuple[Callable[P, object], ...] = ()

    def connect(self, listener: Callable[P, object]) -> None:
        self._listeners = (*self._listeners, listener)

    def disconnect(self, listener: Callable[P, object]) -> None:
        at = self._listeners.index(listener)
        self._listeners = self._listeners[:at] + self._listeners[at + 1 :]

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in self._listeners:
            try:
                listener(*args, **kwargs)
            except Exception as error:
                report_bug(error)


async def any_of(*signals: Signal[Any]) -> None:
    """Waits until one of them is emitted."""
    emitted = trio.Event()

    def wake(*_: object) -> None:
        emitted.set()

    for signal in signals:
        signal.connect(wake)
    try:
        await emitted.wait()
    finally:
        for signal in signals:
            signal.disconnect(wake)


class Wakeup:
    """Lets one task sleep until it is needed. A `set` while it works is not lost."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._event = trio.Event()

    def set(self, *_: object) -> None:
        self._event.set()

    async def wait(self, timeout: float) -> None:
        timer = self._clock.call_later(timeout, self.set)
        try:
            await self._event.wait()
        finally:
            timer.cancel()
        self._event = trio.Event()


class Coalescer:
    """Runs a function once after a delay, however often it is asked for meanwhile."""

    __slots__ = ("_clock", "_delay", "_function", "_pending")

    def __init__(self, clock: Clock, delay: float, function: Callable[[], object]) -> None:
        self._clock = clock
        self._delay = delay
        self._function = function
        self._pending = False

    def __call__(self, *_: object) -> None:
        if not self._pending:
            self._pending = True
            self._clock.call_later(self._delay, self._run)

    def _run(self) -> None:
        self._pending = False
        self._function()


def every(clock: Clock, interval: float, function: Callable[[], object]) -> None:
    clock.call_later(interval, _Repeat(clock, interval, function))


@frozen
class _Repeat:
    clock: Clock
    interval: float
    function: Callable[[], object]

    def __call__(self) -> None:
        self.clock.call_later(self.interval, self)
        self.function()
