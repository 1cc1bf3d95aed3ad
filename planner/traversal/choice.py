"""Chooses the cheapest technique that can work and has not been used up."""

from collections.abc import Sequence

from planner.profile import Allocation, NatProfile
from planner.traversal import techniques
from planner.traversal.beliefs import Belief, Ports, believe
from planner.traversal.cost import cost_of
from planner.traversal.plan import Failure, Finding, Method, Obstacle, Party, Plan, Side, Technique
from planner.traversal.tables import pair_class
from planner.traversal.techniques import Script
from planner.traversal.wording import ADVICE, describe_nat

# Rounds of one technique: enough to go through the likely priming TTLs.
_MOST_ROUNDS = {Technique.BIRTHDAY: 3}
_USUAL_MOST_ROUNDS = 4
# How often a NAT of unknown mapping turns out to be a cone, in the assumed populations.
_SHARE_OF_CONES = 0.8
# A round that follows a silent one meets the same unseen cause now and then; else the first was bad luck.
_CHANCE_AFTER_SILENCE = 0.8
# About a quarter of NATs hairpin.
_SHARE_THAT_HAIRPIN = 0.25
# One to the local addresses, and two through the NAT.
_ROUNDS_TO_RULE_OUT_HAIRPIN = 3


class _NoWayError(Exception):
    def __init__(self, obstacle: Obstacle, reason: str) -> None:
        self.obstacle = obstacle
        self.reason = reason


def plan_traversal(
    sender: NatProfile | Party, receiver: NatProfile | Party, failures: Sequence[Failure] = ()
) -> Plan:
    """The next round for a pair. Call it again with each failure added, until the method is `relay`."""
    sending = sender if isinstance(sender, Party) else Party(sender)
    receiving = receiver if isinstance(receiver, Party) else Party(receiver)
    label = pair_class(sending.profile, receiving.profile)
    ours, our_notes = believe(Side.SENDER, sending, failures)
    theirs, their_notes = believe(Side.RECEIVER, receiving, failures)
    situation = (
        f"The sender {describe_nat(sending.profile)}, and the receiver {describe_nat(receiving.profile)}"
    ) + (f": class {label}." if label else ".")
    reasons = (situation, *our_notes, *their_notes)
    try:
        script = _choose(sending, receiving, ours, theirs, failures)
        _check_allowed(script, sending, receiving, failures)
    except _NoWayError as no_way:
        return Plan(
            pair_class=label,
            method=Method.RELAY,
            reasons=(*reasons, no_way.reason),
            obstacle=no_way.obstacle,
            advice=ADVICE[no_way.obstacle],
        )
    packets, mappings = cost_of(script.steps)
    return Plan(
        pair_class=label,
        method=script.method,
        technique=script.technique,
        steps=script.steps,
        chance=round(script.chance * _doubt(script, ours, theirs, failures), 3),
        packets=packets,
        mappings=mappings,
        reasons=(*reasons, script.reason),
    )


def public_ips(profile: NatProfile) -> list[str]:
    """Every address at which the host was seen, that of its own socket first."""
    return list(dict.fromkeys([*([profile.mapped.ip] if profile.mapped else []), *profile.public_ips]))


def behind_one_nat(one: NatProfile, other: NatProfile) -> bool:
    if one.nat is False or other.nat is False:
        return False
    return any(ip in public_ips(other) for ip in public_ips(one))


def _choose(
    sending: Party, receiving: Party, sender: Belief, receiver: Belief, failures: Sequence[Failure]
) -> Script:
    for own in (sender, receiver):
        if own.profile.udp is False:
            raise _NoWayError(Obstacle.UDP_BLOCKED, f"The {own.side}'s network lets no UDP through.")
    tried = [failure.technique for failure in failures]
    shared = behind_one_nat(sender.profile, receiver.profile)
    if shared and Technique.LOCAL not in tried:
        return techniques.local(sender, receiver)
    if shared:
        _check_hairpin((sender.profile.hairpin, receiver.profile.hairpin), failures)
    hosts = [(receiver, sender)] * receiving.advertised + [(sender, receiver)] * sending.advertised
    if untried := hosts[tried.count(Technique.ADVERTISED) :]:
        return techniques.advertised(*untried[0])
    retry = any(failure.technique not in (Technique.LOCAL, Technique.ADVERTISED) for failure in failures)
    return _without_prediction(sender, receiver, retry) or _class_iv(sender, receiver, retry)


def _check_hairpin(hairpins: tuple[bool | None, ...], failures: Sequence[Failure]) -> None:
    silent = sum(failure.finding is Finding.NO_REPLY for failure in failures)
    if False in hairpins or (True not in hairpins and silent >= _ROUNDS_TO_RULE_OUT_HAIRPIN):
        does = "does not" if False in hairpins else "does not seem to"
        raise _NoWayError(
            Obstacle.NO_HAIRPIN,
            f"The local addresses did not answer, and the shared NAT {does} loop packets back (no hairpin).",
        )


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


def _class_iv(sender: Belief, receiver: Belief, retry: bool) -> Script:
    for own in (sender, receiver):
        if own.pooled:
            raise _NoWayError(
                Obstacle.ADDRESS_POOL,
                f"The {own.side}'s NAT spreads its mappings over a pool of public addresses "
                f"({', '.join(own.profile.public_ips)}), so a prediction would aim at the wrong one.",
            )
    either_way = ((sender, receiver), (receiver, sender))
    for host, caller in sorted(either_way, key=lambda pair: not pair[0].stable):
        # A port-sensitive host answers from yet another port, which only a lenient caller lets in.
        answers_arrive = host.stable or not caller.filters_ports
        if host.ports is not Ports.RANDOM and not host.filters_ports and answers_arrive:
            return techniques.pinned(host, caller)
    if Ports.RANDOM in (sender.ports, receiver.ports):
        return _against_random(sender, receiver, retry)
    for keeper, other in either_way:
        if keeper.ports is Ports.KEPT:
            return techniques.kept_port(keeper, other, retry)
    for stable, moving in sorted(either_way, key=lambda pair: not pair[0].cone):
        if stable.stable:
            return techniques.window(stable, moving, retry)
    # A lenient aimer would let in all of the opener's sockets, and answer each from a new mapping.
    return techniques.converge(*min(either_way, key=lambda pair: (not pair[1].filters_ports, pair[0].drift)))


def _against_random(sender: Belief, receiver: Belief, retry: bool) -> Script:
    either_way = ((sender, receiver), (receiver, sender))
    for searcher, holder in either_way:
        if searcher.stable and searcher.ports is not Ports.RANDOM:
            return techniques.birthday(searcher, holder, retry)
    if sender.filters_ports or receiver.filters_ports:
        random = [own.side for own in (sender, receiver) if own.profile.allocation is Allocation.RANDOM]
        if not random:
            raise _NoWayError(
                Obstacle.EXHAUSTED,
                "The ports of these NATs could not be predicted, so neither side has one known port for the "
                "other to aim at.",
            )
        who = "both" if len(random) == 2 else f"the one in front of the {random[0]}"
        raise _NoWayError(
            Obstacle.RANDOM_PORTS,
            f"Both NATs are symmetric, and {who} pick{'s' * (len(random) == 1)} ports at random. Neither "
            "side has one known port for the other to aim at, and a search for both would flood the routers.",
        )
    return techniques.birthday(*min(either_way, key=lambda pair: not pair[0].stable), retry)


def _check_allowed(script: Script, sending: Party, receiving: Party, failures: Sequence[Failure]) -> None:
    for side, party in ((Side.SENDER, sending), (Side.RECEIVER, receiving)):
        if script.method.rank > party.max_method.rank:
            raise _NoWayError(
                Obstacle.METHOD_OFF,
                f"The pair needs the {script.method} method, which the {side}'s settings turn off.",
            )
    for failure in failures:
        if failure.finding is Finding.UNWITNESSED:
            raise _NoWayError(
                Obstacle.UNWITNESSED,
                f"No supernode has seen the {failure.side.other} at the address that it gave, "
                f"so the {failure.side} will not send a burst there.",
            )
    rounds = sum(failure.technique is script.technique for failure in failures)
    if rounds >= _MOST_ROUNDS.get(script.technique, _USUAL_MOST_ROUNDS):
        raise _NoWayError(
            Obstacle.EXHAUSTED,
            f"The {script.method} method failed {rounds} times, and no other suits these NATs.",
        )


def _doubt(script: Script, sender: Belief, receiver: Belief, failures: Sequence[Failure]) -> float:
    """The factor by which guesses and earlier silence lower a technique's own chance."""
    if script.technique in (Technique.LOCAL, Technique.ADVERTISED):
        return 1.0
    doubt = _CHANCE_AFTER_SILENCE ** sum(
        failure.finding is Finding.NO_REPLY and failure.technique is script.technique for failure in failures
    )
    if script.technique is not Technique.UNFILTERED:
        doubt *= _SHARE_OF_CONES ** (sender.guessed + receiver.guessed)
    hairpins = sender.profile.hairpin or receiver.profile.hairpin
    if behind_one_nat(sender.profile, receiver.profile) and not hairpins:
        doubt *= _SHARE_THAT_HAIRPIN
    return doubt
