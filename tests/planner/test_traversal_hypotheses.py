"""The planner where only a part of each NAT has been measured."""

from itertools import product

import pytest
from attrs import evolve

from planner import Allocation, Dependence, NatProfile, parse_nat_spec, plan_traversal
from planner.traversal.attempts import keeps_lead, retry_delay
from planner.traversal.hypotheses import rank_hypotheses
from planner.traversal.plan import Failure, Finding, Method, Obstacle, Technique
from sims.feasibility import can_meet

NONE, AS, PS = Dependence.INDEPENDENT, Dependence.ADDRESS, Dependence.ADDRESS_AND_PORT


def seen(allocation, filtering=PS, **more):
    """As one observer sees a NAT."""
    delta = 1 if allocation is Allocation.SEQUENTIAL else None
    return NatProfile(udp=True, nat=True, allocation=allocation, delta=delta, filtering=filtering, **more)


KEEPS, COUNTS, DRAWS = map(seen, (Allocation.PRESERVING, Allocation.SEQUENTIAL, Allocation.RANDOM))


def escalation(sender, receiver, *failures):
    plans = [plan_traversal(sender, receiver, failures)]
    while plans[-1].method is not Method.RELAY:
        plans.append(
            plan_traversal(sender, receiver, [*failures, *(Failure(each.technique) for each in plans)])
        )
    return plans


def techniques(sender, receiver):
    return [plan.technique for plan in escalation(sender, receiver)[:-1]]


def test_hypotheses_are_ranked_and_never_contradict_a_measurement():
    ranked = rank_hypotheses(evolve(KEEPS, mapping_ruled_out=(PS,)))
    assert [each.type for each in ranked] == ["port-restricted-cone", "symmetric-c"]
    assert sum(each.chance for each in ranked) == pytest.approx(1)
    assert [(each.type, each.chance) for each in rank_hypotheses(parse_nat_spec("firewall"))] == [
        ("firewall", 1)
    ]
    assert rank_hypotheses(NatProfile(udp=False)) == ()


def test_a_hint_shifts_the_chances_and_rules_nothing_out():
    plain, hinted = rank_hypotheses(DRAWS), rank_hypotheses(evolve(DRAWS, likely_mapping=PS))
    assert len(plain) == len(hinted) == 3 and plain[0].chance < hinted[0].chance < 1


@pytest.mark.parametrize(
    ("sender", "receiver", "technique"),
    [
        (KEEPS, KEEPS, Technique.INVITATION),
        (KEEPS, COUNTS, Technique.KEPT_PORT),
        (COUNTS, COUNTS, Technique.CONVERGE),
        (
            seen(Allocation.PRESERVING, Dependence.UNKNOWN, filtering_ruled_out=(PS,)),
            DRAWS,
            Technique.INVITATION,
        ),
        (KEEPS, evolve(DRAWS, likely_mapping=PS), Technique.BIRTHDAY),
    ],
)
def test_the_first_round_suits_nearly_all_hypotheses(sender, receiver, technique):
    plan = plan_traversal(sender, receiver)
    assert plan.technique is technique and plan.chance > 0.9


def test_silence_moves_on_to_the_next_hypothesis():
    assert Technique.KEPT_PORT in techniques(KEEPS, KEEPS)
    assert techniques(KEEPS, DRAWS)[:2] == [Technique.BIRTHDAY, Technique.KEPT_PORT]
    assert Technique.BIRTHDAY in techniques(COUNTS, DRAWS)


def test_a_nat_that_was_measured_to_keep_its_ports_is_never_called_symmetric():
    for other in (KEEPS, COUNTS, DRAWS):
        last = escalation(KEEPS, other)[-1]
        assert last.obstacle is Obstacle.EXHAUSTED and "Both NATs are symmetric" not in " ".join(last.reasons)


def test_a_guess_is_not_stated_as_a_finding():
    guessed = escalation(DRAWS, DRAWS)[-1]
    assert guessed.obstacle is Obstacle.RANDOM_PORTS and "was not measured" in guessed.conclusion
    assert len(guessed.assumptions) == 2 and "second public node" in guessed.advice[-1]
    measured = plan_traversal(*[parse_nat_spec("symmetric-f:random")] * 2)
    assert measured.conclusion.startswith("Both NATs are symmetric") and not measured.assumptions


def test_what_opened_the_last_path_is_tried_first():
    for other, technique in ((KEEPS, Technique.KEPT_PORT), (DRAWS, Technique.INVITATION)):
        assert plan_traversal(KEEPS, other).technique is not technique
        assert plan_traversal(KEEPS, other, [Failure(technique, Finding.PATH_DIED)]).technique is technique


def test_214_of_the_231_pairs_can_meet_and_each_has_a_plan():
    names = ["full-cone", "restricted-cone", "port-restricted-cone"]
    names += [f"symmetric-{letter}:{ports}" for letter in "abcdef" for ports in ("preserve", "1", "random")]
    pairs = list(product(map(parse_nat_spec, names), repeat=2))
    assert [plan_traversal(*pair).method is not Method.RELAY for pair in pairs] == [
        can_meet(*p) for p in pairs
    ]
    assert len({frozenset(pair) for pair in pairs if can_meet(*pair)}) == 214


def test_a_random_port_that_holds_still_is_scouted_through_a_lenient_filter():
    hidden, lenient = parse_nat_spec("symmetric-c:random"), parse_nat_spec("symmetric-e")
    assert plan_traversal(hidden, lenient).technique is Technique.SCOUT


def test_the_lower_id_leads_unless_events_have_overtaken_it():
    assert keeps_lead(b"a", b"b", plan_is_stale=False, has_path=False)
    assert not keeps_lead(b"b", b"a", plan_is_stale=False, has_path=False)
    assert not keeps_lead(b"a", b"b", plan_is_stale=True, has_path=False)


def test_the_back_off_doubles_up_to_ten_minutes():
    searched = [Failure(Technique.BIRTHDAY)]
    assert [retry_delay(searched, earlier, Obstacle.EXHAUSTED) for earlier in (0, 1, 99)] == [30, 60, 600]
