"""Cuts a trace into the rounds of its punches, and folds the packets that fared alike."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise

from attrs import define, field

from overlay_agent.base.decisions import Kind
from overlay_agent.log.query import Row
from sims.network.trace import Fate, Place, TracedPacket

# These bound the page. trace.jsonl has the rest.
MOST_RUNGS = 200
MOST_STRETCHES = 100
# The packets that confirm a path follow the row that reports it.
_AFTERMATH_S = 1.0


@define(kw_only=True)
class Rung:
    """One arrow. The addresses are those of its first packet."""

    time_s: float
    sender: str
    kind: str
    ttl: int
    fate: str
    cause: str | None
    place: str
    source: str
    public_source: str | None
    to: str
    inner_to: str | None
    packets: int = 1


@define(kw_only=True)
class Stretch:
    """A round of punching, or the time before, between or after them."""

    title: str
    start_s: float
    is_round: bool = False
    reasons: list[str] = field(factory=list)
    rungs: list[Rung] = field(factory=list)
    packets: int = 0
    left_out: int = 0


def ladder(packets: Sequence[TracedPacket], rows: Sequence[Row], epoch: float) -> list[Stretch]:
    """`rows` are both peers' plans and traversals about each other, oldest first."""
    stretches = list(_stretches([row for row in rows if row.evidence.get("leader")] or rows, epoch))
    packets = sorted(packets, key=lambda packet: packet.time_s)
    times = [packet.time_s for packet in packets]
    # The log's clock is far from zero, so it holds fewer decimals than the trace's.
    cuts = [bisect_left(times, start - 1e-5) for start in (*(each.start_s for each in stretches), math.inf)]
    for stretch, (first, last) in zip(stretches, pairwise(cuts), strict=True):
        _fill(stretch, packets[first:last])
    return [each for each in stretches if each.is_round or each.packets][:MOST_STRETCHES] or stretches[:1]


def _stretches(rows: Sequence[Row], epoch: float) -> Iterator[Stretch]:
    plans = [place for place, row in enumerate(rows) if row.kind == Kind.PLAN]
    yield Stretch(title="Before any punch" if plans else "No punch was planned", start_s=0.0)
    for number, (first, following) in enumerate(pairwise([*plans, len(rows)]), 1):
        plan, *ends = rows[first:following]
        yield Stretch(
            title=f"Round {number}: {plan.outcome}, {ends[0].outcome if ends else 'unfinished'}",
            start_s=plan.time - epoch,
            is_round=True,
            reasons=[f"{row.node}: {row.reason}" for row in (plan, *ends)],
        )
        next_time = rows[following].time if following < len(rows) else math.inf
        if ends and (over := ends[-1].time + _AFTERMATH_S) < next_time:
            yield Stretch(title=f"After round {number}", start_s=over - epoch)


def _fill(stretch: Stretch, packets: Sequence[TracedPacket]) -> None:
    stretch.packets = len(packets)
    open_rungs: dict[tuple[object, ...], Rung] = {}
    for packet in packets:
        alike = (packet.sender, packet.kind, packet.ttl, packet.fate, packet.cause, packet.place)
        if alike in open_rungs:
            open_rungs[alike].packets += 1
        elif len(stretch.rungs) < MOST_RUNGS:
            # What gets through changes the fate of all that follows, so nothing is folded across it.
            if packet.fate is Fate.DELIVERED:
                open_rungs.clear()
            stretch.rungs.append(open_rungs.setdefault(alike, _rung(packet)))
        else:
            stretch.left_out += 1


def _rung(packet: TracedPacket) -> Rung:
    return Rung(
        time_s=packet.time_s,
        sender=packet.sender,
        kind=packet.kind,
        ttl=packet.ttl,
        fate=packet.fate,
        cause=packet.cause,
        place=packet.place or Place.INTERNET,
        source=str(packet.source),
        public_source=str(packet.public_source) if packet.public_source else None,
        to=str(packet.to),
        inner_to=str(packet.inner_to) if packet.inner_to else None,
    )
