"""A cap on relayed bytes that heavy senders cannot take from light ones."""

from peers.bounded import TokenBucket

BURST_S = 0.1
MIN_BURST_BYTES = 16384
# Acknowledgements and signalling. They may use a reserve that bulk traffic may not.
SMALL_BYTES = 600


class FairShare:
    def __init__(self, bytes_per_s: float) -> None:
        self._bucket = TokenBucket(bytes_per_s, max(MIN_BURST_BYTES, bytes_per_s * BURST_S))
        self._round_s = self._bucket.burst / bytes_per_s
        self._round_ends = float("-inf")
        self._used: dict[bytes, int] = {}
        self._senders_before = 1

    def admit(self, sender: bytes, size: int, now: float) -> bool:
        """The more of its share a sender has used, the more it must leave in the bucket for others."""
        if now >= self._round_ends:
            self._senders_before = max(1, len(self._used))
            self._used, self._round_ends = {}, now + self._round_s
        burst = self._bucket.burst
        used = self._used.setdefault(sender, 0)
        share = burst / max(self._senders_before, len(self._used))
        reserve = min(1.0, used / share) * burst / 2 + (burst / 8 if size > SMALL_BYTES else 0)
        if not self._bucket.take(now, size, reserve):
            return False
        self._used[sender] = used + size
        return True
