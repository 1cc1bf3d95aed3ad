"""Decisions about who is a member of a closed overlay."""

from enum import StrEnum
from typing import ClassVar

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from peers.trust.denial import Denial


class TrustOutcome(StrEnum):
    CLOSED = "overlay-closed"
    INVITED = "invited"
    CERTIFIED = "certified"
    REMOVED = "removed"
    REGROUPED = "regrouped"
    WITHDRAWN = "invitation-withdrawn"
    OWNER_CHANGED = "owner-changed"
    # This node refused another, or another refused this one.
    TURNED_AWAY = "turned-away"
    DENIED = "denied"


@frozen
class TrustEntry(Entry):
    kind: ClassVar = Kind.NODE
    outcome: TrustOutcome
    member: bytes | None = None
    admin: bytes | None = None
    denial: Denial | None = None
    expires: int | None = None
    # The invitation's id.
    invitation: bytes | None = None
    groups: tuple[str, ...] = ()
