"""Decisions about a client's homes."""

from enum import StrEnum
from typing import ClassVar, Literal

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from peers.refusal import RefusalCode
from planner.address import Address
from planner.score import Quality


class HomeOutcome(StrEnum):
    ATTACHED = "attached"
    LEFT = "left"
    LOST = "lost"
    REFUSED = "refused"


class LeavingCause(StrEnum):
    ASKED_TO_MOVE = "asked-to-move"
    DISMISSED = "dismissed"
    PROMOTED = "promoted"
    BETTERED = "bettered"
    CLOSED = "closed"
    SILENT = "silent"
    STOPPED = "stopped"


@frozen
class HomeAttached(Entry):
    kind: ClassVar = Kind.HOME
    outcome: ClassVar = HomeOutcome.ATTACHED
    transport: Literal["udp", "tcp"]
    address: Address


@frozen
class HomeReleased(Entry):
    kind: ClassVar = Kind.HOME
    outcome: Literal[HomeOutcome.LEFT, HomeOutcome.LOST]
    cause: LeavingCause
    # What was measured of this home, and of the one that takes its place.
    measured: Quality | None = None
    other: Quality | None = None


@frozen
class HomeRefused(Entry):
    """Logged only while the node has no home at all."""

    kind: ClassVar = Kind.HOME
    outcome: ClassVar = HomeOutcome.REFUSED
    code: RefusalCode
