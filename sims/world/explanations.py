"""Asks `why` of each node that suffers, as its user would, and holds the answer against the truth."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from attrs import frozen

from overlay_agent.base.errors import OverlayError
from overlay_agent.log.query import LoggedNode
from overlay_agent.log.reader import LogReader
from overlay_agent.log.schema import FILE_NAME
from overlay_agent.log.synchronous import SynchronousLog
from overlay_agent.log.why.history import History
from overlay_agent.log.why.path import explain_path
from overlay_agent.log.why.role import explain_role
from planner.causes import Cause, Certainty, Diagnosis
from sims.overlay import Overlay, SimulatedPeer
from sims.world.pairs import TriedPairs
from sims.world.roster import Roster
from sims.world.traffic import MAX_SILENCE_S
from sims.world.true_causes import TrueCauses, is_up

# A cause explains a symptom if it held within this time, which covers a message's whole wait.
RECENT_S = MAX_SILENCE_S + 15


class Symptom(StrEnum):
    # A message failed. It is asked at once, and once for each pair.
    UNREACHABLE = "unreachable"
    # These are asked at the end.
    RELAYED = "relayed"
    OUTSIDE = "outside"


_KEEP_OUT = (
    Cause.NO_NETWORK,
    Cause.HUB_DOWN,
    Cause.PARTITION,
    Cause.SUPERNODE_FULL,
    Cause.CLONED_KEY,
    Cause.SLOW_LINE,
)
# Only these count for each symptom: NATs that are out of reach do not excuse a message that failed.
_EXPLAIN = {
    Symptom.OUTSIDE: _KEEP_OUT,
    Symptom.UNREACHABLE: (*_KEEP_OUT, Cause.PEER_GONE, Cause.DATA_LOST),
    Symptom.RELAYED: (
        Cause.UDP_BLOCKED,
        Cause.NATS_OUT_OF_REACH,
        Cause.NO_HAIRPIN,
        Cause.METHOD_OFF,
        Cause.THROTTLED,
        Cause.DATA_LOST,
        Cause.PARTITION,
        Cause.PEER_GONE,
    ),
}
# The other codes tell of the node's own state, which the simulator knows no better than the node.
_KNOWABLE = frozenset(cause for causes in _EXPLAIN.values() for cause in causes)

_Subject = tuple[SimulatedPeer, SimulatedPeer | None]


@frozen(kw_only=True)
class Answer:
    time_s: float
    symptom: Symptom
    node: SimulatedPeer
    peer: SimulatedPeer | None
    # Empty if no fault that the simulator knows of explains the symptom.
    truth: tuple[Cause, ...]
    said: Diagnosis | None
    # It calls a cause measured that has not held at any time.
    wrong: bool

    @property
    def first(self) -> bool:
        return self.said is not None and self.said.cause in self.truth

    @property
    def named(self) -> bool:
        return self.first or (self.said is not None and any(each in self.truth for each in self.said.others))


class Explanations:
    def __init__(self, overlay: Overlay, roster: Roster, pairs: TriedPairs) -> None:
        self.answers: list[Answer] = []
        self._overlay = overlay
        self._roster = roster
        self._pairs = pairs
        self._truth = TrueCauses(overlay, roster)
        self._last_held: dict[_Subject, dict[Cause, float]] = defaultdict(dict)
        self._asked: set[_Subject] = set()
        self._log: tuple[SynchronousLog, Path] | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """`why` reads a file, and a run need not have one."""
        with TemporaryDirectory() as folder, SynchronousLog(path := Path(folder, FILE_NAME)) as log:
            self._log = log, path
            self._overlay.sinks.append(log)
            try:
                yield
            finally:
                self._overlay.sinks.remove(log)
                self._log = None

    def sample(self) -> None:
        self._look(self._overlay.running, [(pair.sender, pair.receiver) for pair in self._pairs.all])

    def message_failed(self, sender: SimulatedPeer, receiver: SimulatedPeer) -> None:
        if (sender, receiver) not in self._asked:
            self._asked.add((sender, receiver))
            self._ask(Symptom.UNREACHABLE, sender, receiver)

    def finish(self) -> None:
        for member in self._overlay.running:
            if member.machine.online and (not member.joined or member in self._roster.cloned):
                self._ask(Symptom.OUTSIDE, member, None)
        for pair in self._pairs.all:
            ends = pair.sender, pair.receiver
            if (
                not pair.direct
                and ends not in self._asked
                and all(each.joined and is_up(each) for each in ends)
            ):
                self._ask(Symptom.RELAYED, *ends)

    def broken(self) -> list[str]:
        return [
            f"{each.node.name} called the cause {each.said.cause} measured at {each.time_s:.0f} s, "
            f"{f'about {each.peer.name}, ' if each.peer else ''}and it never held."
            for each in self.answers
            if each.wrong and each.said
        ]

    def summary(self) -> dict[str, Any]:
        by_cause: dict[str, list[Answer]] = defaultdict(list)
        for each in self.answers:
            for cause in each.truth:
                by_cause[cause.value].append(each)
        return _counts([each for each in self.answers if each.truth]) | {
            "wrong": sum(each.wrong for each in self.answers),
            "no_known_cause": sum(not each.truth for each in self.answers),
            "by_cause": {cause: _counts(answers) for cause, answers in sorted(by_cause.items())},
        }

    def _look(
        self, members: Iterable[SimulatedPeer], pairs: Iterable[tuple[SimulatedPeer, SimulatedPeer]]
    ) -> None:
        now = self._overlay.elapsed
        supernodes = [each for each in self._overlay.members if each.is_supernode and is_up(each)]
        for member in members:
            self._last_held[member, None] |= dict.fromkeys(self._truth.of_node(member, supernodes), now)
        for one, other in pairs:
            for ends in ((one, other), (other, one)):
                self._last_held[ends] |= dict.fromkeys(self._truth.of_pair(*ends), now)

    def _ask(self, symptom: Symptom, node: SimulatedPeer, peer: SimulatedPeer | None) -> None:
        if self._log is None:
            return
        self._look([each for each in (node, peer) if each and each.running], [(node, peer)] if peer else [])
        held: dict[Cause, float] = {}
        subjects: list[_Subject] = [(node, None), (node, peer), (peer or node, None)]
        for subject in subjects:
            held |= {
                cause: max(time, held.get(cause, -inf)) for cause, time in self._last_held[subject].items()
            }
        log, path = self._log
        log.flush()
        with LogReader([path]) as reader:
            history = History(reader, _logged(node))
            try:
                said = (explain_path(history, _logged(peer)) if peer else explain_role(history)).diagnosis
            except OverlayError:
                said = None
        now = self._overlay.elapsed
        measured = said.cause if said and said.certainty is Certainty.MEASURED else None
        self.answers.append(
            Answer(
                time_s=now,
                symptom=symptom,
                node=node,
                peer=peer,
                truth=tuple(cause for cause in _EXPLAIN[symptom] if now - held.get(cause, -inf) <= RECENT_S),
                said=said,
                wrong=measured in _KNOWABLE and measured not in held,
            )
        )


def _logged(member: SimulatedPeer) -> LoggedNode:
    return LoggedNode(member.name, member.id.hex())


def _counts(answers: list[Answer]) -> dict[str, Any]:
    return {
        "asked": len(answers),
        "named": sum(each.named for each in answers),
        "first": sum(each.first for each in answers),
    }
