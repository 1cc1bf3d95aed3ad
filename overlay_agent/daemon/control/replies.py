"""The shapes of a node's replies, which are also what `--json` prints. Both ends import this."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict


class DirectAttempts(TypedDict):
    attempts: int
    successes: int


class DroppedPackets(TypedDict):
    malformed: int
    unauthenticated: int
    rate_limited: int
    datagrams_too_large: int
    datagrams_over_rate: int
    datagrams_unread: int
    datagrams_undelivered: int
    socket_full: int


class NodeStatus(TypedDict):
    id: str
    name: str
    version: str
    role: str
    reason: str
    provisional: bool
    joined: bool
    # The stored form of a profile, which `planner.profile_json` defines.
    nat: dict[str, Any]
    direct: DirectAttempts
    role_evidence: Mapping[str, Any]
    homes: list[str]
    stun: str | None
    listen: list[str]
    peers: int
    clients: int
    inbox: int
    dropped: DroppedPackets
    metrics: str | None
    uptime_s: int
    problems: list[str]


class PeerStatus(TypedDict):
    id: str
    name: str | None
    role: str | None
    home: bool
    blocked: bool
    path: Literal["direct", "relayed"] | None
    address: str | None
    transport: Literal["udp", "tcp"] | None
    via: str | None
    rtt_ms: float | None
    heard_s_ago: float | None
    # It has left packets unanswered since then, so the path may be gone.
    silent: bool
    sent_bytes: int | None
    received_bytes: int | None


PingResult = TypedDict(
    "PingResult",
    {
        "peer": str,
        "path": Literal["direct", "relayed", "unreachable"],
        "address": str | None,
        "via": str | None,
        "rtt_ms": float | None,
        "class": str | None,
        "method": str | None,
        "seconds_to_direct": float | None,
        "reason": str | None,
    },
)

WaitingMessage = TypedDict("WaitingMessage", {"from": str, "from_id": str, "time": float, "base64": str})


class Reloaded(TypedDict):
    """Dotted keys of the config file."""

    applied: list[str]
    needs_restart: list[str]
    overridden: list[str]
