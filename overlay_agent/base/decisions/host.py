"""What a node did because its machine, its port or its clock changed."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from planner.address import Address
from planner.causes import Diagnosis


class HostOutcome(StrEnum):
    WOKE = "woke"
    READDRESSED = "readdressed"
    PORT_BUSY = "port-busy"
    PORT_REGAINED = "port-regained"
    PORT_DEAD = "port-dead"
    PORT_MOVED = "port-moved"
    NOT_ADVERTISED = "not-advertised"
    RENUMBERED = "renumbered"
    CLONED = "cloned"


@frozen
class Woke(Entry):
    kind: ClassVar = Kind.NODE
    outcome: ClassVar = HostOutcome.WOKE
    gap_s: int


@frozen
class Readdressed(Entry):
    kind: ClassVar = Kind.NODE
    outcome: ClassVar = HostOutcome.READDRESSED
    family: int
    addresses: tuple[Address, ...]


@frozen
class PortChange(Entry):
    """`port` is the one that is in trouble or was, and `other_port` the one that works."""

    kind: ClassVar = Kind.NODE
    outcome: HostOutcome
    port: int
    other_port: int


@frozen
class NotAdvertised(Entry):
    kind: ClassVar = Kind.NODE
    outcome: ClassVar = HostOutcome.NOT_ADVERTISED
    address: Address


@frozen
class Renumbered(Entry):
    """The overlay held a record of this node with a number that the node had not reached."""

    kind: ClassVar = Kind.NODE
    outcome: ClassVar = HostOutcome.RENUMBERED
    own_seq: int
    found_seq: int


@frozen
class Cloned(Entry):
    """A later record of this node appeared while it ran."""

    kind: ClassVar = Kind.NODE
    outcome: ClassVar = HostOutcome.CLONED
    diagnosis: Diagnosis
