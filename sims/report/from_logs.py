"""The facts of a report from the logs of real nodes, which know what they saw but not the truth."""

from collections import Counter
from collections.abc import Iterator, Sequence

from attrs import evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.home import HomeOutcome
from overlay_agent.base.decisions.host import HostOutcome
from overlay_agent.base.decisions.node import NodeOutcome
from overlay_agent.base.decisions.operation import OperationOutcome
from overlay_agent.base.decisions.path import PathOutcome
from overlay_agent.base.decisions.route import RouteOutcome
from overlay_agent.base.errors import InputError
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.timeline import role_periods
from overlay_agent.log.why.history import History
from planner.role import Role
from sims.report.facts import NodeFacts, PairFacts, RoleCount, RunFacts
from sims.report.troubles import Trouble, TroubleCode

UNKNOWN = "unknown"
# These bound the page. Of peers that have no log here, the latest are shown.
MOST_NODES = 5_000
_MOST_EVENTS = 200
_MOST_TROUBLES = 12
_EVENTS = (NodeOutcome.STARTED, NodeOutcome.STOPPED, HostOutcome.WOKE, HostOutcome.READDRESSED)
_FAULTS: dict[str, str] = {
    RouteOutcome.NO_WAY_IN: "found no way into the overlay",
    RouteOutcome.OTHER_VERSION: "met a node of another wire version",
    RouteOutcome.UNREACHABLE: "could not reach a peer",
    HomeOutcome.LOST: "lost a home",
    OperationOutcome.STORAGE_FAILED: "could not write its state",
    OperationOutcome.LOG_GAP: "lost rows of its log",
}


def facts_from_logs(log: LogReader) -> RunFacts:
    writers = [History(log, node) for node in log.nodes(MOST_NODES)]
    if not writers or not (period := log.period()):
        raise InputError("The logs hold no decision yet.")
    start, end = period
    nodes = {each.node.id: _writer(each) for each in writers}
    about_peers = list(log.rows(Query(kinds=(Kind.PATH, Kind.PLAN, Kind.HOME))))
    homes = {home for node in nodes.values() for home in node.homes}
    plans = {row.peer_id: row for row in about_peers if row.kind == Kind.PLAN}
    nats = {peer: row.evidence.get("peer_nat") for peer, row in plans.items()}
    for row in reversed(about_peers):
        if row.peer_id and row.peer_id not in nodes and len(nodes) < MOST_NODES:
            nat = str((nats.get(row.peer_id) or {}).get("type", UNKNOWN))
            role = Role.SUPERNODE if row.peer_id in homes else UNKNOWN
            nodes[row.peer_id] = _node(LoggedNode(row.peer or "", row.peer_id), nat, role, has_log=False)
    of_nodes = list(log.rows(Query(kinds=(Kind.ROLE, Kind.NODE))))
    events = [row for row in of_nodes if row.kind == Kind.NODE and row.outcome in _EVENTS][-_MOST_EVENTS:]
    return RunFacts(
        name=writers[0].name if len(writers) == 1 else f"{len(writers):,} nodes",
        description="",
        summary={"virtual_s": max(1.0, end - start)},
        epoch=start,
        simulated=False,
        nodes=_told_apart(list(nodes.values())),
        messages=[],
        pairs=_pairs([row for row in about_peers if row.peer_id in nodes and row.node_id in nodes]),
        roles=list(_role_counts(of_nodes, start, end)),
        events=[(row.time - start, f"{row.node} {row.outcome}") for row in events],
    )


def troubles_in_logs(run: RunFacts, log: LogReader) -> list[Trouble]:
    found = [
        Trouble(TroubleCode.UNJOINED, f"{node.name} has no home at the end of its log.")
        for node in run.nodes
        if node.alive and not node.joined
    ]
    faults = list(log.rows(Query(outcomes=tuple(_FAULTS), kinds=(Kind.ROUTE, Kind.HOME, Kind.NODE))))
    counts = Counter((row.node_id, row.outcome) for row in faults)
    latest = {(row.node_id, row.outcome): row for row in faults}
    timeframe = log.timeframe()
    for key, row in sorted(latest.items(), key=lambda item: -item[1].time):
        often = f" {counts[key]:,} times, last" if counts[key] > 1 else ""
        sentence = f"{row.node} {_FAULTS[row.outcome]}{often} at {timeframe.show(row.time)}. {row.reason}"
        found.append(Trouble(TroubleCode.LOGGED, sentence, severe=row.outcome != HomeOutcome.LOST))
    found.sort(key=lambda each: not each.severe)
    if more := len(found[_MOST_TROUBLES:]):
        found[_MOST_TROUBLES:] = [
            Trouble(TroubleCode.LOGGED, f"The nodes' decisions hold {more:,} more.", False)
        ]
    if relayed := sum(not pair.ended_direct for pair in run.pairs):
        sentence = f"Pairs whose last path was a relay: {relayed:,} of {len(run.pairs):,}."
        found.append(Trouble(TroubleCode.MISSED_PAIRS, sentence, severe=False))
    return found


def _writer(history: History) -> NodeFacts:
    last_role, runs = history.last(Kind.ROLE), history.starts_and_stops
    node = _node(
        history.node,
        next((row.outcome for row in history.nats.values()), UNKNOWN),
        last_role.outcome if last_role else UNKNOWN,
    )
    homes = [row.peer_id for row in history.homes if row.peer_id]
    stopped = bool(runs) and runs[-1].outcome == NodeOutcome.STOPPED
    return evolve(
        node, homes=homes, joined=stopped or bool(homes) or node.role == Role.SUPERNODE, alive=not stopped
    )


def _node(node: LoggedNode, nat: str, role: str, *, has_log: bool = True) -> NodeFacts:
    return NodeFacts(
        id=node.id,
        name=node.name,
        nat=nat,
        true_type=nat,
        found_type=nat,
        verdict="unjudged",
        role=role,
        has_log=has_log,
    )


def _told_apart(nodes: Sequence[NodeFacts]) -> list[NodeFacts]:
    """A name is a view's address, and a machine that was set up again has the same one with a new key."""
    names = Counter(node.name for node in nodes)
    return [
        evolve(each, name=f"{each.name}-{each.id[:8]}") if names[each.name] > 1 else each for each in nodes
    ]


def _pairs(rows: Sequence[Row]) -> list[PairFacts]:
    """Each pair once, as the first of the two who logged a path tells it."""
    paths: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        in_use = row.kind == Kind.PATH and row.outcome != PathOutcome.CLOSED
        if in_use and row.peer_id and (row.peer_id, row.node_id) not in paths:
            paths.setdefault((row.node_id, row.peer_id), []).append(row)
    return [
        PairFacts(
            sender=sender,
            receiver=receiver,
            feasible=None,
            seconds_to_direct=next(
                (row.time - its[0].time for row in its if row.outcome == PathOutcome.DIRECT), None
            ),
            ended_direct=its[-1].outcome == PathOutcome.DIRECT,
        )
        for (sender, receiver), its in paths.items()
    ]


def _role_counts(rows: Sequence[Row], start: float, end: float) -> Iterator[RoleCount]:
    changes: dict[float, Counter[str]] = {start: Counter(), end: Counter()}
    for period in role_periods(rows):
        changes.setdefault(period.start, Counter())[period.cause.outcome] += 1
        if period.end is not None:
            changes.setdefault(period.end, Counter())[period.cause.outcome] -= 1
    held: Counter[str] = Counter()
    for time, change in sorted(changes.items()):
        # Before and after, so that the chart shows a step.
        for step in (Counter[str](), change):
            held.update(step)
            yield RoleCount(
                time_s=time - start,
                clients=held[Role.CLIENT],
                candidates=held[Role.CANDIDATE],
                supernodes=held[Role.SUPERNODE],
            )
