"""Which of two paths, relays or homes is the better, from what was measured of them.

One score ranks them all: about how long it takes to get some bytes through. For a quiet pair that is the
round trip. For a pair that carries much it is mostly the rate.

Paths also differ in price. A cheaper one is used whenever it does the job. Traffic leaves it only for one
that scores far better, and comes back when it scores nearly as well. The gap between those two margins keeps
traffic from swinging.
"""

import math
from collections.abc import Sequence
from enum import IntEnum, StrEnum
from typing import NamedTuple

from attrs import frozen

from planner.estimator import LOSSY

# What a home typically carries at once (a handshake, a lookup and a message), and what a busy pair does.
ERRAND_BYTES, BULK_BYTES = 4000, 1_000_000
# A lost packet costs about a time-out and a repeat.
LOSS_COST_S = 1.0
# A supernode that says it is busy costs as much as this delay.
BUSY_COST_S = 0.15
# A rival must score under this share of the present one, and better by these seconds. Less is noise.
BETTER_SHARE, NOISE_S, HOME_NOISE_S = 0.7, 0.002, 0.04
# Under load, traffic moves to another party's line only for this share of the score.
FAR_BETTER_SHARE = 0.5
CLEAN = LOSSY / 2
# Bytes a second. A direct path that carries 2 Mbit/s is never worth leaving for a dearer one.
ENOUGH_DIRECT, ENOUGH_RELAYED = 250_000, 4_000_000
# Any relay takes this much.
LIGHT_RATE = 16_000
# A train of padded probes runs at several times the traffic's rate, to show a path that is better by enough.
PACE_FACTOR, MAX_PACE = 4.0, 3_000_000
TRAIN_S, TRAIN_SHARE, MAX_TRAIN_BYTES = 0.25, 1 / 16, 128_000
# The probes of a burst. They wait under 50 ms on a line of 2 Mbit/s.
BURST_PROBES = 8
# The round trips to a supernode next door, and to one across a continent.
NEAR_S, ORDINARY_S = 0.02, 0.2


class PathKind(IntEnum):
    """In order of price: TCP stalls all traffic for each loss, and a relay spends a third party's line."""

    UDP = 0
    TCP = 1
    RELAY = 2


class MoveCause(StrEnum):
    CHEAPER = "cheaper"
    ROUND_TRIP = "round-trip"
    LOCAL = "local"
    RATE = "rate"
    LOSS = "loss"
    RECOVERED = "recovered"
    # The traffic is too fast for a train to imitate, so it tries the path itself.
    UNTRIED = "untried"
    # The relay that was left no longer carries packets.
    FAILOVER = "failover"
    # The other end chose it.
    PEER = "peer"


@frozen(kw_only=True)
class Quality:
    """What was measured of one path. A rate of None was not, and an infinite one met no limit."""

    rtt_s: float
    loss: float = 0.0
    bytes_per_s: float | None = None
    busy: bool = False

    def __str__(self) -> str:
        loss = f", {self.loss:.0%} loss" if self.loss else ""
        rate = "" if self.bytes_per_s is None else f", {self.bytes_per_s * 8 / 1e6:.1f} Mbit/s"
        return f"{1000 * self.rtt_s:.0f} ms{loss}{rate}{', busy' if self.busy else ''}"


class PathFacts(NamedTuple):
    kind: PathKind
    quality: Quality | None = None
    private: bool = False


class Move(NamedTuple):
    cause: MoveCause
    reason: str
    left: PathFacts
    taken: PathFacts


class Train(NamedTuple):
    """Bytes a second, and bytes."""

    pace: float
    size: float


class Timing(NamedTuple):
    """One answered probe of a train. `passed_at` is by any one clock at or behind the thinnest line."""

    left_at: float
    passed_at: float
    answered_at: float


def score(quality: Quality, size: float = 0) -> float:
    """About how many seconds it takes to get that many bytes through. Lower is better."""
    sending_s = 0.0 if quality.bytes_per_s is None else size / max(1.0, quality.bytes_per_s)
    waiting_s = quality.rtt_s + LOSS_COST_S * quality.loss + BUSY_COST_S * quality.busy
    # Senders slow down for loss, so a lossy path counts as half as fast as it delivers.
    return waiting_s + sending_s * (1 + quality.loss / LOSSY)


def is_shorter(rival_s: float, current_s: float) -> bool:
    return rival_s < BETTER_SHARE * current_s - NOISE_S


def choose_path(current: PathFacts, rival: PathFacts) -> Move | None:
    """The move to the rival, or None to stay."""
    ours, theirs = current.quality, rival.quality
    if ours and theirs and ours.bytes_per_s is not None and theirs.bytes_per_s is not None:
        verdict = _under_load(current, ours, rival, theirs)
    elif rival.kind is not current.kind:
        verdict = (MoveCause.CHEAPER, "UDP is preferred to TCP.") if rival.kind < current.kind else None
    else:
        verdict = _by_round_trip(current, ours, rival, theirs) if ours and theirs else None
    return Move(*verdict, current, rival) if verdict else None


def _by_round_trip(
    current: PathFacts, ours: Quality, rival: PathFacts, theirs: Quality
) -> tuple[MoveCause, str] | None:
    times = f"{theirs.rtt_s * 1000:,.1f} ms, against {ours.rtt_s * 1000:,.1f} ms"
    if is_shorter(theirs.rtt_s, ours.rtt_s):
        return MoveCause.ROUND_TRIP, f"A round trip takes {times}."
    if rival.private and not current.private and theirs.rtt_s < ours.rtt_s + NOISE_S / 2:
        return MoveCause.LOCAL, f"It stays on a private network, and is no slower: {times}."
    return None


def _under_load(
    current: PathFacts, ours: Quality, rival: PathFacts, theirs: Quality
) -> tuple[MoveCause, str] | None:
    our_rate, their_rate = ours.bytes_per_s or 0.0, theirs.bytes_per_s or 0.0
    if not their_rate:
        return None
    size = max(BULK_BYTES, our_rate)
    share = score(theirs, size) / score(ours, size)
    rates = "it kept up with the fastest test"
    if their_rate < math.inf:
        rates = f"{their_rate / 1000:,.0f} kB/s in a test, against {our_rate / 1000:,.0f} kB/s"
    if rival.kind < current.kind:
        as_good = BETTER_SHARE * share <= 1 or is_enough(rival.kind, their_rate, theirs.loss)
        return (MoveCause.RECOVERED, f"It carries data again: {rates}.") if as_good else None
    both_direct = rival.kind is current.kind is not PathKind.RELAY
    if not both_direct and is_enough(current.kind, our_rate, ours.loss):
        return None
    if share > (BETTER_SHARE if both_direct else FAR_BETTER_SHARE):
        nearer = rival.kind is current.kind is PathKind.RELAY and share <= 1
        return _by_round_trip(current, ours, rival, theirs) if nearer else None
    if their_rate == math.inf:
        return MoveCause.UNTRIED, f"It may carry more than the {our_rate / 1000:,.0f} kB/s of the last path."
    if ours.loss == 1:
        return MoveCause.LOSS, "The path before it answered probes, but lost all the data in a test."
    if BETTER_SHARE * their_rate >= our_rate:
        return MoveCause.RATE, f"It carried {rates}."
    if ours.loss >= LOSSY:
        return MoveCause.LOSS, f"It lost {theirs.loss:.0%} of the data in a test, against {ours.loss:.0%}."
    return None


def is_enough(kind: PathKind, rate: float, loss: float) -> bool:
    return loss < CLEAN and rate >= (ENOUGH_RELAYED if kind is PathKind.RELAY else ENOUGH_DIRECT)


def best_move(current: PathFacts, rivals: Sequence[PathFacts]) -> tuple[int, Move] | None:
    """Which of the rivals to move to. Each that wins must in turn hold against the next."""
    best = None
    for index, rival in enumerate(rivals):
        if (move := choose_path(current, rival)) and (best is None or choose_path(best[1].taken, rival)):
            best = index, move
    return best


def plan_train(rate: float, sent_since_last: float) -> Train:
    """For traffic at that rate. A train is small beside the traffic since the last one, whatever its pace."""
    pace = min(MAX_PACE, PACE_FACTOR * max(rate, LIGHT_RATE))
    return Train(pace, min(MAX_TRAIN_BYTES, pace * TRAIN_S, sent_since_last * TRAIN_SHARE))


def outruns_trains(rate: float) -> bool:
    """No train is fast enough to show a path that is far better than this."""
    return rate > FAR_BETTER_SHARE * MAX_PACE


def of_train(times: Sequence[Timing], sent: int, size: int, pace: float) -> Quality | None:
    """None if there was no reply. Probes that leave at once arrive as far apart as the line makes them."""
    if not times:
        return None
    spread_s = max(each.passed_at for each in times) - min(each.passed_at for each in times)
    rate = size * (len(times) - 1) / spread_s if spread_s > 0 else pace * (len(times) > 1)
    return Quality(
        rtt_s=min(each.answered_at - each.left_at for each in times),
        loss=max(0.0, 1 - len(times) / sent),
        bytes_per_s=min(rate, pace * len(times) / sent),
    )


def is_better_home(other: Quality, present: Quality) -> bool:
    # Two bursts on equally lossy paths differ by chance, seldom by more than twice the standard error.
    loss = (other.loss + present.loss) / 2
    chance_s = 2 * LOSS_COST_S * math.sqrt(2 * loss * (1 - loss) / BURST_PROBES)
    present_s = score(present, ERRAND_BYTES)
    gain_s = present_s - score(other, ERRAND_BYTES)
    return gain_s >= max(HOME_NOISE_S, (1 - BETTER_SHARE) * present_s, chance_s)


def could_be_bettered(present: Quality, others: Sequence[Quality], hopeful: bool) -> bool:
    """Whether to look for another home. Most of a round trip may be our own line, which no move shortens.

    So it takes another link that is clearly better, a home that is plainly poor, or a `hopeful` look.
    """
    yardstick = Quality(rtt_s=NEAR_S if hopeful else min(present.rtt_s, ORDINARY_S))
    return any(is_better_home(each, present) for each in (yardstick, *others))
