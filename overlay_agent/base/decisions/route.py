"""Decisions about reaching a member or the overlay at all, and about what did not get through."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from peers.refusal import RefusalCode
from planner.address import Address
from planner.causes import Cause, Certainty, Diagnosis
from planner.diagnosis import WaitEvidence


class RouteOutcome(StrEnum):
    FALLBACK = "fallback"
    UNREACHABLE = "unreachable"
    NEW_KEY = "new-key"
    OTHER_VERSION = "other-version"
    NO_WAY_IN = "no-way-in"
    REFUSED = "refused"
    # The first success after a failure.
    REACHED = "reached"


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
    diagnosis: Diagnosis


@frozen(kw_only=True)
class Unanswered(Entry):
    """With `bytes`, a message was not acknowledged. Without, a ping or a handshake got no answer."""

    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.UNREACHABLE
    bytes: int | None = None
    diagnosis: Diagnosis
    seen: WaitEvidence


_REFUSALS = {RefusalCode.FULL: Cause.INBOX_FULL, RefusalCode.STORAGE: Cause.STORAGE_FAILED}


@frozen
class MessageRefused(Entry):
    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.REFUSED
    bytes: int
    code: RefusalCode

    @property
    def diagnosis(self) -> Diagnosis:
        """The peer has said why."""
        return Diagnosis(_REFUSALS.get(self.code, Cause.REFUSED), Certainty.MEASURED)


@frozen
class ReachedAgain(Entry):
    kind: ClassVar = Kind.ROUTE
    outcome: ClassVar = RouteOutcome.REACHED
