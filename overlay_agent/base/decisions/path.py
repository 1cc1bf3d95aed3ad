"""Decisions about the way by which a peer is reached."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from planner.address import Address
from planner.score import MoveCause


class PathOutcome(StrEnum):
    DIRECT = "direct"
    RELAYED = "relayed"
    LOST = "lost"
    CLOSED = "closed"


class PathTransport(StrEnum):
    UDP = "udp"
    TCP = "tcp"


@frozen
class WayFigures:
    """What was measured of a way before a move. What was not is left out."""

    rtt_ms: float | None = None
    bytes_per_s: int | None = None
    loss: float | None = None


@frozen(kw_only=True)
class _OnWay(Entry):
    kind: ClassVar = Kind.PATH
    # Set when traffic had a choice of ways: why it moved, and the figures of the two.
    cause: MoveCause | None = None
    left: WayFigures | None = None
    taken: WayFigures | None = None


@frozen(kw_only=True)
class OnPath(_OnWay):
    outcome: ClassVar = PathOutcome.DIRECT
    address: Address
    transport: PathTransport
    rtt_ms: float | None


@frozen(kw_only=True)
class OnRelay(_OnWay):
    outcome: ClassVar = PathOutcome.RELAYED
    # The relay's name, if this node knows it, and its id. The relay is never one of the pair.
    via: str | None
    via_id: bytes | None = None
    # A direct path that is still open, and measures worse.
    instead_of: Address | None = None


@frozen
class NoPath(Entry):
    """No direct path is open, and no third node could relay."""

    kind: ClassVar = Kind.PATH
    outcome: ClassVar = PathOutcome.LOST


@frozen
class SessionEnded(Entry):
    kind: ClassVar = Kind.PATH
    outcome: ClassVar = PathOutcome.CLOSED
