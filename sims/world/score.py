"""Holds a finished run against the truth."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from planner.nat_spec import format_nat_spec
from planner.traversal.tables import PairClass, pair_class
from sims.network import EPOCH, nat_model
from sims.overlay import Member
from sims.report.facts import MessageFacts, NodeFacts, PairFacts, RunFacts
from sims.world.traffic import SentMessage, Told, TriedPair
from sims.world.truth import can_serve, judge, true_nat
from sims.world.world import World

SUMMARY_VERSION = 1
# The overlay has settled when it first has this share of the supernodes that it ends with.
SETTLED_SHARE = 0.9
# Pairs that Takeda's Figure 5.1 has no class for.
BLOCKED = "udp-blocked"


def score(world: World, wall_s: float) -> RunFacts:
    scenario, overlay = world.scenario, world.overlay
    nodes = [_node_facts(world, member) for member in overlay.members]
    alive = [node for node in nodes if node.alive]
    supernodes = [node for node in alive if node.role == "supernode"]
    verdicts = Counter(node.verdict for node in alive)
    messages = [message for message in world.traffic.messages if message.between_live_peers]
    pairs = [pair for pair in world.traffic.pairs.values() if pair.between_live_peers]
    settled = (each.time_s for each in world.roles if each.supernodes >= SETTLED_SHARE * len(supernodes))
    summary = {
        "version": SUMMARY_VERSION,
        "scenario": scenario.name,
        "peers": scenario.peers,
        "unjoined": sum(not node.joined for node in alive),
        "departed": len(nodes) - len(alive),
        "seed": scenario.seed,
        "virtual_s": scenario.duration,
        "wall_s": round(wall_s, 3),
        "packets": overlay.internet.packets,
        "digest": world.digest,
        "classification": {name: verdicts[name] for name in ("correct", "wrong", "unknown")},
        "supernodes": {
            "count": len(supernodes),
            "unfit": sum(node.unfit for node in supernodes),
            "role_changes": world.role_changes,
            "settled_s": next(settled, None),
        },
        "messages": _messages(messages, world.traffic.messages, overlay.elapsed),
        "pairs": _pairs(pairs),
        "relay": _relay(nodes, supernodes),
        "client_bytes_per_s": _client_rate(world),
        "broken": world.invariants.broken() if world.invariants else None,
    }
    return RunFacts(
        name=scenario.name,
        description=scenario.description,
        summary=summary,
        epoch=EPOCH,
        nodes=nodes,
        messages=[MessageFacts(sent_s=each.began, latency_s=each.seconds) for each in messages],
        pairs=[
            PairFacts(
                sender=pair.sender.id.hex(),
                receiver=pair.receiver.id.hex(),
                feasible=pair.feasible,
                seconds_to_direct=pair.seconds,
            )
            for pair in pairs
        ],
        roles=world.roles,
        events=world.events.history,
    )


def _node_facts(world: World, member: Member) -> NodeFacts:
    state, nat, kind = member.state, true_nat(member.machine), world.kind_of(member)
    return NodeFacts(
        id=member.id.hex(),
        name=member.name,
        nat=kind if nat_model(kind).type is nat.type else format_nat_spec(nat.profile),
        true_type=str(nat.type),
        found_type=str(state.profile.type),
        verdict=judge(state.profile, nat),
        role=state.role,
        unfit=member.is_supernode and not can_serve(member.machine),
        joined=state.joined,
        alive=member.running,
        homes=[home.hex() for home in state.homes],
        relayed_bytes=state.relayed_bytes,
    )


def _messages(counted: Sequence[SentMessage], every: Sequence[SentMessage], now: float) -> dict[str, Any]:
    latencies = sorted(1000 * each.seconds for each in counted if each.seconds is not None)
    return {
        "sent": len(counted),
        "delivered": len(latencies),
        "duplicated": sum(each.arrivals > 1 for each in every),
        "corrupted": sum(each.corrupted for each in every),
        "with_departed": len(every) - len(counted),
        "failed": sum(each.told is Told.FAILED for each in every),
        "untold": sum(each.untold(now) for each in every),
        "lost": sum(each.lost for each in every),
        "median_ms": _quantile(latencies, 0.5),
        "p95_ms": _quantile(latencies, 0.95),
    }


def _pairs(pairs: Sequence[TriedPair]) -> dict[str, Any]:
    by_class: dict[str, list[TriedPair]] = {str(name): [] for name in (*PairClass, BLOCKED)}
    for pair in pairs:
        ends = (true_nat(each.machine).profile for each in (pair.sender, pair.receiver))
        by_class[str(pair_class(*ends) or BLOCKED)].append(pair)
    seconds = sorted(pair.seconds for pair in pairs if pair.seconds is not None)
    return _pair_counts(pairs) | {
        "median_s": _quantile(seconds, 0.5),
        "p95_s": _quantile(seconds, 0.95),
        "by_class": {name: _pair_counts(members) for name, members in by_class.items()},
    }


def _pair_counts(pairs: Sequence[TriedPair]) -> dict[str, Any]:
    return {
        "tried": len(pairs),
        "feasible": sum(pair.feasible for pair in pairs),
        "direct": sum(pair.succeeded is not None for pair in pairs),
        # A few pairs that the rule calls infeasible open by luck, and must not hide these.
        "missed": sum(pair.feasible and pair.succeeded is None for pair in pairs),
    }


def _relay(nodes: Sequence[NodeFacts], supernodes: Sequence[NodeFacts]) -> dict[str, Any]:
    loads = [node.relayed_bytes for node in supernodes]
    return {
        "bytes": sum(node.relayed_bytes for node in nodes),
        "busiest_to_mean": round(max(loads) / fmean(loads), 2) if any(loads) else None,
    }


def _client_rate(world: World) -> float | None:
    sent = [
        each.machine.sent_bytes - before for each, before in world.sent_by_clients.items() if each.running
    ]
    return round(fmean(sent) / (world.scenario.duration - world.last_quarter_s), 1) if sent else None


def _quantile(ordered: Sequence[float], share: float) -> float | None:
    return round(ordered[int(share * (len(ordered) - 1))], 3) if ordered else None
