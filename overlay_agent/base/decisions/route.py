"""Decisions about how to reach a member that this node has no session with."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from planner.address import Address
from planner.causes import Certainty


class RouteOutcome(StrEnum):
    FALLBACK = "fallback"
    UNREACHABLE = "unreachable"
    NEW_KEY = "new-key"
    OTHER_VERSION = "other-version"
    NO_WAY_IN = "no-way-in"


@frozen
class Fallback(Entry):
    """The advertised addresses did not answer, so the overlay is used."""

    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.FALLBACK
    addresses: tuple[Address, ...]


@frozen
class NewKey(Entry):
    """Another member answers at a supernode's address."""

    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.NEW_KEY
    address: Address
    old_id: bytes
    new_id: bytes


@frozen
class OtherVersion(Entry):
    """A holder of the overlay's secret speaks another wire version."""

    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.OTHER_VERSION
    address: Address
    version: int
    own_version: int


@frozen
class NoWayIn(Entry):
    """A round of tries reached no supernode. `addresses` are the first few that are known."""

    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.NO_WAY_IN
    addresses: tuple[Address, ...]
    supernodes: int
    tcp_failure: str | None
    cause: StrEnum
    certainty: Certainty
    other_causes: tuple[StrEnum, ...]
