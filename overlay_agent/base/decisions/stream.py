"""Decisions about streams."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind


class StreamOutcome(StrEnum):
    LOST = "lost"
    REFUSED = "refused"
    USED = "used"
    FORWARD_FAILED = "forward-failed"
    LIMITED = "limited"


class Limit(StrEnum):
    LINE = "line"
    LOSS = "loss"
    RELAY_SHARE = "relay-share"


class ListingOutcome(StrEnum):
    NAME_UNTIED = "name-untied"


@frozen
class StreamsLost(Entry):
    kind: ClassVar = Kind.STREAM
    outcome: ClassVar = StreamOutcome.LOST
    streams: int


@frozen
class Limited(Entry):
    """For some seconds the path to a peer has carried less than there was to send."""

    kind: ClassVar = Kind.STREAM
    outcome: ClassVar = StreamOutcome.LIMITED
    limit: Limit
    bytes_per_s: int
    loss: float


@frozen
class StreamRefused(Entry):
    kind: ClassVar = Kind.STREAM
    outcome: ClassVar = StreamOutcome.REFUSED
    service: str


@frozen
class ServiceUsed(Entry):
    kind: ClassVar = Kind.STREAM
    outcome: ClassVar = StreamOutcome.USED
    service: str
    transport: str


@frozen
class ForwardFailed(Entry):
    kind: ClassVar = Kind.STREAM
    outcome: ClassVar = StreamOutcome.FORWARD_FAILED
    listen: str
    # The peer as the forward names it. The row has its id only if the forward has ever found it.
    to: str


@frozen
class NameUntied(Entry):
    """It is about the node's settings, so `run` shows it."""

    kind: ClassVar = Kind.NODE
    outcome: ClassVar = ListingOutcome.NAME_UNTIED
    name: str
