"""How much of an audit may rest on the word of one supernode.

A node learns of most voters from supernodes' lists, and a list is a claim. A client has two homes, so a real
voter is soon listed by two supernodes, and an invented one only by its inventor. A voter's *supplier* is the
supernode that alone has listed it. It has none if two have, or if the node is linked to it.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from planner.role.audit import Audit

# With two, a client that cannot reach the audited one has only the other to list it.
SUPERNODES_FOR_A_LIMIT = 3


class Testimony(NamedTuple):
    """One voter's part in an audit."""

    supplier: bytes | None
    # Whether each of its attempts arrived, the latest last.
    arrivals: tuple[bool, ...]


def may_supply(*, counted: int, wasted: int, others: int, limited: bool) -> bool:
    """Whether to ask one more of a supplier's voters. `wasted` are those of its names that gave no vote."""
    return counted + wasted <= others if limited else wasted <= counted + others


def within_share(suppliers: Sequence[bytes | None]) -> list[int]:
    """The places of the voters that count. Of a supplier with more than all others, the last are left out."""
    for supplier, supplied in Counter(each for each in suppliers if each).most_common(1):
        places = [place for place, each in enumerate(suppliers) if each == supplier]
        excess = set(places[len(suppliers) - supplied :])
        return [place for place in range(len(suppliers)) if place not in excess]
    return list(range(len(suppliers)))


def sum_up(
    voters: Sequence[Testimony], *, limited: bool, ended_s: int, census: bool, repeated: bool
) -> Audit:
    failures = Counter(
        each.supplier for each in voters if limited and each.supplier and not each.arrivals[-1]
    )
    accusers = [supplier for supplier, _ in failures.most_common(1)]
    others = [each for each in voters if accusers and each.supplier not in accusers]
    return Audit(
        ended_s=ended_s,
        attempts=sum(len(each.arrivals) for each in voters),
        successes=sum(sum(each.arrivals) for each in voters),
        voters=len(voters),
        reached=sum(each.arrivals[-1] for each in voters),
        census=census,
        repeated=repeated,
        other_attempts=sum(len(each.arrivals) for each in others),
        other_successes=sum(sum(each.arrivals) for each in others),
    )
