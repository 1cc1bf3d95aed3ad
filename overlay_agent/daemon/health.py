"""How the process around a node is doing, for `status` and the metrics."""

import logging

import trio

from overlay_agent.system.log_writer import BackgroundLog
from peers.bounded import TokenBucket
from planner.address import Address

_logger = logging.getLogger(__name__)


class Health:
    def __init__(self, version: str) -> None:
        # Read at the start: after an upgrade, what is installed is no longer what runs.
        self.version = version
        self.log: BackgroundLog | None = None
        self.metrics: Address | None = None
        self.internal_errors = 0
        self._started = trio.current_time()
        # A packet that trips a bug may come again and again.
        self._reports = TokenBucket(rate=1 / 60, burst=5)

    @property
    def uptime_s(self) -> float:
        return trio.current_time() - self._started

    def on_error(self, error: Exception) -> None:
        """A bug in the handling of one packet or timer must not take a supernode's clients down."""
        self.internal_errors += 1
        if self._reports.take(trio.current_time()):
            _logger.error("The node met an internal error, and goes on.", exc_info=error)

    def problem(self) -> str | None:
        if not self.internal_errors:
            return None
        return f"Internal errors so far: {self.internal_errors:,}; the node's output has the details."
