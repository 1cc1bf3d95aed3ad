"""Evidence about direct attempts: one vote for each peer and each source address."""

from attrs import frozen

from planner.role import Tally

MAX_VOTES = 256


@frozen
class Vote:
    voter: bytes
    source_ip: str
    arrived: bool
    time: float


class Ballots:
    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        # Oldest first.
        self._by_voter: dict[bytes, Vote] = {}
        self._by_source: dict[str, Vote] = {}

    def cast(self, vote: Vote) -> bool:
        """Replaces earlier votes of that peer and that address. True if it is a new failure."""
        earlier = [
            each for each in (self._by_voter.get(vote.voter), self._by_source.get(vote.source_ip)) if each
        ]
        while (oldest := next(iter(self._by_voter.values()), None)) and (
            len(self._by_voter) >= MAX_VOTES or vote.time - oldest.time >= self._window_s
        ):
            self._remove(oldest)
        for each in earlier:
            self._remove(each)
        self._by_voter[vote.voter] = self._by_source[vote.source_ip] = vote
        known = any(not each.arrived and vote.time - each.time < self._window_s for each in earlier)
        return not vote.arrived and not known

    def _remove(self, vote: Vote) -> None:
        self._by_voter.pop(vote.voter, None)
        self._by_source.pop(vote.source_ip, None)

    def clear(self) -> None:
        self._by_voter.clear()
        self._by_source.clear()

    def tally(self, now: float, since: float = float("-inf"), census: bool = False) -> Tally:
        """A vote counts in full for half the window, and then fades to nothing."""
        votes = [v for v in self._by_voter.values() if v.time >= since and now - v.time < self._window_s]
        weights = [min(1.0, 2 * (1 - (now - vote.time) / self._window_s)) for vote in votes]
        arrived = [weight for vote, weight in zip(votes, weights, strict=True) if vote.arrived]
        return Tally(len(votes), len(arrived), sum(weights), sum(arrived), census)
