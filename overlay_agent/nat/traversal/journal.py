"""Writes plans and their outcomes to the decision log, and keeps each pair's report up to date."""

from typing import TypedDict

from overlay_agent.base.decisions import Recorder
from overlay_agent.base.decisions.traversal import (
    AttemptGivenUp,
    AttemptUnanswered,
    RoundMissed,
    RoundOpened,
    RoundPlanned,
)
from overlay_agent.nat.traversal.advertisement import party_of
from overlay_agent.nat.traversal.pair import PathReport, PeerPair
from overlay_agent.nat.traversal.planning import PunchRound
from overlay_agent.nat.traversal.punch import Spent
from planner.address import Family
from planner.diagnosis import diagnose_punch
from planner.profile_json import profile_to_json
from planner.traversal.plan import Finding, Method, Side, Technique
from planner.traversal.tables import PairClass
from planner.traversal.wording import FINDINGS, describe_step


class _RoundFields(TypedDict):
    class_: PairClass | None
    method: Method
    technique: Technique
    family: Family
    round: int
    leader: bool
    chance: float


def _fields(now: PunchRound, method: Method | None = None) -> _RoundFields:
    return _RoundFields(
        class_=now.pair_class,
        method=method or now.plan.method,
        technique=now.plan.technique,
        family=now.family,
        round=now.number,
        leader=now.side is Side.SENDER and now.number > 0,
        chance=now.plan.chance,
    )


class PunchJournal:
    def __init__(self, recorder: Recorder) -> None:
        self._log = recorder.log

    def planned(self, pair: PeerPair, now: PunchRound) -> None:
        plan = now.plan
        reason = now.personal(" ".join(plan.reasons))
        entry = RoundPlanned(
            **_fields(now),
            packets=plan.packets,
            mappings=plan.mappings,
            steps=tuple(describe_step(step) for step in plan.steps if step.side is now.side),
            nat=profile_to_json(party_of(now.ours, now.family).profile),
            peer_nat=profile_to_json(party_of(now.theirs, now.family).profile),
            obstacle=plan.obstacle,
            advice=plan.advice,
            assumptions=now.assumptions,
        )
        self._log(entry, reason, pair.peer)
        if plan.method is not Method.RELAY:
            pair.tell(PathReport(entry.class_, plan.method, reason))

    def opened(self, pair: PeerPair, now: PunchRound, spent: Spent) -> None:
        entry = RoundOpened(
            **_fields(now),
            packets=spent.packets,
            mappings=spent.mappings,
            sockets=spent.sockets,
            seconds=round(pair.seconds_to_direct or 0.0, 4),
            address=pair.peer.path.remote if pair.peer.path else None,
        )
        self._log(entry, f"A reply came from {entry.address}, which proves a direct path.", pair.peer)
        pair.tell(PathReport(entry.class_, entry.method, now.conclusion, entry.seconds, entry.technique))

    def failed(self, pair: PeerPair, now: PunchRound, spent: Spent, finding: Finding) -> None:
        entry = RoundMissed(
            **_fields(now),
            packets=spent.packets,
            mappings=spent.mappings,
            sockets=spent.sockets,
            finding=finding,
        )
        self._log(entry, FINDINGS[finding], pair.peer)

    def gave_up(self, pair: PeerPair, last: PunchRound, finding: Finding | None, retry_s: float) -> None:
        """With a finding, the attempt was cut short, and its last plan was not for the relay."""
        reason = FINDINGS[finding] if finding else last.conclusion
        nats = [party_of(side, last.family).profile for side in (last.ours, last.theirs)]
        entry = AttemptGivenUp(
            **_fields(last, Method.RELAY),
            obstacle=last.plan.obstacle,
            finding=finding,
            rounds=last.number - (finding is None),
            retry_in_s=retry_s,
            diagnosis=diagnose_punch(finding or last.plan.obstacle, nats, pair.peer.name),
            advice=last.plan.advice,
            assumptions=() if finding else last.assumptions,
        )
        self._log(entry, reason, pair.peer)
        pair.tell(PathReport(entry.class_, Method.RELAY, reason, obstacle=last.plan.obstacle))

    def unanswered(self, pair: PeerPair, finding: Finding, retry_s: float) -> None:
        diagnosis = diagnose_punch(finding, (), pair.peer.name)
        entry = AttemptUnanswered(
            method=Method.RELAY, finding=finding, rounds=0, retry_in_s=retry_s, diagnosis=diagnosis
        )
        self._log(entry, FINDINGS[finding], pair.peer)
        pair.tell(
            PathReport(pair.report.pair_class if pair.report else None, Method.RELAY, FINDINGS[finding])
        )
