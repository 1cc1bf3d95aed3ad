"""Decisions around the rounds: who leads, when to try again, and plans that the planner did not choose."""

from collections.abc import Sequence

from attrs import evolve

from planner.traversal.choice import relay_plan
from planner.traversal.plan import (
    MAX_RETRY_S,
    Action,
    Failure,
    Finding,
    Method,
    Obstacle,
    Party,
    Plan,
    Step,
    Technique,
)
from planner.traversal.rules import NoWay

# The first back-off, which doubles with each failure. An obstacle only goes when a NAT changes, and that
# ends the back-off anyway. A search leaves entries in both routers, which should expire first.
_RETRY_S = 4.0
_RETRY_AFTER_SEARCH_S = 30.0
_RETRY_WHEN_HOPELESS_S = 120.0

# These end an attempt, since the planner can learn nothing from them.
CUTTING_SHORT = (Finding.NO_SIGNAL, Finding.REFUSED, Finding.OVER_BUDGET, Finding.NO_MEASUREMENT)

# The least method that a node must allow before it takes such a step, whatever the peer calls the plan.
_NEEDS = {
    Action.KEEP_PORT: Method.PREDICTION,
    Action.PREDICT: Method.PREDICTION,
    Action.RESERVE: Method.PREDICTION,
    Action.OPEN_SOCKETS: Method.PREDICTION,
    Action.SEARCH: Method.BIRTHDAY,
}


def keeps_lead(own_id: bytes, peer_id: bytes, *, plan_is_stale: bool, has_path: bool) -> bool:
    """When both have started, the lower id leads, unless its attempt has been overtaken by events."""
    return own_id < peer_id and not plan_is_stale and not has_path


def may_follow(max_method: Method, method: Method, steps: Sequence[Step]) -> bool:
    needs = [method, *(_NEEDS.get(step.action, Method.DIRECT) for step in steps)]
    return all(each.rank <= max_method.rank for each in needs)


def retry_delay(failures: Sequence[Failure], earlier_attempts: int, obstacle: Obstacle | None) -> float:
    """The seconds to wait after an attempt with those rounds, given how many failed in a row before it."""
    tried = [each.technique for each in failures if each.finding is not Finding.PATH_DIED]
    if obstacle is Obstacle.RANDOM_PORTS or (obstacle and not tried):
        first_s = _RETRY_WHEN_HOPELESS_S
    elif Technique.BIRTHDAY in tried or Technique.SCOUT in tried:
        first_s = _RETRY_AFTER_SEARCH_S
    else:
        first_s = _RETRY_S
    return float(min(MAX_RETRY_S, first_s * 2 ** min(earlier_attempts, 10)))


def plan_without_addresses(sending: Party, receiving: Party) -> Plan:
    reason = "The two sides know no UDP addresses of their own in the same IP version."
    return evolve(relay_plan(sending, receiving, NoWay(Obstacle.NO_ADDRESS, reason)), pair_class=None)


def plan_in_hindsight(first: Plan) -> Plan:
    """Accounts for a path that opened with no round, given the round that would have come first."""
    if first.technique in (Technique.ADVERTISED, Technique.UNFILTERED) and not first.assumptions:
        return first
    conclusion = "A direct packet got through, so no punch was needed."
    return evolve(_bare(first, Method.DIRECT, conclusion), chance=1.0)


def plan_as_led(own: Plan, method: Method, technique: Technique, steps: tuple[Step, ...]) -> Plan:
    """The leader's steps. Our own plan supplies the reasons, so that no text of the peer's is logged."""
    if (own.method, own.technique) != (method, technique):
        own = _bare(own, method, f"The sender chose the {method} method.")
    return evolve(own, technique=technique, steps=steps)


def _bare(plan: Plan, method: Method, conclusion: str) -> Plan:
    return Plan(
        pair_class=plan.pair_class,
        method=method,
        reasons=(plan.situation, conclusion),
        situation=plan.situation,
        conclusion=conclusion,
    )
