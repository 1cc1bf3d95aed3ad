"""The search for a binding's lifetime (RFC 5780 §4.6), with several bindings at once.

A round opens one binding for each age on a ladder and probes each at its age, until one is found dead. The
first ladder is coarse and the second divides the gap that is left. So the whole search takes at most
`growth` + 1 + `precision` lifetimes, where a binary search takes one lifetime for every bit.
"""

from math import ceil, log

from attrs import evolve, frozen


@frozen(kw_only=True)
class LifetimeSearch:
    shortest_s: float = 2.0
    longest_s: float = 600.0
    growth: float = 1.5
    # The search ends when the gap is within this share of the lifetime, or within `precision_s`.
    precision: float = 0.08
    precision_s: float = 0.8
    # The longest idle time that a binding survived, and the shortest that one did not.
    survived_s: float = 0.0
    expired_s: float | None = None

    def ladder(self) -> tuple[float, ...]:
        """The ages to try in the next round, youngest first. Empty when the search is over."""
        low, high = self.survived_s, self.expired_s
        if high is None:
            if low >= self.longest_s:
                return ()
            start = min(max(self.shortest_s, low * self.growth), self.longest_s)
            count = ceil(log(self.longest_s / start, self.growth))
            return (*(start * self.growth**rung for rung in range(count)), self.longest_s)
        parts = ceil((high - low) / max(self.precision_s, self.precision * low))
        # A probe is never quite on time, so aim finer than is asked for: that saves a third round.
        if parts > 1:
            parts = ceil((high - low) / max(self.precision_s, self.precision * low) * 1.1)
        return tuple(low + (high - low) * part / parts for part in range(1, parts))

    def after(self, age_s: float, *, alive: bool) -> "LifetimeSearch":
        """A NAT under load may shorten its bindings, so where results conflict the shorter one stands."""
        if not alive:
            survived_s = self.survived_s if self.survived_s < age_s else 0.0
            return evolve(self, survived_s=survived_s, expired_s=min(age_s, self.expired_s or age_s))
        if self.expired_s is not None and age_s >= self.expired_s:
            return self
        return evolve(self, survived_s=max(self.survived_s, age_s))

    @property
    def lifetime_s(self) -> float | None:
        """The safe end of the gap. None until one binding has survived and another has expired."""
        return round(self.survived_s, 1) if self.survived_s and self.expired_s is not None else None
