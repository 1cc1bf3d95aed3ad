"""`why` for an application."""

from overlay_agent.api.values import Why
from overlay_agent.base.errors import PeerNotFoundError
from overlay_agent.log.query import LoggedNode
from overlay_agent.log.recent import RecentDecisions
from overlay_agent.log.why.history import History
from overlay_agent.log.why.path import explain_path
from overlay_agent.log.why.role import explain_role
from overlay_agent.node import NodeCore
from peers.record import name_key
from planner.causes import Cause
from planner.role import RoleCause

_SHORTEST_PREFIX = 4


def explain(node: NodeCore, recent: RecentDecisions, who: str | None) -> Why:
    peer = None if who is None else _find(node, recent, who.strip())
    with recent.as_log(peer.id if peer else None) as log:
        history = History(log, LoggedNode(node.name, node.id.hex()))
        found = explain_path(history, peer) if peer else explain_role(history)
    cause = found.diagnosis.cause if found.diagnosis else None
    assert isinstance(cause, Cause | RoleCause | None)
    return Why(
        summary=found.summary,
        details=tuple(sentence for section in found.sections.values() for sentence in section),
        advice=tuple(found.advice),
        cause=cause,
        certainty=found.diagnosis.certainty if found.diagnosis else None,
    )


def _find(node: NodeCore, recent: RecentDecisions, who: str) -> LoggedNode:
    names, pinned = recent.peers(), node.peer_cache.pinned(who)
    start = pinned.hex() if pinned else who.lower()
    matches = [each for each in names if len(start) >= _SHORTEST_PREFIX and each.startswith(start)] or [
        each for each, name in names.items() if name_key(name) == name_key(who)
    ]
    if len(matches) != 1:
        raise PeerNotFoundError(
            f"Several peers match {who!r}; use an id."
            if matches
            else f"This node has decided nothing about {who!r} lately; ping it, then ask again."
        )
    return LoggedNode(names[matches[0]], matches[0])
