"""Which way a peer's traffic should take: a direct path over UDP or TCP, or one of the relays.

A cheaper way is used whenever it does the job. Traffic leaves it only for one that measures far better,
and comes back when it measures nearly as well; the gap between the two is the hysteresis.
"""

from collections.abc import Sequence
from enum import IntEnum, StrEnum

from attrs import frozen

# Round trips: a rival must be this much shorter, as a share and in seconds. Less is noise.
SHORTER_SHARE, NOISE_S = 0.7, 0.002
# Rates: a way is left for one that carries this many times as much, and returned to at this share.
FASTER_FACTOR, RECOVERED_SHARE = 2.0, 0.7
LOSSY, CLEAN = 0.2, 0.1
# A reading that shows this much loss needs no second one: the way passes probes, and no data.
BLACK_HOLE = 0.8
# Longer than one large message takes on a thin line, or a stream to find its rate.
STRAIN_S = 3.5
# Bytes a second. A direct path that carries 2 Mbit/s is never worth someone else's line.
ENOUGH_DIRECT, ENOUGH_RELAYED = 250_000, 4_000_000
# Any relay takes this much.
LIGHT_RATE = 16_000
# A train of fillers runs at several times the traffic's rate, to show a way that is better by enough.
PACE_FACTOR, MAX_PACE = 4.0, 3_000_000
TRAIN_S, TRAIN_SHARE, MAX_TRAIN_BYTES = 0.25, 1 / 16, 128_000
# Traffic that must have gone since the last trial, so that even the shortest trains are small beside it.
TRIAL_BYTES = 48_000
# Less data may be lost by chance.
BLACK_HOLE_BYTES = 2400


class WayKind(IntEnum):
    """In order of cost: TCP stalls all traffic for each loss, and a relay spends a third party's line."""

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
    # The relay that was left no longer carries packets.
    FAILOVER = "failover"
    # The other end chose it.
    PEER = "peer"


@frozen
class Load:
    """What a way delivered of the data that it was given: bytes a second, and the share that was lost."""

    rate: float
    loss: float


@frozen
class WayFacts:
    kind: WayKind
    rtt_s: float | None = None
    load: Load | None = None
    private: bool = False


@frozen
class WayMove:
    cause: MoveCause
    reason: str
    left: WayFacts
    taken: WayFacts


@frozen
class Reading:
    """The peer's count of what arrived, over the `seconds` that ended `at`."""

    at: float
    seconds: float
    sent: int
    arrived: int
    # The sender had more to send than the way took.
    held_back: bool


@frozen
class TrainPlan:
    """Bytes a second, and bytes."""

    pace: float
    size: float


# Few enough to wait under 50 ms on a line of 2 Mbit/s.
BURST = TrainPlan(MAX_PACE, 10_000)


def choose_way(current: WayFacts, rival: WayFacts) -> WayMove | None:
    """The move to the rival, or None to stay. Loads decide if both have one, else kinds and round trips."""
    if current.load and rival.load:
        verdict = _by_load(current, current.load, rival, rival.load)
    elif rival.kind is not current.kind:
        verdict = (MoveCause.CHEAPER, "UDP is preferred to TCP.") if rival.kind < current.kind else None
    else:
        verdict = _by_round_trip(current, rival)
    return WayMove(*verdict, current, rival) if verdict else None


def _by_round_trip(current: WayFacts, rival: WayFacts) -> tuple[MoveCause, str] | None:
    if current.rtt_s is None or rival.rtt_s is None:
        return None
    times = f"{rival.rtt_s * 1000:,.1f} ms, against {current.rtt_s * 1000:,.1f} ms"
    if is_shorter(rival.rtt_s, current.rtt_s):
        return MoveCause.ROUND_TRIP, f"A round trip takes {times}."
    if rival.private and not current.private and rival.rtt_s < current.rtt_s + NOISE_S / 2:
        return MoveCause.LOCAL, f"It stays on a private network, and is no slower: {times}."
    return None


def is_shorter(rival_s: float, current_s: float) -> bool:
    return rival_s < SHORTER_SHARE * current_s - NOISE_S


def _by_load(current: WayFacts, now: Load, rival: WayFacts, offered: Load) -> tuple[MoveCause, str] | None:
    if not offered.rate:
        return None
    rates = f"{offered.rate / 1000:,.0f} kB/s in a test, against {now.rate / 1000:,.0f} kB/s"
    if rival.kind < current.kind:
        as_good = offered.rate >= RECOVERED_SHARE * now.rate and offered.loss <= now.loss + CLEAN
        if as_good or _is_enough(rival.kind, offered):
            return MoveCause.RECOVERED, f"It carries data again: {rates}."
    elif _is_enough(current.kind, now):
        return None
    elif offered.rate >= FASTER_FACTOR * now.rate:
        if now.loss == 1:
            return MoveCause.LOSS, "The way before it answered probes, but lost all the data in a test."
        return MoveCause.RATE, f"It carried {rates}."
    elif offered.loss < CLEAN / 2 and now.loss >= offered.loss + LOSSY and offered.rate >= now.rate:
        return MoveCause.LOSS, f"It lost {offered.loss:.0%} of the data in a test, against {now.loss:.0%}."
    return None


def _is_enough(kind: WayKind, load: Load) -> bool:
    return load.loss < CLEAN and load.rate >= (ENOUGH_RELAYED if kind is WayKind.RELAY else ENOUGH_DIRECT)


def load_of(readings: Sequence[Reading]) -> Load:
    sent, arrived = sum(each.sent for each in readings), sum(each.arrived for each in readings)
    seconds = sum(each.seconds for each in readings)
    return Load(arrived / seconds if seconds else 0.0, max(0.0, 1 - arrived / sent) if sent else 0.0)


def strain(kind: WayKind, readings: Sequence[Reading]) -> Load | None:
    """The way's load, if the latest readings say that it limits its traffic. Others are then worth a test."""
    tails = (readings[-count:] for count in range(1, len(readings) + 1))
    last = load_of(next((each for each in tails if sum(r.sent for r in each) >= BLACK_HOLE_BYTES), ()))
    if last.loss >= BLACK_HOLE:
        return last
    spell = [n for n, each in enumerate(readings) if readings[-1].at - each.at >= STRAIN_S]
    if not spell:
        return None
    recent = readings[spell[-1] + 1 :]
    load = load_of(recent)
    limited = load.loss >= LOSSY or 2 * sum(each.held_back for each in recent) > len(recent)
    return load if limited and not _is_enough(kind, load) else None


def is_worth_a_trial(now: Load, at_last_trial: Load, sent_since: int, due: bool) -> bool:
    """Not for one large message, and before it is due only if the way has become far worse."""
    paid_for = sent_since >= TRIAL_BYTES or now.loss >= BLACK_HOLE
    return paid_for and (due or now.rate < at_last_trial.rate / 3)


def best_move(current: WayFacts, rivals: Sequence[WayFacts]) -> tuple[int, WayMove] | None:
    """Which of the rivals to move to. Each that wins must in turn hold against the next."""
    best = None
    for index, rival in enumerate(rivals):
        if (move := choose_way(current, rival)) and (best is None or choose_way(best[1].taken, rival)):
            best = index, move
    return best


def plan_train(rate: float, sent_since_last: int) -> TrainPlan:
    """For traffic at that rate. A train is small beside the traffic since the last one, whatever its pace."""
    pace = min(MAX_PACE, PACE_FACTOR * max(rate, LIGHT_RATE))
    return TrainPlan(pace, min(MAX_TRAIN_BYTES, pace * TRAIN_S, sent_since_last * TRAIN_SHARE))


def line_rate(burst: Load) -> float | None:
    """The rate of the line that spread the burst out, or None if it kept up."""
    return burst.rate if 0 < burst.rate * FASTER_FACTOR <= BURST.pace else None


def no_faster(plan: TrainPlan, rate: float) -> TrainPlan:
    return TrainPlan(min(plan.pace, rate), min(plan.size, rate * TRAIN_S))


def with_excess(load: Load, line: float, sending: float) -> Load:
    """A train that kept to the line's rate does not show what of the traffic the line would lose."""
    return Load(load.rate, max(load.loss, 1 - line / max(line, sending)))


def plan_return(rate: float, rate_when_left: float) -> TrainPlan:
    """Harder than what the way failed at, also if there is little traffic just now."""
    pace = max(min(rate, ENOUGH_DIRECT), rate_when_left, LIGHT_RATE) * PACE_FACTOR
    return TrainPlan(min(MAX_PACE, pace), min(MAX_TRAIN_BYTES, pace * TRAIN_S))


def has_room(load: Load, plan: TrainPlan) -> bool:
    """No rival can measure better by enough, so none need be tested."""
    return load.rate * FASTER_FACTOR > plan.pace and load.loss < LOSSY
