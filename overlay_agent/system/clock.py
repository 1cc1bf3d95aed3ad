"""Real time, and timers kept in one heap that one task serves."""

import heapq
import math
import sys
import time
from collections.abc import Callable
from itertools import count

import trio

# Cancelled timers are swept out whenever the heap has doubled, and never below this size.
MIN_SWEEP_SIZE = 256


class _Timer:
    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class SystemClock:
    def __init__(self, on_error: Callable[[Exception], None]) -> None:
        self._on_error = on_error
        self._heap: list[tuple[float, int, _Timer]] = []
        self._order = count()
        self._sweep_at = MIN_SWEEP_SIZE
        self._sleep = trio.CancelScope()
        self._wake_at = -math.inf
        # Bound once: `trio.current_time` looks the clock up on every call, and each packet asks.
        self.now = trio.lowlevel.current_clock().current_time
        self.wall = time.time

    def lived(self) -> float:
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        elif sys.platform == "darwin":
            return time.clock_gettime(time.CLOCK_MONOTONIC)
        else:
            return time.monotonic()

    def call_later(self, delay: float, callback: Callable[[], object]) -> _Timer:
        when, timer = self.now() + delay, _Timer(callback)
        heapq.heappush(self._heap, (when, next(self._order), timer))
        if when < self._wake_at:
            self._sleep.deadline = self._wake_at = when
        if len(self._heap) > self._sweep_at:
            self._heap[:] = [entry for entry in self._heap if entry[2].callback is not None]
            heapq.heapify(self._heap)
            self._sweep_at = max(MIN_SWEEP_SIZE, 2 * len(self._heap))
        return timer

    async def run(self) -> None:
        heap = self._heap
        while True:
            self._wake_at = heap[0][0] if heap else math.inf
            with trio.CancelScope(deadline=self._wake_at) as self._sleep:
                await trio.sleep_forever()
            self._wake_at = -math.inf
            # Timers set by these callbacks wait for the next round, so that they cannot starve the sockets.
            now, newest = self.now(), next(self._order)
            while heap and heap[0][0] <= now and heap[0][1] < newest:
                timer = heapq.heappop(heap)[2]
                callback, timer.callback = timer.callback, None
                if callback is not None:
                    try:
                        callback()
                    except Exception as error:
                        self._on_error(error)
