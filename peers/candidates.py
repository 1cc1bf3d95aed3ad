"""The order in which a peer's addresses are tried. Measurements then choose among those that answer."""

from collections.abc import Sequence

from planner.address import Address, Family
from planner.scope import scope_of


def dialling_order(candidates: Sequence[Address]) -> tuple[list[Address], list[Address]]:
    """Those to try at once, which are the widest of each family, and those to try a moment later."""
    ranked = sorted(candidates, key=lambda address: -scope_of(address.ip))
    first: dict[Family, Address] = {}
    for address in ranked:
        first.setdefault(address.family, address)
    return list(first.values()), [address for address in ranked if address not in first.values()]
