"""A node's state as the plain data that `--json` prints."""

import math
from base64 import b64encode

from overlay_agent.apps.pinger import Pong
from overlay_agent.base.storage import InboxMessage
from overlay_agent.daemon.control.replies import NodeStatus, PeerStatus, PingResult, WaitingMessage
from overlay_agent.daemon.health import Health
from overlay_agent.nat.discovery.meaning import nat_to_json
from overlay_agent.node import NodeCore
from peers.wire.codec import NodeId

# `peers` asks this many supernodes, and lists what it has learned by this time.
NEAREST_SUPERNODES = 16
ROLL_CALL_TIMEOUT_S = 2.0
# A joiner publishes its record within a few round trips, even over TCP.
SLOW_JOIN_S = 15.0
NOT_JOINED = (
    "No supernode answers. Check that one is running and can be reached, that it is not of another version, "
    "and that the overlay's secret has not changed since the ticket was made."
)


def status_of(node: NodeCore, health: Health) -> NodeStatus:
    tally, stun = node.roles.tally(), node.discovery.stun_address()
    answers = node.discovery.server.counts
    stranded = not node.joined and not node.why_refused and health.uptime_s > SLOW_JOIN_S
    return {
        "id": node.id.hex(),
        "name": node.name,
        "version": health.version,
        "role": str(node.roles.role),
        "reason": node.roles.reason,
        "provisional": node.roles.provisional,
        "joined": node.joined,
        "nat": nat_to_json(node.discovery.profile(node.discovery.main_family())),
        "direct": {"attempts": tally.attempts, "successes": tally.successes},
        "role_evidence": node.roles.summary(),
        "homes": [home.hex() for home in node.own.record.homes],
        "stun": str(stun) if stun else None,
        "listen": [str(socket.local) for socket in node.link.sockets.main.values()],
        "peers": len(node.link.peers),
        "clients": len(node.overlay.clients.present()),
        "inbox": len(node.messaging.inbox),
        "dropped": {
            "malformed": node.counts["malformed"] + answers.malformed,
            "unauthenticated": node.counts["unauthenticated"],
            "rate_limited": node.counts["rate_limited"] + answers.rate_limited,
            "datagrams_too_large": node.counts["datagrams_too_large"],
            "datagrams_over_rate": node.counts["datagrams_over_rate"],
            "datagrams_unread": node.counts["datagrams_unread"],
            "datagrams_undelivered": node.counts["datagrams_undelivered"],
            "socket_full": node.host.network.overflowed(),
        },
        "metrics": str(health.metrics) if health.metrics else None,
        "uptime_s": round(health.uptime_s),
        "problems": [NOT_JOINED] * stranded + node.problems.current(),
    }


async def peers_of(node: NodeCore) -> list[PeerStatus]:
    """Those in a session, the other members that nearby supernodes know of, and those blocked."""
    names: dict[bytes, str | None] = dict.fromkeys(sorted(node.membership.blocked))
    roles: dict[bytes, str] = {}
    for member in await node.trust.roster.present(NEAREST_SUPERNODES, ROLL_CALL_TIMEOUT_S):
        names[member.id] = member.name or None
        roles[member.id] = "supernode" if member.supernode else "client"
    for peer in node.link.peers:
        names[peer.id] = peer.name
        roles[peer.id] = "supernode" if peer.record.supernode else "client"
    rows = [_peer_status(node, NodeId(each), name, roles.get(each)) for each, name in names.items()]
    return sorted(rows, key=lambda row: (row["path"] is None, row["name"] or "", row["id"]))


def _peer_status(node: NodeCore, peer_id: NodeId, name: str | None, role: str | None) -> PeerStatus:
    peer = node.link.peers.get(peer_id)
    path = peer.path_in_use if peer else None
    sent, received = (peer.sent_bytes, peer.received_bytes) if peer else (None, None)
    quiet_s = node.host.clock.now() - peer.heard_at if peer else math.inf
    return {
        "id": peer_id.hex(),
        "name": name,
        "role": role,
        "home": peer_id in node.own.record.homes,
        "blocked": peer_id in node.membership.blocked,
        "path": "direct" if path else "relayed" if peer else None,
        "address": str(path.remote) if path else None,
        "transport": ("tcp" if path.tcp else "udp") if path else None,
        "via": node.link.peers.label(peer.via) if peer and not path else None,
        "rtt_ms": _milliseconds(peer.round_trip.smoothed) if peer else None,
        "heard_s_ago": round(quiet_s, 1) if math.isfinite(quiet_s) else None,
        "silent": bool(peer and (peer.silences or (path and path.suspect))),
        "sent_bytes": sent,
        "received_bytes": received,
    }


async def ping_result(node: NodeCore, pong: Pong) -> PingResult:
    report = await node.traversal.report(pong.peer)
    seconds = report.seconds_to_direct if pong.address else None
    return {
        "peer": pong.peer.name,
        "path": "direct" if pong.address else "relayed",
        "address": str(pong.address) if pong.address else None,
        "via": pong.via,
        "rtt_ms": _milliseconds(pong.rtt_s),
        "class": report.pair_class,
        "method": report.method,
        "seconds_to_direct": None if seconds is None else round(seconds, 3),
        "reason": report.reason,
    }


def ping_failure(peer: str, reason: str) -> PingResult:
    return {
        "peer": peer,
        "path": "unreachable",
        "address": None,
        "via": None,
        "rtt_ms": None,
        "class": None,
        "method": None,
        "seconds_to_direct": None,
        "reason": reason,
    }


def waiting_message(node: NodeCore, message: InboxMessage) -> WaitingMessage:
    # `from` is what to send a reply to: the name, unless that belongs to another key.
    pinned = node.peer_cache.pinned(message.sender_name)
    return {
        "from": message.sender_name if pinned is None or pinned.hex() == message.sender else message.sender,
        "from_id": message.sender,
        "time": message.time,
        "base64": b64encode(message.data).decode(),
    }


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(1000 * seconds, 2)
