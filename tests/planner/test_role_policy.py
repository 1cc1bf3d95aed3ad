"""The role policy, on numbers alone."""

from random import Random

import pytest

from planner.ballots import Ballots, Vote
from planner.role import (
    Basis,
    Fitness,
    Role,
    RolePolicy,
    RoleSetting,
    Situation,
    Tally,
    Verdict,
    decide_role,
    judge,
    recovery,
)


def tally(successes, attempts, census=False):
    return Tally(attempts, successes, attempts, successes, census)


def test_wilson_interval_matches_the_textbook():
    assert tally(8, 10).interval(1.96) == pytest.approx((0.4902, 0.9433), abs=1e-4)


@pytest.mark.parametrize(
    ("votes", "verdict"),
    [
        (tally(11, 11), Verdict.OPEN),
        (tally(12, 12), Verdict.GOOD),
        (tally(96, 128), Verdict.OPEN),
        (tally(64, 128), Verdict.BAD),
        (tally(0, 3), Verdict.OPEN),
        (tally(9, 12), Verdict.OPEN),
        (tally(0, 0, census=True), Verdict.OPEN),
        (tally(2, 2, census=True), Verdict.GOOD),
        (tally(3, 4, census=True), Verdict.GOOD),
        (tally(1, 2, census=True), Verdict.OPEN),
        (tally(3, 10, census=True), Verdict.BAD),
        (tally(15, 20, census=True), Verdict.OPEN),
        (tally(10, 20, census=True), Verdict.BAD),
    ],
)
def test_verdicts(votes, verdict):
    assert judge(votes, RolePolicy()) is verdict


def role_after(role, fit=True, votes=None, basis=Basis.BOTH, setting=RoleSetting.AUTO, **more):
    fitness = Fitness(fit, "Because.")
    now = Situation(
        role=role, setting=setting, fitness=fitness, tally=votes or Tally(), has_address=True, **more
    )
    decision = decide_role(now, RolePolicy(basis=basis))
    return decision.role if decision else role


def test_discovery_makes_a_candidate_and_only_measurement_a_supernode():
    assert role_after(Role.CLIENT, fit=None) is Role.CLIENT
    assert role_after(Role.CLIENT) is Role.CANDIDATE
    assert role_after(Role.CANDIDATE) is Role.CANDIDATE
    assert role_after(Role.CANDIDATE, votes=tally(12, 12)) is Role.SUPERNODE
    assert role_after(Role.CANDIDATE, fit=None, votes=tally(12, 12)) is Role.CANDIDATE


def test_a_node_that_failed_comes_back_only_on_a_clear_record():
    policy = RolePolicy()
    assert recovery([True, True, True, False] * 64, policy) is None
    assert recovery([False] * 100 + [True] * 47, policy) is None
    assert recovery([False] * 100 + [True] * 48, policy) == tally(48, 48)
    assert recovery(([True] * 7 + [False]) * 32, policy) == tally(168, 192)
    assert role_after(Role.CLIENT, on_probation=True) is Role.CLIENT
    assert role_after(Role.CLIENT, on_probation=True, votes=tally(48, 48)) is Role.SUPERNODE


@pytest.mark.parametrize(("rate", "least", "most"), [(0.75, 0, 1), (0.95, 300, 300)])
def test_luck_does_not_bring_back_a_node_at_the_threshold(rate, least, most):
    def recovers_within_an_hour(rng):
        arrivals = [rng.random() < rate for _ in range(300)]
        return any(recovery(arrivals[:seen], RolePolicy()) for seen in range(300))

    assert least <= sum(recovers_within_an_hour(Random(seed)) for seed in range(300)) <= most


def test_a_supernode_steps_down_for_either_reason_unless_it_is_the_last():
    for bad in ({"fit": False}, {"votes": tally(2, 20)}):
        assert role_after(Role.SUPERNODE, **bad) is Role.CLIENT
        assert role_after(Role.SUPERNODE, alone=True, **bad) is Role.SUPERNODE
    assert role_after(Role.SUPERNODE, fit=None) is Role.SUPERNODE


def test_the_operator_has_the_last_word():
    assert role_after(Role.CANDIDATE, votes=tally(12, 12), setting=RoleSetting.CLIENT) is Role.CLIENT
    assert role_after(Role.CLIENT, fit=False, setting=RoleSetting.SUPERNODE) is Role.SUPERNODE


@pytest.mark.parametrize(
    ("basis", "behind_a_filter", "behind_a_full_cone"),
    [
        (Basis.NONE, Role.SUPERNODE, Role.SUPERNODE),
        (Basis.DISCOVERY, Role.CLIENT, Role.SUPERNODE),
        (Basis.MEASUREMENT, Role.CANDIDATE, Role.CANDIDATE),
        (Basis.BOTH, Role.CLIENT, Role.CANDIDATE),
    ],
)
def test_the_experiments_policies(basis, behind_a_filter, behind_a_full_cone):
    assert role_after(Role.CLIENT, fit=False, basis=basis) is behind_a_filter
    assert role_after(Role.CLIENT, basis=basis) is behind_a_full_cone


def test_one_vote_for_each_peer_and_each_source_address():
    ballots = Ballots(120)
    news = [ballots.cast(Vote(b"liar", f"192.0.2.{n}", False, 0)) for n in range(20)]
    for n in range(20):
        ballots.cast(Vote(bytes([n]), "198.51.100.1", True, 0))
    assert news == [True] + [False] * 19
    assert (ballots.tally(0).attempts, ballots.tally(0).successes) == (2, 1)


def test_votes_fade():
    ballots = Ballots(120)
    ballots.cast(Vote(b"a", "192.0.2.1", True, 0))
    assert [ballots.tally(now).weight for now in (60, 90, 120)] == [1, 0.5, 0]
