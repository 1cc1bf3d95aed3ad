"""Direct attempts as evidence: one vote for each peer and each site."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from attrs import frozen

MAX_VOTES = 256
# A 95% interval. With fewer than 12 votes even a perfect record cannot clear 75% by it.
PROMOTION_Z = 1.96


class Vote(NamedTuple):
    """One member's attempt to reach the advertised address, at a second of the node's uptime."""

    at_s: int
    # An IP address. For a public IPv6 one, the first of its /64.
    source: str
    arrived: bool


@frozen
class Tally:
    """Votes counted, and also weighed by their age."""

    attempts: int = 0
    successes: int = 0
    weight: float = 0.0
    success_weight: float = 0.0

    @classmethod
    def of_counts(cls, attempts: int, successes: int) -> "Tally":
        return cls(attempts, successes, attempts, successes)

    @classmethod
    def of_votes(cls, votes: Iterable[Vote], now_s: int, window_s: float) -> "Tally":
        """A vote counts in full for half the window, and then fades to nothing."""
        live = [vote for vote in votes if now_s - vote.at_s < window_s]
        if not live:
            return cls()
        weights = [min(1.0, 2 * (1 - (now_s - vote.at_s) / window_s)) for vote in live]
        arrived = [weight for vote, weight in zip(live, weights, strict=True) if vote.arrived]
        return cls(len(live), len(arrived), sum(weights), sum(arrived))

    @property
    def rate(self) -> float | None:
        return self.success_weight / self.weight if self.weight else None

    def interval(self, z: float = PROMOTION_Z) -> tuple[float, float]:
        """Wilson's score interval."""
        if (rate := self.rate) is None:
            return 0.0, 1.0
        spread = z * z / self.weight
        half = z * math.sqrt((rate * (1 - rate) + spread / 4) / self.weight)
        middle = rate + spread / 2
        return max(0.0, (middle - half) / (1 + spread)), min(1.0, (middle + half) / (1 + spread))

    def __str__(self) -> str:
        return f"{self.successes} of {self.attempts} direct attempts arrived ({self.rate or 0:.0%})"


class Ballots:
    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        # Oldest first.
        self._by_voter: dict[bytes, Vote] = {}
        self._voter_at: dict[str, bytes] = {}

    def cast(self, voter: bytes, vote: Vote) -> bool:
        """Replaces earlier votes of that peer and that address. True if it is a new failure."""
        while oldest := next(iter(self._by_voter), None):
            age = vote.at_s - self._by_voter[oldest].at_s
            if len(self._by_voter) < MAX_VOTES and age < self._window_s:
                break
            self._remove(oldest)
        earlier = [self._remove(each) for each in (voter, self._voter_at.get(vote.source)) if each]
        self._by_voter[voter], self._voter_at[vote.source] = vote, voter
        return not vote.arrived and all(each is None or each.arrived for each in earlier)

    def _remove(self, voter: bytes) -> Vote | None:
        if vote := self._by_voter.pop(voter, None):
            del self._voter_at[vote.source]
        return vote

    def clear(self) -> None:
        self._by_voter.clear()
        self._voter_at.clear()

    def votes(self, now_s: int) -> tuple[Vote, ...]:
        return tuple(sorted(vote for vote in self._by_voter.values() if now_s - vote.at_s < self._window_s))
