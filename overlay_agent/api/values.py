"""What a node tells an application."""

from attrs import frozen

from overlay_agent.base.member import Member
from planner.address import Address
from planner.causes import Cause, Certainty
from planner.role import RoleCause


@frozen
class Message:
    sender: Member
    data: bytes


@frozen
class PeerPath:
    """How a peer is reached: directly at `address`, or through the supernode `relay`.

    `via` is the relay's name, as `ping --json` has it. `rtt` is in seconds.
    """

    peer: Member
    address: Address | None
    via: str | None
    rtt: float | None
    relay: Member | None = None

    @property
    def direct(self) -> bool:
        return self.address is not None


@frozen(kw_only=True)
class Status:
    """`reason` is that of the role, `homes` are ids, and `problems` is empty on a healthy node."""

    joined: bool
    reason: str
    homes: tuple[str, ...]
    clients: int
    inbox: int
    problems: tuple[str, ...]


@frozen(kw_only=True)
class Why:
    """As `overlay-agent why --json` has them. The cause is a `Cause` for a peer, or else a `RoleCause`."""

    summary: str
    details: tuple[str, ...]
    advice: tuple[str, ...]
    cause: Cause | RoleCause | None
    certainty: Certainty | None


@frozen
class MemberEvent:
    member: Member
    joined: bool
