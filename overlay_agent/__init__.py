"""A Trio node for peer-to-peer overlays.

The names below are the public API. The modules behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from overlay_agent.api.node import Node
    from overlay_agent.api.opening import discover, open_node
    from overlay_agent.api.punch import Hole, punch
    from overlay_agent.api.values import MemberEvent, Message, PeerPath, Status, Why
    from overlay_agent.apps.streams.stream import Listener, Stream
    from overlay_agent.base.decisions import Decision
    from overlay_agent.base.errors import (
        AmbiguousPeerError,
        InputError,
        OverlayError,
        PeerNotFoundError,
        PeerUnreachableError,
        RefusedError,
    )
    from overlay_agent.base.member import Member
    from overlay_agent.trust.roster import MemberStatus
    from peers.refusal import RefusalCode
    from planner import Address, NatProfile, Plan, parse_nat_spec, plan_traversal
    from planner.causes import Cause, Certainty
    from planner.role import Role, RoleCause

__all__ = [
    "Address",
    "AmbiguousPeerError",
    "Cause",
    "Certainty",
    "Decision",
    "Hole",
    "InputError",
    "Listener",
    "Member",
    "MemberEvent",
    "MemberStatus",
    "Message",
    "NatProfile",
    "Node",
    "OverlayError",
    "PeerNotFoundError",
    "PeerPath",
    "PeerUnreachableError",
    "Plan",
    "RefusalCode",
    "RefusedError",
    "Role",
    "RoleCause",
    "Status",
    "Stream",
    "Why",
    "discover",
    "open_node",
    "parse_nat_spec",
    "plan_traversal",
    "punch",
]

# Every command imports this package, and most need neither Trio nor the node. The lightest come first.
_HOMES = (
    "overlay_agent.base.errors",
    "overlay_agent.base.decisions",
    "overlay_agent.base.member",
    "planner",
    "planner.causes",
    "planner.role",
    "overlay_agent.apps.streams.stream",
    "overlay_agent.api.values",
    "overlay_agent.api.node",
    "overlay_agent.api.opening",
    "overlay_agent.api.punch",
)

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name):
        for home in _HOMES if name in __all__ else ():
            if hasattr(module := import_module(home), name):
                globals()[name] = getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return __all__
