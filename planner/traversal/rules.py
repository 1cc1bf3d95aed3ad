"""The cheapest technique for two NATs of which everything is known, or why there is none."""

from attrs import frozen

from planner.profile import Allocation, Dependence
from planner.traversal import techniques
from planner.traversal.beliefs import Belief, PortPredictability
from planner.traversal.plan import Obstacle
from planner.traversal.techniques import Script

_NO_AIM = "neither side has one known port for the other to aim at"


@frozen
class NoWay:
    obstacle: Obstacle
    reason: str


def script_for(sender: Belief, receiver: Belief, retry: bool) -> Script | NoWay:
    return _without_prediction(sender, receiver, retry) or _class_iv(sender, receiver, retry)


def _without_prediction(sender: Belief, receiver: Belief, retry: bool) -> Script | None:
    either_way = ((receiver, sender), (sender, receiver))
    for host, caller in either_way:
        if host.cone and host.unfiltered:
            return techniques.unfiltered(host, caller)
    if sender.cone and receiver.cone:
        return techniques.invitations(sender, receiver, retry)
    for cone, symmetric in either_way:
        if cone.cone and not cone.filters_ports:
            return techniques.recording(cone, symmetric)
    for host, caller in either_way:
        if host.unfiltered and not caller.filters_ports:
            return techniques.unfiltered(host, caller)
    return None


def _class_iv(sender: Belief, receiver: Belief, retry: bool) -> Script | NoWay:
    either_way = ((sender, receiver), (receiver, sender))
    for host, caller in sorted(either_way, key=lambda pair: not pair[0].stable):
        if host.predictable and techniques.lets_in_and_answers(host, caller):
            return techniques.pinned(host, caller)
    if not (sender.predictable and receiver.predictable):
        return _against_random(sender, receiver, retry)
    for keeper, other in either_way:
        if keeper.ports is PortPredictability.KEPT:
            return techniques.kept_port(keeper, other, retry)
    for stable, moving in sorted(either_way, key=lambda pair: not pair[0].cone):
        if stable.stable:
            return techniques.window(stable, moving, retry)
    # A lenient aimer would let in all of the opener's sockets, and answer each from a new mapping.
    return techniques.converge(*min(either_way, key=lambda pair: (not pair[1].filters_ports, pair[0].drift)))


def _against_random(sender: Belief, receiver: Belief, retry: bool) -> Script | NoWay:
    either_way = ((sender, receiver), (receiver, sender))
    for searcher, holder in either_way:
        if searcher.stable and searcher.predictable:
            return techniques.birthday(searcher, holder, retry)
    for searcher, holder in sorted(either_way, key=lambda pair: not pair[0].stable):
        if techniques.lets_in_and_answers(holder, searcher):
            return techniques.birthday(searcher, holder, retry)
    for hidden, lenient in either_way:
        if hidden.stable and not lenient.filters_ports:
            return techniques.scout(hidden, lenient)
    return _no_known_port(sender, receiver)


def _no_known_port(sender: Belief, receiver: Belief) -> NoWay:
    random = [own.side for own in (sender, receiver) if own.profile.allocation is Allocation.RANDOM]
    if not random:
        return NoWay(Obstacle.EXHAUSTED, f"The ports of these NATs could not be predicted, so {_NO_AIM}.")
    picks = "both pick" if len(random) == 2 else f"the one in front of the {random[0]} picks"
    if any(own.may_map_by(Dependence.INDEPENDENT) for own in (sender, receiver)):
        found = f"Of the two NATs, {picks} ports at random. If both are symmetric, which was not measured,"
    else:
        found = f"Both NATs are symmetric, and {picks} ports at random. So"
    return NoWay(Obstacle.RANDOM_PORTS, f"{found} {_NO_AIM}, and a search for both would flood the routers.")
