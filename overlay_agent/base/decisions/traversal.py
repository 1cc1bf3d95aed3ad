"""Decisions about punching: each round's plan, and what came of it."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from planner.address import Address, Family
from planner.causes import Diagnosis
from planner.traversal.plan import Finding, Method, Obstacle, Technique
from planner.traversal.tables import PairClass


class TraversalOutcome(StrEnum):
    DIRECT = "direct"
    FAILED = "failed"
    RELAYED = "relayed"


@frozen(kw_only=True)
class RoundEntry(Entry):
    # With the logging node as the sender.
    class_: PairClass | None
    method: Method
    technique: Technique
    family: Family
    # From 1. Round 0 is a path that opened by itself, explained afterwards.
    round: int
    leader: bool
    chance: float


@frozen(kw_only=True)
class RoundPlanned(RoundEntry):
    kind: ClassVar = Kind.PLAN
    packets: int
    mappings: int
    steps: tuple[str, ...]
    # Both as `check --json` has them.
    nat: Mapping[str, Any]
    peer_nat: Mapping[str, Any]
    obstacle: Obstacle | None
    advice: tuple[str, ...]
    assumptions: tuple[str, ...] = ()

    @property
    def outcome(self) -> Method:
        return self.method


@frozen(kw_only=True)
class RoundOpened(RoundEntry):
    kind: ClassVar = Kind.TRAVERSAL
    outcome: ClassVar = TraversalOutcome.DIRECT
    packets: int
    mappings: int
    sockets: int
    seconds: float
    address: Address | None


@frozen(kw_only=True)
class RoundMissed(RoundEntry):
    kind: ClassVar = Kind.TRAVERSAL
    outcome: ClassVar = TraversalOutcome.FAILED
    packets: int
    mappings: int
    sockets: int
    finding: Finding


@frozen(kw_only=True)
class AttemptGivenUp(RoundEntry):
    kind: ClassVar = Kind.TRAVERSAL
    outcome: ClassVar = TraversalOutcome.RELAYED
    obstacle: Obstacle | None
    finding: Finding | None
    rounds: int
    retry_in_s: float
    diagnosis: Diagnosis
    advice: tuple[str, ...]
    assumptions: tuple[str, ...] = ()


@frozen(kw_only=True)
class AttemptUnanswered(Entry):
    """The attempt ended before the peer had said what its NAT is."""

    kind: ClassVar = Kind.TRAVERSAL
    outcome: ClassVar = TraversalOutcome.RELAYED
    method: Method
    finding: Finding
    rounds: int
    retry_in_s: float
    diagnosis: Diagnosis
