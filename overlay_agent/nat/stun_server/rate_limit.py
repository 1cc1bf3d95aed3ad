"""How many requests are answered, and whose."""

from overlay_agent.base.host import Clock
from peers.scope import site_key

WINDOW_S = 1.0
# Half of each window's total is kept for sources that have asked less than this: one whole `check`.
LIGHT_USE = 30
MAX_SOURCES = 100_000  # in one window; about 10 MB


class RateLimit:
    """Counts in fixed windows, which costs one look-up a request and needs no clean-up."""

    def __init__(self, clock: Clock, per_source: int, total: int) -> None:
        self._clock = clock
        self._per_source = per_source
        self._total = total
        self._used: dict[str | bytes, int] = {}
        self._start_window()

    def _start_window(self) -> None:
        self._used.clear()
        self._allowance = self._per_source
        self._reserve = self._total // 2
        self._left = self._total - self._reserve

    def admit(self, ip: str, cost: int = 1) -> bool:
        key = site_key(ip) if ":" in ip else ip
        used = self._used.get(key, 0)
        if used >= self._allowance:
            return False
        if not used:
            if not self._used:
                self._clock.call_later(WINDOW_S, self._start_window)
            elif len(self._used) >= MAX_SOURCES:
                return False
        self._used[key] = used + cost
        self._left -= cost
        if self._left <= 0:
            self._left, self._reserve = self._left + self._reserve, 0
            self._allowance = min(self._per_source, LIGHT_USE) if self._left > 0 else 0
        return True
